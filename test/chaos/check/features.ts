// One check for each story of `../features.ts` that promises more than a run's own record shows. Each is given what
// its stories noted, and objects under its feature's name.
import { BREAKER, CACHE_MS, DEBOUNCE_MS, TICK_MS } from '../limits.js'
import { erasures } from './erasures.js'
import { isCleanUp, type RunRecord, stepsByName } from './record.js'
import { ms } from './tables.js'

type Complaint = (message: string) => void

/** The records that the checks below need, by feature. */
export function featuresOf({ definition, expiresAt }: RunRecord): string[] {
  const more = [definition.versions && 'upgrades', expiresAt && 'expiry']
  return [...new Set([definition.key in CHECKS && definition.key, ...more])].filter(Boolean)
}

function groupBy<Item>(items: Item[], keyOf: (item: Item) => string) {
  const groups = new Map<string, Item[]>(items.map((item) => [keyOf(item), []]))
  for (const item of items) groups.get(keyOf(item)).push(item)
  return groups
}

const entriesOf = ({ entries }: RunRecord, wanted: string) => entries.filter(({ type }) => type === wanted)

function upgrades({ records, notes }, object: Complaint) {
  const moves = new Set<string>()
  for (const record of records) {
    let version = record.definition.versions
    for (const { detail } of entriesOf(record, 'run_upgraded')) {
      if (detail.fromVersion !== version)
        object(`${record.id} left version ${detail.fromVersion}, not ${version}`)
      version = detail.toVersion
      moves.add(`${record.id} ${version}`)
    }
    if (version !== record.version) object(`${record.id} is on version ${record.version}, not ${version}`)
  }
  for (const { runId, toVersion, upgraded, refused } of notes) {
    if (runId && upgraded > 0 && !moves.has(`${runId} ${toVersion}`))
      object(`${runId} was said to be moved to version ${toVersion}, and was not`)
    // A paused run can be in a pad, whose name another version may lack. A step that has made an attempt in a switch
    // must keep its idempotency key.
    for (const { reason, runIds } of refused)
      if (!/step "pad\w+"|another position of its switch/.test(reason))
        object(`${runIds} was refused: ${reason}`)
  }
}

/** A step that no worker claimed has the result of a recorded success, of its tenant and key, that had not lapsed. */
function caches({ records, notes }, object: Complaint) {
  const askedAt = new Map(notes.map(({ triggerId, at }) => [triggerId, at]))
  const cached = records.flatMap((record) => {
    const row = record.steps.find(({ name, status }) => name === 'cached' && status === 'completed')
    const isHit = !record.claims.some(({ seq }) => seq === row?.seq)
    return row
      ? {
          ...row,
          id: record.id,
          triggerId: record.triggerId,
          owner: `${record.tenantId} ${record.payload.group}`,
          isHit,
        }
      : []
  })
  const origins = new Map(cached.filter(({ isHit }) => !isHit).map((row) => [row.result.key, row]))
  for (const { id, triggerId, owner, result } of cached.filter(({ isHit }) => isHit)) {
    const origin = origins.get(result.key)
    if (origin?.result.calledAt !== result.calledAt) object(`${id} took a result that no step has`)
    else if (origin.owner !== owner) object(`${id} of ${owner} took the result of ${origin.owner}`)
    else if (askedAt.get(triggerId) > origin.endedAt + CACHE_MS) object(`${id} took a result that had lapsed`)
  }
}

/** Of two answers with one token, at most one is accepted, and the wait has that one. */
function tokens({ records, notes }, object: Complaint) {
  const taken = new Map(
    records.map(({ id, steps }) => [id, steps.find(({ name }) => name === 'approval')?.result]),
  )
  for (const { runId, accepted } of notes)
    if (accepted.some((isAccepted, by) => isAccepted && taken.get(runId)?.payload.by !== by))
      object(`${runId} accepted [${accepted}], and took ${JSON.stringify(taken.get(runId))}`)
}

/** A burst's last signal has one run. An earlier one has none if the next came within the window. */
async function debounces({ pool, records, notes }, object: Complaint) {
  const { rows } = await pool.query(
    `select id, ${ms('created_at')} as at from millrace_triggers where type = 'debounces'`,
  )
  const storedAt = new Map(rows.map(({ id, at }) => [id, at]))
  const runsOf = groupBy(records, ({ triggerId }) => triggerId)
  for (const burst of notes) {
    for (const [n, { id }] of burst.entries()) {
      const [runs, next, quietAt] = [runsOf.get(id) ?? [], burst[n + 1], storedAt.get(id) + DEBOUNCE_MS]
      const allowed = next ? [0, Number(next.acknowledgedAt >= quietAt)] : [1]
      if (!allowed.includes(runs.length))
        object(`${id}, ${n + 1} of ${burst.length}, has ${runs.length} runs`)
      if (runs[0]?.createdAt < quietAt) object(`${id} started ${quietAt - runs[0].createdAt} ms early`)
    }
  }
}

/** Each run has a breaker to itself. Once enough attempts have failed, each further one is a trial. */
function breakers({ records }, object: Complaint) {
  for (const record of records) {
    const starts = entriesOf(record, 'step_started')
    for (const { at, detail } of starts.filter(({ detail }) => detail.attempt > BREAKER.failures)) {
      const gap = at - starts.findLast((other) => other.detail.attempt === detail.attempt - 1).at
      if (gap < BREAKER.resetMs) object(`attempt ${detail.attempt} of ${record.id} came after ${gap} ms`)
    }
  }
}

function replays({ records, notes }, object: Complaint) {
  const made = groupBy(
    records.filter(({ isReplay }) => isReplay),
    ({ triggerId }) => triggerId,
  )
  for (const { triggerId, calls, runIds } of notes) {
    const ids = (made.get(triggerId) ?? []).map(({ id }) => id)
    if (runIds.length !== 1 || !ids.includes(runIds[0]) || ids.length > calls)
      object(`${calls} replays of ${triggerId} gave [${runIds}], and made [${ids}]`)
  }
  for (const { id, isReplay, steps } of records) {
    const { status } = steps.find(({ name }) => name === 'once') ?? {}
    if (isReplay && status === 'completed') object(`${id} repeated an action that is not safe to replay`)
  }
}

/** A handler returns its worker's `queues`, if that does not take them all. */
function queues({ records }, object: Complaint) {
  for (const { id, steps, definition } of records)
    for (const { name, result } of steps)
      if (stepsByName(definition).get(name).queue && result?.queues)
        object(`${id} ran ${name} on a worker of [${result.queues}]`)
}

/** A key's runs follow one another, each start gives one of them, and only a start that replaces cancels one. */
function uniqueKeys({ records, notes }, object: Complaint) {
  const runsOf = groupBy(records, ({ uniqueKey }) => uniqueKey)
  for (const [key, starts] of groupBy(notes, ({ uniqueKey }) => uniqueKey)) {
    const runs = (runsOf.get(key) ?? []).toSorted((a, b) => a.held.from - b.held.from)
    for (const { runId, onDuplicate, idempotencyKey } of starts) {
      const run = runs.find(({ id }) => id === runId)
      if (!run || (onDuplicate === 'replace' && run.idempotencyKey !== idempotencyKey))
        object(`a start to ${onDuplicate} ${key} gave ${runId}, of ${run?.idempotencyKey}`)
    }
    for (const [n, { id, status, held }] of runs.entries()) {
      const next = runs[n + 1]
      if (next?.held.from < held.to) object(`${id} and ${next.id} both held ${key}`)
      const cause = starts.find(({ idempotencyKey }) => idempotencyKey === next?.idempotencyKey)
      if (status === 'canceled' && cause?.onDuplicate !== 'replace')
        object(`nothing replaced ${id}, yet it is canceled`)
    }
  }
}

/** No step that succeeded, clean-up aside, was started once its run had expired. No run expires early. */
function expiry({ records }, object: Complaint) {
  for (const record of records) {
    const { id, expiresAt, steps } = record
    for (const { path, seq, status, type } of steps) {
      // A retry starts an action again without its handler, to go on with the steps that it returned.
      const startedAt = steps.some((row) => row.path.startsWith(`${path}/d`))
        ? record.claims
            .filter((claim) => claim.seq === seq)
            .reduce((last, claim) => Math.max(last, claim.startedAt), 0)
        : entriesOf(record, 'step_started').findLast(({ step }) => step[0] === seq)?.at
      if (type === 'action' && status === 'completed' && !isCleanUp(path) && startedAt > expiresAt)
        object(`${id} started ${path} ${startedAt - expiresAt} ms after it had expired`)
    }
    for (const { at, detail } of entriesOf(record, 'run_canceled'))
      if (detail?.reason === 'expired' && at < expiresAt) object(`${id} expired ${expiresAt - at} ms early`)
  }
}

/** Each tick between a schedule's start and its end has one run, which is not early. */
function schedules({ records, notes }, object: Complaint) {
  const runsOf = groupBy(records, ({ resourceId }) => resourceId)
  for (const { key, from, startAt, endAt } of notes) {
    const runs = runsOf.get(key) ?? []
    const ticks = runs.map(({ payload }) => Date.parse(payload.scheduledFor)).sort((a, b) => a - b)
    const isWhole =
      ticks.every((at, n) => at >= startAt && at <= endAt && (n === 0 || at - ticks[n - 1] === TICK_MS)) &&
      (ticks[0] ?? endAt) <= from + TICK_MS &&
      (ticks.at(-1) ?? from) >= endAt - TICK_MS
    if (!isWhole) object(`${key}, from ${from} to ${endAt}, ticked at [${ticks}]`)
    for (const { id, createdAt, payload } of runs)
      if (createdAt < Date.parse(payload.scheduledFor)) object(`${id} was made before its tick`)
  }
}

export const CHECKS = {
  upgrades,
  caches,
  tokens,
  debounces,
  breakers,
  replays,
  queues,
  'unique-keys': uniqueKeys,
  expiry,
  schedules,
  erasures,
}
