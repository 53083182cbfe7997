// How each step that has no children must have ended, given what its `config` tells its handler to do.
import { type RunRecord, retriesOf, type StepRow } from './record.js'

/** Five lost claims fail a step, whatever its handler would have done. */
const MOST_CRASHES = 5

export type StatusOf = (runId: string) => string | undefined

/** The endings that a handler's step may have, each as its status or error code, and its attempt. */
function allowedEndings({ config, retryPolicy }, { isRepaired }: RunRecord) {
  const last = retryPolicy?.maxAttempts ?? 1
  switch (config.conduct) {
    case 'flaky':
      return [`completed ${(config.failures ?? 1) + 1}`]
    case 'fail':
      return [`HANDLER_FAILED ${last}`]
    case 'fatal':
      return ['HANDLER_FAILED 1']
    case 'hang':
      return [`STEP_TIMEOUT ${last}`]
    case 'broken':
      return [
        `HANDLER_FAILED ${last}`,
        ...(isRepaired ? [1, 2, 3].map((attempt) => `completed ${attempt}`) : []),
      ]
    default:
      return ['completed 1']
  }
}

export function wasLost(row: StepRow, record: RunRecord) {
  return (
    row.code === 'WORKER_LOST' && record.claims.filter(({ seq }) => seq === row.seq).length >= MOST_CRASHES
  )
}

function handlerFault(step, row: StepRow, record: RunRecord) {
  if (wasLost(row, record)) return undefined
  const ending = `${row.status === 'completed' ? row.status : row.code} ${row.attempt}`
  const allowed = allowedEndings(step, record)
  if (!allowed.includes(ending))
    return `ended as "${ending}", not as "${allowed.join('" or "')}": ${row.message}`
  if (row.status !== 'completed' || step.type !== 'action') return undefined
  const item = row.path.match(/.*\/i(\d+)\./)?.[1]
  if (!row.result) return 'has lost its result'
  if (row.result.item !== record.payload.items[item]) return `was given the item ${row.result.item}`
}

function waitFault(step, { status, code, result }: StepRow, record: RunRecord) {
  const timedOut = status === 'failed' ? code === 'WAIT_TIMEOUT' && 'fail' : result?.timedOut && 'continue'
  if (timedOut) return step.onTimeout === timedOut ? undefined : 'timed out against its definition'
  if (status === 'failed') return `failed with ${code}`
  if (result?.payload?.n !== record.payload.n)
    return `took ${JSON.stringify(result)}, which was not meant for it`
  const takers = record.steps.filter(
    (other) => other.name === step.name && other.result?.triggerId === result.triggerId,
  )
  if (step.signal && takers.length > 1) return 'took one signal twice'
}

function childFault(step, { status, code, child, result }: StepRow, record: RunRecord, statusOf: StatusOf) {
  // A retry that sets a step aside forgets its child.
  if (!child && retriesOf(record) > 0) return undefined
  const ending = statusOf(child)
  if (status === 'completed' && result?.runId === child && (step.detach ? ending : ending === 'completed'))
    return undefined
  if (code === 'CHILD_FAILED' && !step.detach && (ending === 'failed' || ending === 'canceled'))
    return undefined
  return `is ${status}, but its child ${child} is ${ending}`
}

/** What is wrong with a completed or failed step, if anything. */
export function leafFault(step, row: StepRow, record: RunRecord, statusOf: StatusOf) {
  if (step.handler) return handlerFault(step, row, record)
  if (step.type === 'wait') return waitFault(step, row, record)
  if (step.type === 'workflow') return childFault(step, row, record, statusOf)
  return row.status === 'completed' ? undefined : `failed with ${row.code}`
}
