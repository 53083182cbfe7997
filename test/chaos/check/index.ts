import { hasLeftCase, unpadded } from '../padding.js'
import { countOf } from '../report.js'
import { checkCalls } from './calls.js'
import { CleanUpOrder } from './clean-up-order.js'
import { checkQuiet, checkWrites, quietSpans } from './effects.js'
import { countErased } from './erasures.js'
import { CHECKS, featuresOf } from './features.js'
import { Occupancy } from './limits.js'
import { hasEnded, isCleanUp, type Objection, type RunRecord, retriesOf } from './record.js'
import { checkRollback } from './rollback.js'
import { checkRun } from './run.js'
import { checkStreams } from './streams.js'
import { readRuns, readSignals, withRows } from './tables.js'

/** Each acknowledged signal is stored once, and has a run of each workflow that it matches and of no other. */
function checkEmits(emits: Map<string, string[] | undefined>, signals, runs, object: Objection) {
  const started = new Map<string, string[]>(signals.map(({ id }) => [id, []]))
  for (const { id, triggerId, definitionId, parentId, firstId, source, isReplay } of runs) {
    if (isReplay || firstId || source === 'cron') continue
    if (!parentId && !emits.has(triggerId)) object('emit', `${id} belongs to no acknowledged signal`)
    started.get(triggerId)?.push(definitionId)
  }
  for (const [id, workflows] of emits) {
    const found = started.get(id)?.sort()
    if (!found) object('emit', `${id} was acknowledged, and is not stored`)
    else if (workflows && `${found}` !== `${workflows.sort()}`)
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
export async function check(pool, definitions, ledger, transcripts, { released }) {
  const violations: { rule: string; message: string; records?: RunRecord[] }[] = []
  const object: Objection = (rule, message) => void violations.push({ rule, message })
  const [runs, { signals, echoes }] = await Promise.all([readRuns(pool), readSignals(pool)])
  const byId = new Map(runs.map((run) => [run.id, run]))
  /** Of the last run of its chain. */
  const statusOf = (id: string) => {
    const { status, restartedAs } = byId.get(id) ?? {}
    return restartedAs ? statusOf(restartedAs) : status
  }
  const childCounts = countOf(runs.flatMap(({ parentId, firstId }) => (!firstId && parentId) || []))
  const featured = new Map<string, RunRecord[]>(Object.keys(CHECKS).map((feature) => [feature, []]))
  const inherited = new Map()
  const occupancy = new Occupancy()
  const cleanUpOrder = new CleanUpOrder()
  const steps = new Map<string, number>()
  const features = new Map<string, number>()

  checkEmits(ledger.emits, signals, runs, object)
  for await (const run of withRows(pool, runs)) {
    const definition = definitions.get(run.definitionId)
    const commands = ledger.commands.get(run.firstId ?? run.id) ?? []
    const isHalted = definition.cancelOn && ledger.halted.has(run.payload.n)
    // A detached child does not expire. A restart keeps the time of the first run.
    const expiresAt = run.parentId ? undefined : ledger.expiries.get(run.payload.n)
    const isCanceled = commands.some(({ verb }) => verb === 'cancel')
    const stored: RunRecord = {
      ...run,
      definition,
      commands,
      mayBeCanceled: Boolean(run.parentId || run.uniqueKey || isHalted || expiresAt || isCanceled),
      expiresAt,
      isBesideRelease: released,
      isRepaired: ledger.repaired.has(run.payload.n),
    }
    const record = definition.versions ? unpadded(stored) : stored
    const objectToRun: Objection = (rule, message) =>
      void violations.push({ rule, message: `${run.id}: ${message}`, records: [record] })
    const spans = [...quietSpans(commands), ...(inherited.get(run.id) ?? [])]
    if (definition.calls && hasEnded(record)) {
      await checkCalls(record, statusOf, echoes, objectToRun)
      checkRollback(record, objectToRun)
    } else if (hasEnded(record) && hasLeftCase(stored)) countOf(['left-cases'], features)
    else checkRun(record, statusOf, objectToRun)
    for (const feature of featuresOf(record)) featured.get(feature).push(record)
    if (definition.calls) countOf(['functions'], features)
    if (definition.throttle) countOf(['throttles'], features)
    checkWrites(record, run.writes, echoes, objectToRun)
    if (transcripts.has(run.id)) checkStreams(record, transcripts.get(run.id), objectToRun)
    checkQuiet(stored, spans, objectToRun)
    checkChildren(record, spans, childCounts.get(run.id) ?? 0, inherited, objectToRun)
    cleanUpOrder.noteRun(record)
    occupancy.noteRun(record, run.tenantId)
    for (const claim of run.claims) occupancy.noteClaim(claim)
    countOf(
      record.steps.map(({ type }) => type),
      steps,
    )
  }
  for (const [feature, records] of featured) {
    const notes = ledger.notes.get(feature) ?? []
    await CHECKS[feature]({ pool, records, notes }, (message) =>
      violations.push({ rule: feature, message, records: records.filter(({ id }) => message.includes(id)) }),
    )
    if (records.length > 0) features.set(feature, records.length)
  }
  // A worker of 0.1.0 begins a parent's clean-up without waiting for its children.
  if (!released) cleanUpOrder.check((rule, message, records) => violations.push({ rule, message, records }))
  const limits = occupancy.check(object)
  const entries = [...transcripts.values()].flatMap(({ live }) => live)
  const streamed = countOf(entries.map(({ retracted }) => (retracted ? 'retractions' : 'values')))
  const erasures = ledger.notes.get('erasures') ?? []
  if (erasures.length > 0) features.set('erasures', erasures.length)
  const erased = await countErased(pool, erasures)
  return {
    violations,
    counts: { runs: countOf(runs.map(({ status }) => status)), steps, features, limits, streamed, ...erased },
  }
}
