// Judges the run of a function. It executes the body once more, with steps that only give the recorded outcomes: each
// call is found by its name and count, and outcomes come one at a time in their recorded order, as the manual says.
import { setImmediate as drain } from 'node:timers/promises'
import { isDeepStrictEqual } from 'node:util'
import { follow } from '../body.js'
import { leafFault, type StatusOf, wasLost } from './leaves.js'
import {
  isCleanUp,
  isExcused,
  type Objection,
  type RunRecord,
  retriesOf,
  type StepRow,
  stepsByName,
} from './record.js'

const BODY_PATH = '.0'

const isCall = ({ path }: StepRow) => path !== BODY_PATH && !isCleanUp(path)

/** Gives the calls that the body makes, and how it ends, unless it is left waiting. */
async function executeAgain({ steps, payload }: RunRecord) {
  const rows = new Map(steps.filter(isCall).map((row) => [`${row.name} ${row.path.split('.').at(-1)}`, row]))
  const counts = new Map<string, number>()
  const made = []
  const waiting = new Map<Promise<unknown>, object>()
  let ending: { status: string; output?: unknown; code?: string } | undefined

  function call(node, mark) {
    const count = counts.get(node.name) ?? 0
    counts.set(node.name, count + 1)
    const settlers = {}
    const promise = new Promise((resolve, reject) => Object.assign(settlers, { resolve, reject }))
    promise.catch(() => {})
    const row = rows.get(`${node.name} ${count}`)
    if (row) made.push({ node, mark, row })
    if (row?.place) waiting.set(promise, { promise, row, ...settlers })
    return promise
  }
  function race(calls) {
    const first = Promise.race(calls)
    const stopLosers = () => calls.map((each) => waiting.delete(each))
    first.then(stopLosers, stopLosers)
    return first
  }

  follow(payload.program.steps, { call, race }).then(
    (heard) => {
      ending = { status: 'completed', output: payload.program.next ? null : { heard } }
    },
    ({ code = 'HANDLER_FAILED' }) => {
      ending = { status: 'failed', code }
    },
  )
  for (await drain(); !ending; await drain()) {
    const [next] = [...waiting.values()].sort((a, b) => a.row.place - b.row.place)
    if (!next?.row.hasOutcome) break
    waiting.delete(next.promise)
    if (next.row.status === 'failed') next.reject({ code: next.row.code })
    else next.resolve(next.row.type === 'workflow' ? undefined : next.row.result)
  }
  return { made, ending }
}

/** What is wrong with a call that has an outcome, if anything. */
function callFault({ node, mark, row }, record: RunRecord, statusOf: StatusOf, echoes: Map<string, number>) {
  const isFirstLife = retriesOf(record) === 0
  const { status, result } = row
  if (node.handler && status === 'completed' && !isDeepStrictEqual(result?.mark, mark))
    return `was run for ${JSON.stringify(result?.mark)}, and is now called for ${JSON.stringify(mark)}`
  const signals = echoes.get(`${record.id} ${mark.label}`) ?? 0
  if (node.kind === 'emit' && (signals === 0 || (isFirstLife && signals > 1)))
    return `emitted ${signals} signals`
  if (node.isTold && result?.timedOut && isFirstLife) return 'missed the signal that was stored for it'
  if (row.endedAt - row.createdAt < node.delayMs) return 'woke early'
  return leafFault(node, row, record, statusOf)
}

/** A call completes again only after its compensation, or a retry from it or an earlier call. */
function checkRepeats({ steps, entries }: RunRecord, object: Objection) {
  const rows = new Map(steps.map((row) => [row.seq, row]))
  const standing = new Set<StepRow>()
  let isReordered = false
  const forget = (isForgotten: (row: StepRow) => boolean) =>
    [...standing].filter(isForgotten).map((row) => standing.delete(row))
  for (const { type, step, detail } of entries) {
    const row = rows.get(step?.[0])
    if (type === 'run_retried' && detail?.fromStep) {
      const from = steps.find(({ name, path }) => name === detail.fromStep && path.endsWith('.0'))
      // After one such retry, the calls' numbers no longer tell in which order they began.
      forget(({ seq }) => isReordered || seq >= from.seq)
      isReordered = true
    }
    if (!row || row.path === BODY_PATH) continue
    // A wait that took a signal and then lost its race gives it back.
    if (type === 'step_skipped' && row.type === 'wait') standing.delete(row)
    if (standing.has(row) && type.startsWith('step_'))
      object('call', `${row.path} had completed, and has ${type}`)
    if (type !== 'step_completed') continue
    if (isCall(row)) standing.add(row)
    else forget(({ path }) => row.path.startsWith(`${path}/`))
  }
}

/** When 0.1.0 takes back the claim of a stopped body whose worker was lost, it ends the body and not the calls that ran in it. */
function isLeftByRelease(row: StepRow, { isBesideRelease, steps, definition }: RunRecord) {
  const body = steps.find(({ path }) => path === '.0')
  return (
    isBesideRelease &&
    isCall(row) &&
    ['run', 'emit'].includes(stepsByName(definition).get(row.name)?.kind) &&
    row.status !== 'scheduled' &&
    body.status === 'skipped'
  )
}

export async function checkCalls(
  record: RunRecord,
  statusOf: StatusOf,
  echoes: Map<string, number>,
  object: Objection,
) {
  const { steps, status, payload } = record
  const isFirstLife = retriesOf(record) === 0
  const fault = (row: StepRow, message: string) => object('call', `${row.name} at ${row.path} ${message}`)
  const { made, ending } = await executeAgain(record)
  const nodes = new Map(made.map(({ row, node }) => [row.path, node]))

  for (const call of made.filter(({ row }) => row.hasOutcome)) {
    const wrong = callFault(call, record, statusOf, echoes)
    if (wrong) fault(call.row, wrong)
  }
  for (const row of steps) {
    if (!['completed', 'failed', 'skipped'].includes(row.status) && !isLeftByRelease(row, record))
      fault(row, `is still ${row.status}`)
    if (!isFirstLife) continue
    if (isCall(row) && !nodes.has(row.path)) fault(row, 'is no call that the body makes')
    const undone = isCleanUp(row.path) && nodes.get(row.path.slice(0, row.path.lastIndexOf('/')))
    if (undone && !undone.config.undoFails && row.status !== 'completed' && !wasLost(row, record))
      fault(row, `is ${row.status}: ${row.message}`)
  }
  checkRepeats(record, object)

  if (isExcused(record) || steps.some((row) => row.path === BODY_PATH && wasLost(row, record))) return
  const found = status === 'failed' ? { status, code: record.code } : { status, output: record.output }
  if (!isDeepStrictEqual(found, ending))
    object('call', `it ended as ${JSON.stringify(found)}, but by its calls as ${JSON.stringify(ending)}`)
  if (Boolean(record.restartedAs) !== Boolean(status === 'completed' && payload.program.next))
    object('call', `it is ${status}, and restarted as ${record.restartedAs}`)
}
