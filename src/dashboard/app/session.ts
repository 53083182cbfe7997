// Who is using the dashboard. The application's cookie can change at any moment, and nothing tells the page, so the
// server is asked again and again. What a page reads is cached only for that page and that caller.
import { QueryCache, QueryClient, type UseQueryResult, useQuery } from '@tanstack/react-query'
import { createContext, use } from 'react'
import { ALL_TENANTS } from '../../base/limits.js'
import { ApiError, type Caller, createClient } from '../../client/index.js'
import { stored, useStored } from './stored.js'
import { token } from './token.js'

const RECHECK_MS = 3000
// A server on loopback answers while the browser is offline, and a change must never be saved up for later.
const defaultOptions = {
  queries: { retry: false, networkMode: 'always', gcTime: 0 },
  mutations: { networkMode: 'always' },
} as const
const callerCache = new QueryClient({ defaultOptions })

/** How this browser last got in: by a `token`, or by the `application`'s own session. */
export const lastSignIn = stored('localStorage', `millrace:sign-in:${location.pathname}`)

/** The API lies beside the page, wherever that is mounted. */
export const api = createClient({
  baseUrl: location.origin + location.pathname.replace(/[^/]*$/, ''),
  // A header can carry only printable ASCII. Other characters become `?`, so the token is refused like any wrong one.
  token: () => token.get()?.replace(/[^ -~]/g, '?'),
})

export function statusOf(error: unknown): number | undefined {
  return error instanceof ApiError ? error.status : undefined
}

async function readCaller(abortSignal: AbortSignal): Promise<Caller | null> {
  try {
    const caller = await api.me({ abortSignal })
    lastSignIn.set(token.get() === null ? 'application' : 'token')
    return caller
  } catch (error) {
    if (statusOf(error) === 401) return null
    throw error
  }
}

/** Its data is `null` while nobody is signed in. */
export function useCallerQuery(): UseQueryResult<Caller | null> {
  return useQuery(
    {
      queryKey: ['caller', useStored(token)],
      queryFn: ({ signal }) => readCaller(signal),
      refetchInterval: ({ state }) => !!state.data && RECHECK_MS,
    },
    callerCache,
  )
}

export function recheckCaller(): void {
  void callerCache.invalidateQueries()
}

/** A refusal may be the first sign that the caller has changed. */
export function recheckCallerAfter(error: unknown): void {
  if ([401, 403, 404].includes(statusOf(error) ?? 0)) recheckCaller()
}

export function newPageCache(): QueryClient {
  return new QueryClient({ defaultOptions, queryCache: new QueryCache({ onError: recheckCallerAfter }) })
}

export const CallerContext = createContext<Caller>({ role: 'viewer', tenantId: '' })

export function useCaller(): Caller & { isOperator: boolean; isConfined: boolean } {
  const caller = use(CallerContext)
  return { ...caller, isOperator: caller.role === 'operator', isConfined: caller.tenantId !== ALL_TENANTS }
}
