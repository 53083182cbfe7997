// One story for each of some safeguards in `mutants.ts`, which goes wrong without it. A random story needs luck for
// that, above all on a busy machine. A drill holds its run still, or stores its signals in one commit, where a race would decide.
import type { Application } from './application.js'
import type { Dice } from './dice.js'
import { doomed, erase } from './erasures.js'
import { another, FEATURES, nap, until, work } from './features.js'
import { named } from './programs.js'

type Drill = (app: Application, dice: Dice, signal) => Promise<unknown>

/** Keeps a run from ending until it is released. */
const HOLD = { type: 'wait', name: 'hold' }
const SUCCEED = { config: { conduct: 'succeed' } }

const release = (app: Application, runId: string, { payload: { n } }) =>
  app.attempt(() => app.engine.resolveWait(runId, HOLD.name, { n }))

/** Stores a workflow for one drill, which the checker takes for that of `feature`, and returns its target. */
async function workflowFor({ catalog }: Application, feature: string, fields: object) {
  const type = `${feature}-drill`
  const workflow = await catalog.store(fields, { key: type, triggerType: type })
  workflow.key = feature
  return { type, workflows: [workflow] }
}

const start = async (app: Application, signal, target, options?) =>
  app.runOf(await app.emit(signal, target, options), target)

const programmed =
  (...steps: object[]): Drill =>
  async (app, _, signal) => {
    const [target] = app.catalog.functions
    const stored = await app.emit({ ...signal, payload: { ...signal.payload, program: { steps } } }, target)
    await app.read(stored, target)
  }

const repeated =
  (feature: string, times: number): Drill =>
  (app, dice, signal) =>
    Promise.all(
      dice.some(times, times, (n) =>
        FEATURES[feature].play(app, dice, another(signal, n), app.catalog.own[feature]),
      ),
    )

async function emitTogether(app: Application, feature: string, signal, count: number) {
  const { type, workflows } = app.catalog.own[feature]
  const signals = Array.from({ length: count }, (_, n) => another(signal, n, { type, tenantId: 'acme' }))
  const stored = await app.engine.emitMany(signals)
  for (const { id } of stored) app.ledger.emits.set(id, workflows[0].debounce ? undefined : [workflows[0].id])
  return stored
}

export const DRILLS: Record<string, Drill> = {
  retractions: programmed(
    named('one', { config: { conduct: 'flaky', streams: 2 }, retryPolicy: { maxAttempts: 2, backoffMs: 1 } }),
  ),

  // Actions suspend the body, so it is executed again from their outcomes.
  'outcome-order': programmed(
    {
      kind: 'chains',
      join: 'all',
      chains: [0, 1, 2].map(() => [named('one', SUCCEED), named('one', SUCCEED), named('act', SUCCEED)]),
    },
    named('nap', { delayMs: 100 }),
  ),

  compensations: programmed(named('reserve', SUCCEED), { kind: 'throw' }),

  async upgrades(app, _, signal) {
    const target = await workflowFor(app, 'upgrades', { steps: [HOLD] })
    const [workflow] = target.workflows
    const { version } = await app.engine.updateWorkflow(workflow.id, { steps: [HOLD], timeoutMs: 3_600_000 })
    workflow.versions = version
    const runId = await start(app, signal, target)
    const answer = await app.engine.upgradeRuns({ definitionId: workflow.id }, { toVersion: 1 })
    app.note('upgrades', { runId, toVersion: 1, ...answer })
    await release(app, runId, signal)
  },

  async caches(app, _, signal) {
    const steps = [work('cached', { cache: { key: 'drill', ttlMs: 3_600_000 } })]
    const target = await workflowFor(app, 'caches', { steps })
    for (const each of [signal, another(signal, 1, { tenantId: 'stranger' })])
      await app.ended(await start(app, each, target))
  },

  async tokens(app, dice, signal) {
    const [ask, approval] = FEATURES.tokens.workflow.steps
    const target = await workflowFor(app, 'tokens', { steps: [ask, approval, HOLD] })
    await release(app, await FEATURES.tokens.play(app, dice, signal, target), signal)
  },

  throttles: (app, _, signal) => emitTogether(app, 'throttles', signal, 4),

  async debounces(app, _, signal) {
    const stored = await emitTogether(app, 'debounces', signal, 2)
    // Neither was ever stored without the other.
    app.note(
      'debounces',
      stored.map(({ id }) => ({ id, acknowledgedAt: 0 })),
    )
  },

  breakers: repeated('breakers', 3),
  replays: repeated('replays', 1),
  queues: repeated('queues', 2),

  async 'unique-keys'(app, _, signal) {
    const { type } = await workflowFor(app, 'unique-keys', { steps: [HOLD] })
    const runIds = []
    for (const [n, onDuplicate] of ['keep', 'keep', 'replace'].entries())
      runIds.push(await app.startUnique(type, another(signal, n), onDuplicate))
    await release(app, runIds.at(-1), signal)
  },

  async expiry(app, _, signal) {
    const target = await workflowFor(app, 'expiry', { steps: [nap(200), work('late')] })
    const expiresAt = Date.now() + 100
    app.ledger.expiries.set(signal.payload.n, expiresAt)
    await app.emit(signal, target, { expiresAt: new Date(expiresAt) })
  },

  // A schedule that was saved after its start may have too few ticks to miss one.
  async schedules(app, dice, signal) {
    for (let n = 0; !app.ledger.notes.get('schedules')?.some(({ from, startAt }) => from === startAt); n++) {
      const fresh = { ...signal, resourceId: `${signal.resourceId}:${n}` }
      await FEATURES.schedules.play(app, dice, fresh, app.catalog.own.schedules)
    }
  },

  // Another resource's run waits for the one place, which the erased run holds.
  async erasures(app, _, story) {
    const steps = [work('first', { config: { streams: 1 } }), HOLD]
    const target = await workflowFor(app, 'erasures', { steps, concurrency: { limit: 1 } })
    for (const [n, whole] of [false, true].entries()) {
      const signal = doomed(another(story, n), whole)
      const stored = await app.emit(signal, target)
      const runId = await app.runOf(stored, target)
      await until(app, async () => (await app.engine.getRun(runId)).status === 'waiting')
      const behind = await start(app, another(story, n + 2, { resourceId: 'bystander' }), target)
      await erase(app, signal, [stored])
      await release(app, behind, story)
      await app.ended(behind)
    }
  },

  async fencing(app, _, signal) {
    const steps = [work('stall', { config: { conduct: 'stall' } })]
    await app.emit(signal, await workflowFor(app, 'fencing', { steps }))
  },
}
