import { countOf } from '../report.js'
import { CleanUpOrder } from './clean-up-order.js'
import { checkQuiet, checkWrites, quietSpans } from './effects.js'
import { Occupancy } from './limits.js'
import { isCleanUp, type Objection, type RunRecord, retriesOf } from './record.js'
import { checkRun } from './run.js'
import { checkStreams } from './streams.js'
import { readRuns, readSignals, withRows } from './tables.js'

/** Each acknowledged signal is stored once, and has a run of each workflow that it matches and of no other. */
function checkEmits(emits: Map<string, string[]>, signals, runs, object: Objection) {
  const started = new Map<string, string[]>(signals.map(({ id }) => [id, []]))
  for (const { id, triggerId, definitionId, parentId } of runs) {
    if (!parentId && !emits.has(triggerId)) object('emit', `${id} belongs to no acknowledged signal`)
    started.get(triggerId)?.push(definitionId)
  }
  for (const [id, workflows] of emits) {
    const found = started.get(id)?.sort()
    if (!found) object('emit', `${id} was acknowledged, and is not stored`)
    else if (`${found}` !== `${workflows.sort()}`)
      object('emit', `${id} started [${found}], not [${workflows}]`)
  }
  for (const [key, count] of countOf(signals.map((signal) => `${signal.type} ${signal.idempotency_key}`)))
    if (count > 1) object('emit', `the signal ${key} is stored ${count} times`)
}

/** The children that a cancel stopped must be as quiet as their parent, and each child has one step that started it. */
function checkChildren(
  record: RunRecord,
  spans,
  childCount: number,
  inherited: Map<string, unknown[]>,
  object: Objection,
) {
  const callers = record.steps.filter(({ child }) => child)
  if (retriesOf(record) === 0 && callers.length !== childCount)
    object('emit', `${callers.length} steps started ${childCount} children`)
  for (const { child, seq, path } of callers) {
    if (isCleanUp(path)) continue
    // A step that waits for its child's clean-up is skipped only after that, which may be long after the cancel.
    const stoppedAt = record.entries.findLast(
      ({ type, step }) => type === 'step_skipped' && step[0] === seq,
    )?.at
    inherited.set(
      child,
      spans.filter(({ verb, askedAt, to }) => verb === 'cancel' && askedAt < stoppedAt && stoppedAt < to),
    )
  }
}

/** Holds all that the database recorded against the definitions and the application's ledger, and what readers got against that. */
export async function check(pool, definitions, ledger, transcripts) {
  const violations: { rule: string; message: string; record?: RunRecord }[] = []
  const object: Objection = (rule, message) => void violations.push({ rule, message })
  const [runs, { signals, echoes }] = await Promise.all([readRuns(pool), readSignals(pool)])
  const statuses = new Map<string, string>(runs.map(({ id, status }) => [id, status]))
  const childCounts = countOf(runs.flatMap(({ parentId }) => parentId ?? []))
  const inherited = new Map()
  const occupancy = new Occupancy()
  const cleanUpOrder = new CleanUpOrder()
  const steps = new Map<string, number>()

  checkEmits(ledger.emits, signals, runs, object)
  for await (const run of withRows(pool, runs)) {
    const definition = definitions.get(run.definitionId)
    const commands = ledger.commands.get(run.id) ?? []
    const isHalted = definition.cancelOn && ledger.halted.has(run.payload.n)
    const record: RunRecord = {
      ...run,
      definition,
      commands,
      mayBeCanceled: Boolean(run.parentId || isHalted || commands.some(({ verb }) => verb === 'cancel')),
      isRepaired: ledger.repaired.has(run.payload.n),
    }
    const objectToRun: Objection = (rule, message) =>
      void violations.push({ rule, message: `${run.id}: ${message}`, record })
    const spans = [...quietSpans(commands), ...(inherited.get(run.id) ?? [])]
    checkRun(record, (id) => statuses.get(id), objectToRun)
    checkWrites(record, run.writes, echoes, objectToRun)
    if (transcripts.has(run.id)) checkStreams(record, transcripts.get(run.id), objectToRun)
    checkQuiet(record, spans, objectToRun)
    checkChildren(record, spans, childCounts.get(run.id) ?? 0, inherited, objectToRun)
    cleanUpOrder.noteRun(record)
    occupancy.noteRun(record, run.tenantId)
    for (const claim of run.claims) occupancy.noteClaim(claim)
    countOf(
      record.steps.map(({ type }) => type),
      steps,
    )
  }
  cleanUpOrder.check(object)
  const limits = occupancy.check(object)
  const entries = [...transcripts.values()].flatMap(({ live }) => live)
  const streamed = countOf(entries.map(({ retracted }) => (retracted ? 'retractions' : 'values')))
  return { violations, counts: { runs: countOf([...statuses.values()]), steps, limits, streamed } }
}
