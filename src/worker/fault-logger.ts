import type { ThrottledLogger } from '../base/throttled-logger.js'
import { isOutage, isOutOfConnections, reasonOf } from '../db/errors.js'
import type { WorkerContext } from './worker-context.js'

/** Makes a worker's `logFault`. It is silent once `gone` has fired, since closing the pools fails whatever is left. */
export function faultLogger(throttledLogger: ThrottledLogger, gone: AbortSignal): WorkerContext['logFault'] {
  return (err, ids) => {
    if (gone.aborted) return
    if (isOutOfConnections(err))
      throttledLogger.log(
        'warn',
        'PostgreSQL has too few connections for this worker, which goes on more slowly. Raise the limit, or lower the max of the pool.',
        { reason: reasonOf(err) },
      )
    else if (isOutage(err))
      throttledLogger.log(
        'warn',
        'PostgreSQL is unavailable. No step is lost, and work resumes when it is back.',
        { reason: (err as Error).message },
      )
    else
      throttledLogger.log(
        'error',
        'A worker met an unexpected fault, and will try again.',
        { ...ids, err },
        String(err),
      )
  }
}
