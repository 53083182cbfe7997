// `waitForRun`. It reads the run, and reads it again whenever `Endings` reports that the run may have ended. That loop
// races the caller's timeout and abort signal.
import { abortSignal, duration, options, parseArgument } from '../base/arguments.js'
import { MillraceError, notFound } from '../base/errors.js'
import { after, deferred, Wakeup } from '../base/timing.js'
import type { Runtime } from '../commit/runtime.js'
import { isOutage } from '../db/errors.js'
import { lookupId } from '../queries/parse.js'
import { hasEnded, type WorkflowRun } from '../types/records.js'
import type { RunReads } from './read.js'

/**
 * The first read may take this long even under a shorter timeout, so that a run which has already ended is returned.
 */
const FIRST_READ_MS = 2000

const waitOptions = options({ timeoutMs: duration(), abortSignal }).partial()

/** A database outage rejects the call only if the run has not been read yet. After that, the call keeps waiting. */
export async function waitForRun(
  { endings }: Runtime,
  reads: RunReads,
  id: unknown,
  given: unknown,
  { followsRestarts = false } = {},
): Promise<WorkflowRun> {
  const { timeoutMs, abortSignal: signal } = parseArgument(waitOptions, given ?? {})
  signal?.throwIfAborted()
  const wakeup = new Wakeup()
  let watched = lookupId(id)
  let unwatch = endings.onEnd(watched, () => wakeup.wake())
  const cleanUps = [(): void => unwatch()]
  let status: string | undefined
  let over = false
  const seen = deferred()
  const readUntilEnded = async (): Promise<WorkflowRun> => {
    for (; !over; await wakeup.sleep()) {
      const run = await (followsRestarts ? reads.last(watched) : reads.get(id)).catch((error) => {
        if (status === undefined || !isOutage(error)) throw error
      })
      if (run === null) throw notFound('run', id)
      if (run && hasEnded(run.status) && !(followsRestarts && run.restartedAs)) return run
      const next = run?.restartedAs ?? run?.id ?? watched
      if (next !== watched && !over) {
        unwatch()
        watched = next
        unwatch = endings.onEnd(watched, () => wakeup.wake())
        wakeup.wake()
      }
      status = run?.status ?? status
      seen.resolve()
    }
    throw new Error('Nobody waits for this run any more')
  }
  try {
    return await new Promise((resolve, reject) => {
      const timeOut = (): void =>
        reject(
          new MillraceError(
            'TIMEOUT',
            `Run ${id} did not end within ${timeoutMs} ms, and is ${status ?? 'unread'}. It goes on: wait again, or check that a worker is up.`,
          ),
        )
      const abort = (): void => reject(signal?.reason)
      if (timeoutMs !== undefined)
        cleanUps.push(
          after(timeoutMs, () => void seen.promise.then(timeOut)),
          after(Math.max(timeoutMs, FIRST_READ_MS), timeOut),
        )
      signal?.addEventListener('abort', abort)
      cleanUps.push(() => signal?.removeEventListener('abort', abort))
      readUntilEnded().then(resolve, reject)
    })
  } finally {
    over = true
    wakeup.wake()
    for (const cleanUp of cleanUps) cleanUp()
  }
}
