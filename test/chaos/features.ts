// What the application does with each feature. `play` is one story, `share` is how often it is told, and `workflow` is
// stored for it and comes back as `own`. `check/features.ts` holds the tables to what the stories note.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Application } from './application.js'
import type { Dice } from './dice.js'
import { playErasure } from './erasures.js'
import { CACHE_MS, DEBOUNCE_MS, THROTTLE, TICK_MS } from './limits.js'
import { randomProgram } from './programs.js'

interface Feature {
  share: number
  /** It is refused while a worker of 0.1.0 is live. */
  isNew?: boolean
  workflow?: object
  play(app: Application, dice: Dice, signal, own): Promise<unknown>
}

const GROUP = '{{ trigger.payload.group }}'

export const work = (name: string, { config = {}, ...fields } = {}) => ({
  type: 'action',
  name,
  handler: 'work',
  config: { conduct: 'succeed', ms: 5, ...config },
  ...fields,
})

export const nap = (delayMs: number) => ({ type: 'delay', name: 'nap', delayMs })

/** The `n`th of several signals in one story. */
export const another = (signal, n: number, fields = {}) => ({
  ...signal,
  idempotencyKey: `${signal.idempotencyKey}:${n}`,
  ...fields,
})

function withProgram({ catalog }: Application, dice: Dice, signal) {
  return [
    { ...signal, payload: { ...signal.payload, program: randomProgram(dice, catalog.children) } },
    dice.chance(0.5) ? dice.pick(catalog.functions) : catalog.functions[0],
  ]
}

/** A signal and its target: a function, a nested workflow or a plain one. */
function ofAnyKind(app: Application, dice: Dice, signal) {
  const { functions, rich, plain } = app.catalog
  if (functions.length > 0 && dice.chance(0.4)) return withProgram(app, dice, signal)
  return [signal, dice.pick(dice.chance(0.5) ? rich : plain.slice(0, -1))]
}

async function seeThrough(app: Application, dice: Dice, [signal, target], { options, beside } = {}) {
  const stored = await app.emit(signal, target, options)
  await app.read(stored, target)
  await app.attend(dice, stored, target, beside)
}

export async function until(app: Application, read: () => Promise<unknown>) {
  for (let pauseMs = 50; ; pauseMs = Math.min(pauseMs * 2, 1000)) {
    const found = await app.insist(read)
    if (found) return found
    await sleep(pauseMs)
  }
}

export const FEATURES: Record<string, Feature> = {
  functions: {
    share: 12,
    play: (app, dice, signal) => seeThrough(app, dice, withProgram(app, dice, signal)),
  },

  upgrades: {
    isNew: true,
    share: 3,
    play(app, dice, signal) {
      const target = dice.pick(app.catalog.upgradable)
      const [{ id: definitionId, versions }] = target.workflows
      const moves = dice.some(9, 9, () => ({
        afterMs: dice.pick([0, 10, 50, 200]),
        toVersion: dice.between(1, versions),
        isAlone: !dice.chance(0.2),
      }))
      async function beside(id: string) {
        for (const { afterMs, toVersion, isAlone } of moves.splice(0, 3)) {
          await sleep(afterMs)
          const filter = { definitionId, ...(isAlone && { ids: [id] }) }
          const answer = await app.insist(() => app.engine.upgradeRuns(filter, { toVersion }))
          app.note('upgrades', { runId: isAlone ? id : undefined, toVersion, ...answer })
        }
      }
      return seeThrough(app, dice, [signal, target], { beside })
    },
  },

  caches: {
    share: 1,
    workflow: { steps: [work('cached', { cache: { key: GROUP, ttlMs: CACHE_MS } }), work('after')] },
    async play(app, dice, signal, own) {
      await app.ended(await app.runOf(await app.emit(signal, own), own))
      await Promise.all(
        [another(signal, 1), another(signal, 2, { tenantId: 'stranger' })].map((each) => app.emit(each, own)),
      )
      await sleep(dice.pick([0, CACHE_MS + 500]))
      app.note('caches', { at: Date.now(), triggerId: (await app.emit(another(signal, 3), own)).id })
    },
  },

  tokens: {
    share: 1,
    workflow: {
      steps: [
        work('ask', { config: { tokenFor: 'approval' } }),
        { type: 'wait', name: 'approval' },
        nap(500),
      ],
    },
    async play(app, _, signal, own) {
      const runId = await app.runOf(await app.emit(signal, own), own)
      const { result } = await until(app, async () =>
        (await app.engine.getRunSteps(runId)).find(({ name, completedAt }) => name === 'ask' && completedAt),
      )
      // If the step has failed, the checker judges that.
      if (!result?.token) return runId
      const answer = (by: number) =>
        app.attempt(() => app.engine.resolveToken(result.token, { n: signal.payload.n, by }))
      app.note('tokens', { runId, accepted: await Promise.all([0, 1].map(answer)) })
      return runId
    },
  },

  throttles: {
    share: 1,
    workflow: { throttle: { ...THROTTLE, key: GROUP }, steps: [work('only')] },
    play: (app, dice, signal, own) =>
      Promise.all(dice.some(3, 4, (n) => app.emit(another(signal, n, { tenantId: 'acme' }), own))),
  },

  debounces: {
    share: 1,
    workflow: { debounce: { windowMs: DEBOUNCE_MS, key: '{{ trigger.resourceId }}' }, steps: [work('only')] },
    async play(app, dice, signal, own) {
      const burst = []
      for (const [n, pauseMs] of [0, 0, dice.pick([0, DEBOUNCE_MS - 50, DEBOUNCE_MS + 100])].entries()) {
        await sleep(pauseMs)
        const { id } = await app.emit(another(signal, n), own)
        burst.push({ id, acknowledgedAt: Date.now() })
      }
      app.note('debounces', burst)
    },
  },

  breakers: {
    share: 1,
    workflow: {
      steps: [
        work('fragile', {
          handler: 'fragile',
          config: { conduct: 'flaky', failures: 3 },
          retryPolicy: { maxAttempts: 4, backoffMs: 1 },
        }),
      ],
    },
    play: (app, _, signal, own) => app.emit(signal, own),
  },

  replays: {
    share: 1,
    workflow: {
      steps: [work('write', { handler: 'write' }), work('once', { handler: 'once' }), work('last')],
    },
    async play(app, dice, signal, own) {
      const { id } = await app.emit(signal, own)
      await sleep(dice.pick([0, 500]))
      // A replay has no idempotency key, so each call whose answer is lost may have made a run.
      let calls = 0
      const runs = await app.insist(() => calls++ >= 0 && app.engine.replay(id))
      app.note('replays', { triggerId: id, calls, runIds: runs.map((run) => run.id) })
    },
  },

  queues: {
    share: 1,
    workflow: {
      steps: [work('first'), ...['a', 'b', 'c'].map((name) => work(name, { queue: 'side' })), work('last')],
    },
    play: (app, _, signal, own) => app.emit(signal, own),
  },

  'unique-keys': {
    share: 1,
    workflow: { steps: [work('first'), nap(100), work('last')] },
    play(app, dice, signal) {
      const starts = dice.some(3, 5, (n) => ({
        afterMs: dice.pick([0, 0, 50, 500]),
        onDuplicate: dice.pick(['keep', 'replace']),
        input: another(signal, n),
      }))
      return Promise.all(
        starts.map(async ({ afterMs, onDuplicate, input }) => {
          await sleep(afterMs)
          await app.startUnique('unique-keys', input, onDuplicate)
        }),
      )
    },
  },

  expiry: {
    isNew: true,
    share: 2,
    play(app, dice, signal) {
      const expiresAt = Date.now() + dice.pick([20, 100, 400, 1500])
      app.ledger.expiries.set(signal.payload.n, expiresAt)
      return seeThrough(app, dice, ofAnyKind(app, dice, signal), {
        options: { expiresAt: new Date(expiresAt) },
      })
    },
  },

  erasures: {
    isNew: true,
    share: 2,
    play: (app, dice, signal) =>
      playErasure(app, dice, signal, (marked, n) => ofAnyKind(app, dice, another(marked, n))),
  },

  schedules: {
    share: 1,
    workflow: { steps: [work('tick')] },
    async play(app, dice, { tenantId, resourceId: key, payload }) {
      const { engine } = app
      const [startAt, endAt] = [500, 3 * TICK_MS].map((ms) => new Date(Date.now() + ms))
      const timing = dice.pick([{ everyMs: TICK_MS }, { cronExpression: '* * * * * *' }])
      const schedule = {
        tenantId,
        key,
        resourceId: key,
        workflow: 'schedules',
        payload,
        startAt,
        endAt,
        ...timing,
      }
      const save = () => app.insist(() => engine.upsertSchedule({ ...schedule, cronCatchUp: 'all' }))
      await save()
      app.note('schedules', { key, from: Math.max(Date.now(), +startAt), startAt: +startAt, endAt: +endAt })
      await sleep(dice.between(0, 3 * TICK_MS))
      await save()
      await until(app, async () => !(await engine.getSchedule({ tenantId, key })).nextTickAt)
    },
  },
}
