// Serves a run's timeline, or one of its streams, as server-sent events. Each event's id says how far its reader has
// got, so a client that reconnects with `Last-Event-ID` resumes where it was. A heartbeat keeps a quiet response open,
// and checks the caller's credential again once a minute.
import type { Update } from '../runs/follow.js'
import { identify } from './access.js'
import { isRefusal, PRIVATE, type Problem } from './problems.js'
import type { Call } from './route.js'

/** Keeps proxies from closing a quiet stream, and lets a client tell it from a dead one. */
const HEARTBEAT_MS = 15_000
const BEATS_PER_CREDENTIAL_CHECK = 4
const RECONNECT_MS = 2000
/** A chunk ends with the event that takes it past this many characters. */
const CHUNK_LENGTH = 32 * 1024

const HEADERS = {
  ...PRIVATE,
  'content-type': 'text/event-stream',
  // These keep compression middleware and nginx from holding events back.
  'cache-control': 'no-store, no-transform',
  'x-accel-buffering': 'no',
}

/** An `EventSource` accepts nothing but events. A caller that also accepts JSON can be told of a failure. */
export function isEventSource({ method, headers }: Request): boolean {
  const accept = headers.get('accept') ?? ''
  return method === 'GET' && /text\/event-stream/i.test(accept) && !/json/i.test(accept)
}

/**
 * Answers an `EventSource` during a server fault with a stream that ends at once, which makes it connect again. An
 * error status would make it give up for good.
 */
export function reconnectLater(request: Request, { code }: Problem): Response {
  // Repeat the client's last event id, since some implementations forget it after a stream that has none.
  const position = lastEventIdOf(request)
  const id = position ? `id: ${position}\n` : ''
  return new Response(`: ${code}\nretry: ${RECONNECT_MS}\n${id}\n`, { headers: HEADERS })
}

/** `update` is the first one. It is replaced by each later one, so that an open stream keeps only the latest. */
async function* chunksOf<Entry>(
  update: Update<Entry> | undefined,
  rest: AsyncIterator<Update<Entry>, void>,
  redact: (entry: Entry) => unknown,
): AsyncGenerator<string> {
  if (update?.entries.length === 0) yield ':\n\n'
  for (; update; update = (await rest.next()).value ?? undefined) {
    let chunk = ''
    for (const { eventId, entry } of update.entries) {
      chunk += `id: ${eventId}\ndata: ${JSON.stringify(redact(entry()))}\n\n`
      if (chunk.length < CHUNK_LENGTH) continue
      yield chunk
      chunk = ''
    }
    if (chunk) yield chunk
  }
}

async function isStillAuthenticated({ request, settings, inspector, identity }: Call): Promise<boolean> {
  const now = await identify(request, settings, inspector.logger).catch(() => undefined)
  return now?.tenantId === identity?.tenantId && now?.runId === identity?.runId
}

export function lastEventIdOf({ headers }: Request): string | undefined {
  return headers.get('last-event-id') || undefined
}

/** Sends the entries that `follow` yields for the run in the path. It reads no faster than its client does. */
export async function serveEvents<Entry>(
  call: Call<':id'>,
  follow: (abortSignal: AbortSignal) => AsyncGenerator<Update<Entry>, void>,
  redact: (entry: Entry) => unknown,
): Promise<Response> {
  const { request, inspector, params } = call
  const stop = new AbortController()
  const updates = follow(stop.signal)
  const first = (await updates.next()).value as Update<Entry>
  // A 204 is what tells an EventSource to connect no more.
  const isOver = first.isLast && first.entries.length === 0
  if (isOver || request.method === 'HEAD' || request.signal.aborted) {
    await updates.return()
    return new Response(null, isOver ? { status: 204, headers: PRIVATE } : { headers: HEADERS })
  }

  const chunks = chunksOf(first, updates, redact)
  const encoder = new TextEncoder()
  let heartbeat: NodeJS.Timeout | undefined
  let close: (() => void) | undefined
  const end = (): void => {
    if (stop.signal.aborted) return
    stop.abort()
    clearInterval(heartbeat)
    request.signal.removeEventListener('abort', end)
    updates.return().catch(() => {})
    close?.()
  }
  request.signal.addEventListener('abort', end)
  const body = new ReadableStream<Uint8Array>({
    start(controller) {
      close = () => controller.close()
      let beats = 0
      heartbeat = setInterval(async () => {
        if ((controller.desiredSize ?? 0) > 0) controller.enqueue(encoder.encode(':\n\n'))
        if (++beats % BEATS_PER_CREDENTIAL_CHECK === 0 && !(await isStillAuthenticated(call))) end()
      }, HEARTBEAT_MS).unref()
    },
    async pull(controller) {
      // An error only ends the stream, since the client then connects again.
      const next = await chunks.next().catch((err) => {
        if (!isRefusal(err)) inspector.logger.error({ err, runId: params.id }, 'An event stream failed.')
      })
      if (!next || next.done) end()
      else if (!stop.signal.aborted) controller.enqueue(encoder.encode(next.value))
    },
    cancel() {
      close = undefined
      end()
    },
  })
  return new Response(body, { headers: HEADERS })
}
