import { useMemo, useSyncExternalStore } from 'react'
import { ALL_TENANTS } from '../../base/limits.js'

/** A page and its filters live in the address's fragment, so the server needs no routes and any base path works. */
export interface Route {
  section: string
  id: string | undefined
  params: URLSearchParams
}

export type Params = Record<string, string | undefined>

function decoded(segment: string): string {
  try {
    return decodeURIComponent(segment)
  } catch {
    return segment
  }
}

function parse(hash: string): Route {
  const [, path = '', query = ''] = /^#?\/?([^?]*)\??(.*)$/.exec(hash) ?? []
  const [section = '', id] = path.split('/').map(decoded)
  return { section, id: id || undefined, params: new URLSearchParams(query) }
}

function subscribe(onChange: () => void): () => void {
  addEventListener('hashchange', onChange)
  return () => removeEventListener('hashchange', onChange)
}

export function useRoute(): Route {
  const hash = useSyncExternalStore(subscribe, () => location.hash)
  return useMemo(() => parse(hash), [hash])
}

/** Leaves out the parameters that have no value. */
export function searchParamsOf(params: Params): URLSearchParams {
  return new URLSearchParams(Object.entries(params).filter((pair): pair is [string, string] => !!pair[1]))
}

export function href(section: string, idOrParams: string | Params = {}, params: Params = {}): string {
  const isId = typeof idOrParams === 'string'
  const query = searchParamsOf(isId ? params : idOrParams).toString()
  return `#/${section}${isId ? `/${encodeURIComponent(idOrParams)}` : ''}${query && `?${query}`}`
}

/** With `'replace'`, Back does not stop at the address that is left. */
export function go(address: string, mode: 'push' | 'replace' = 'push'): void {
  if (address === location.hash) return
  if (mode === 'push') history.pushState(null, '', address)
  else history.replaceState(history.state, '', address)
  dispatchEvent(new HashChangeEvent('hashchange'))
}

/** Changes some of this page's parameters. A list goes back to its first page unless a cursor is among them. */
export function setParams(changes: Params, mode?: 'push' | 'replace'): void {
  const { section, id, params } = parse(location.hash)
  const next = { ...Object.fromEntries(params), cursor: undefined, ...changes }
  go(id === undefined ? href(section, next) : href(section, id, next), mode)
}

/** The one tenant that a page is narrowed to, which other pages then keep. */
export function tenantOf(params: URLSearchParams): string | undefined {
  const tenantId = params.get('tenantId')
  return tenantId && tenantId !== ALL_TENANTS ? tenantId : undefined
}
