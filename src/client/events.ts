// Follows a run's server-sent events over `fetch`, since an `EventSource` cannot send a token. After a broken or
// silent connection it backs off, connects again, and resumes from the last event's id.
import type { StreamEntry } from '../types/records.js'
import { ApiError, badResponse, networkError, path, type Transport } from './transport.js'
import type { ReadOptions, TimelineEntry } from './types.js'

const RETRY_MS = { first: 250, most: 5000 }
/** The server writes at least every 15 s, so a longer silence is a dead connection. */
const SILENCE_MS = 45_000

export interface Watch {
  abortSignal?: AbortSignal
  /** Where the stream has got to. It is kept up to date, so a later watch can go on from it. */
  position: { lastEventId?: string }
  /** Called with nothing when the stream opens, and with the cause when it breaks. */
  onConnection?(error?: ApiError): void
}

export function pause(ms: number, signal?: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer)
      signal?.removeEventListener('abort', end)
      resolve()
    }
    const timer = setTimeout(end, signal?.aborted ? 0 : ms)
    signal?.addEventListener('abort', end)
  })
}

/** Whether the same request may succeed later. */
export function isTransient(error: unknown): error is ApiError {
  return error instanceof ApiError && ([0, 408, 429].includes(error.status) || error.status >= 500)
}

async function* eventsOf(response: Response): AsyncGenerator<{ id: string; data: string }> {
  if (!response.body || !response.headers.get('content-type')?.startsWith('text/event-stream'))
    throw badResponse(response)
  const reader = response.body.getReader()
  const decoder = new TextDecoder()
  const hangUp = (): void => void reader.cancel().catch(() => {})
  try {
    for (let rest = ''; ; ) {
      const silence = setTimeout(hangUp, SILENCE_MS)
      const { done, value } = await reader
        .read()
        .catch((cause) => Promise.reject(networkError(cause)))
        .finally(() => clearTimeout(silence))
      if (done) return
      const blocks = (rest + decoder.decode(value, { stream: true })).split('\n\n')
      rest = blocks.pop() ?? ''
      for (const block of blocks) {
        const [, id, data] = /^id: ([^\n]*)\ndata: ([^\n]*)$/.exec(block) ?? []
        if (id && data) yield { id, data }
      }
    }
  } finally {
    hangUp()
  }
}

/** Gives each entry once, over as many connections as it takes. The server says with a 204 that there are no more. */
async function* follow<Entry>(
  transport: Transport,
  where: string,
  { abortSignal, position, onConnection }: Watch,
): AsyncGenerator<Entry, void> {
  for (let waitMs = RETRY_MS.first; !abortSignal?.aborted; ) {
    const { lastEventId } = position
    try {
      // Accepting problem responses too makes the server answer an outage with a 503. A client that accepts only
      // events is just told to reconnect, and cannot report why.
      const accept = 'text/event-stream, application/problem+json'
      const headers = { accept, ...(lastEventId && { 'last-event-id': lastEventId }) }
      const response = await transport.send('GET', where, { headers, abortSignal })
      if (response.status === 204) return
      onConnection?.()
      waitMs = RETRY_MS.first
      for await (const event of eventsOf(response)) {
        if (abortSignal?.aborted) return
        position.lastEventId = event.id
        yield JSON.parse(event.data)
      }
      if (position.lastEventId !== lastEventId) continue
    } catch (error) {
      if (abortSignal?.aborted) return
      if (!isTransient(error)) throw error
      onConnection?.(error)
    }
    await pause(waitMs * (1 + Math.random() / 2), abortSignal)
    waitMs = Math.min(waitMs * 2, RETRY_MS.most)
  }
}

export async function* watchRun(
  transport: Transport,
  id: string,
  watch: Watch,
): AsyncGenerator<TimelineEntry, void> {
  yield* follow<TimelineEntry>(transport, path`/api/runs/${id}/events`, watch)
}

export async function* readStream(
  transport: Transport,
  id: string,
  { name = 'default', after, abortSignal }: { name?: string; after?: string } & ReadOptions = {},
): AsyncGenerator<StreamEntry, void> {
  const position = { lastEventId: after }
  yield* follow<StreamEntry>(transport, path`/api/runs/${id}/streams/${name}`, { abortSignal, position })
}
