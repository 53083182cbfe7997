import type { ErrorCode, Issue } from '../base/errors.js'
import { stringify } from './json.js'

/** Options of `createClient`. */
export interface ClientOptions {
  /** Where the handler is mounted, base path included. In a browser it may be a path, such as `'/millrace'`. */
  baseUrl: string | URL
  /** Sent as `Authorization: Bearer …`. A function is asked before each request. */
  token?: string | (() => string | undefined | Promise<string | undefined>)
  /** Sent with each request. */
  headers?: Record<string, string>
  /** Takes the place of the global `fetch`. */
  fetch?: (url: string, init: RequestInit) => Promise<Response>
}

/** A request that failed. Branch on `code`: the wording of `message` may change. */
export class ApiError extends Error {
  override readonly name = 'ApiError'
  /** The HTTP status, or 0 when no answer came. */
  readonly status: number
  /** The server's code, `NETWORK` when no answer came, or `BAD_RESPONSE` when something else answered. */
  readonly code: string
  /** Every fault that validation found. */
  readonly issues: Issue[]

  constructor(
    status: number,
    code: string,
    message: string,
    more: { issues?: Issue[]; cause?: unknown } = {},
  ) {
    super(message, 'cause' in more ? { cause: more.cause } : undefined)
    this.status = status
    this.code = code
    this.issues = more.issues ?? []
  }
}

export interface Call {
  query?: object
  body?: unknown
  /** The code with which the server refuses a body that does not fit, where that is not `INVALID_OPTIONS`. */
  bodyCode?: ErrorCode
  headers?: Record<string, string>
  abortSignal?: AbortSignal
}

/** Refuses here, as the server would, what JSON cannot carry to it. */
function jsonOf(value: unknown, code: ErrorCode = 'INVALID_OPTIONS'): string | undefined {
  const { json, issue } = stringify(value)
  if (issue)
    throw new ApiError(400, code, `Invalid request: ${issue.path}: ${issue.message}`, { issues: [issue] })
  return json
}

export function queryString(query: object = {}): string {
  jsonOf(query)
  const parameters = new URLSearchParams()
  for (const [name, given] of Object.entries(query)) {
    // A list repeats its parameter, except that a list of payloads is one JSON text.
    for (const value of Array.isArray(given) && name !== 'payload' ? given : [given]) {
      if (value === undefined) continue
      if (value instanceof Date) parameters.append(name, value.toISOString())
      else parameters.append(name, typeof value === 'object' ? JSON.stringify(value) : String(value))
    }
  }
  return String(parameters) && `?${parameters}`
}

export function badResponse({ status, url }: Response): ApiError {
  const message = `The answer from ${url || 'the server'} (${status}) is not Millrace's. Check baseUrl, and any proxy between.`
  return new ApiError(status, 'BAD_RESPONSE', message)
}

async function errorOf(response: Response): Promise<ApiError> {
  const problem = await response.json().catch(() => null)
  const { code, detail, issues } = (problem ?? {}) as { code?: unknown; detail?: unknown; issues?: Issue[] }
  if (typeof code !== 'string') return badResponse(response)
  return new ApiError(response.status, code, String(detail), { issues })
}

export function networkError(cause: unknown): ApiError {
  return new ApiError(0, 'NETWORK', 'The server could not be reached. Check baseUrl and the network.', {
    cause,
  })
}

/** Sends requests, and turns each failure but an abort into an `ApiError`. */
export class Transport {
  readonly #options: ClientOptions
  readonly #base: string

  constructor(options: ClientOptions) {
    if (typeof options?.baseUrl !== 'string' && !(options?.baseUrl instanceof URL))
      throw new TypeError("createClient needs the address of the API, such as { baseUrl: '/millrace' }.")
    this.#options = options
    this.#base = String(options.baseUrl).replace(/\/+$/, '')
  }

  async send(method: string, path: string, call: Call = {}): Promise<Response> {
    const { token: given, fetch: send = fetch } = this.#options
    const token = typeof given === 'function' ? await given() : given
    const headers = new Headers({ ...this.#options.headers, ...call.headers })
    if (token) headers.set('authorization', `Bearer ${token}`)
    if (call.body !== undefined) headers.set('content-type', 'application/json')
    const init = { method, headers, body: jsonOf(call.body, call.bodyCode), signal: call.abortSignal }
    const response = await send(this.#base + path + queryString(call.query), init).catch((cause) => {
      throw call.abortSignal?.aborted ? cause : networkError(cause)
    })
    if (!response.ok) throw await errorOf(response)
    return response
  }

  async json<Result>(method: string, path: string, call: Call = {}): Promise<Result> {
    const response = await this.send(method, path, call)
    return (await response.json().catch((cause) => {
      if (call.abortSignal?.aborted) throw cause
      throw (cause as Error).name === 'SyntaxError' ? badResponse(response) : networkError(cause)
    })) as Result
  }
}

/** Writes a path, and keeps each value to its own segment. */
export function path(parts: TemplateStringsArray, ...values: string[]): string {
  const segments = values.map((value) => {
    // A URL has no way to spell these: they would address another route.
    if (typeof value !== 'string' || /^\.{0,2}$/.test(value))
      throw new TypeError(`${JSON.stringify(value)} is not an id or a name.`)
    return encodeURIComponent(value)
  })
  return String.raw(parts, ...segments)
}
