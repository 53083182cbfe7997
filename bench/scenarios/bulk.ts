import { setTimeout as sleep } from 'node:timers/promises'
import type { WorkflowStep } from 'millrace'
import { apart, type Figures, type Scenario, type Site } from '../bench.js'
import {
  actions,
  Counter,
  define,
  fill,
  fillWithEnded,
  produce,
  rig,
  STEPS_PER_RUN,
  signal,
  timed,
  until,
} from '../rig.js'

interface Size {
  count: number
}

interface Deletion extends Size {
  method: 'prune' | 'erase'
}

const PRODUCERS = 64
const QUIET_MS = 5000

export async function replaying(site: Site, { count }: Size): Promise<Figures> {
  const { engine } = await rig(site)
  let runs = 0
  const ms = await timed(
    async () => ({ runs } = await engine.replayMany({ tenantId: 'old', type: 'standard' })),
  )
  if (runs !== count) throw new Error(`${runs} runs were made for ${count} signals`)
  return { perSecond: (count / ms) * 1000 }
}

export async function deleting(site: Site, { count, method }: Deletion): Promise<Figures> {
  const { engine } = await rig(site)
  const from = Date.now()
  const { runs, signals } = await (method === 'prune'
    ? engine.prune({ olderThanMs: 0, tenantId: 'old' })
    : engine.erase({ tenantId: 'old', all: true }))
  if (runs < count || signals !== runs)
    throw new Error(`${runs} runs and ${signals} signals were deleted, of ${count}`)
  const to = Date.now()
  return { perSecond: (runs / (to - from)) * 1000, from, to }
}

export async function upgrading(site: Site, { count }: Size): Promise<Figures> {
  const { engine } = await rig(site)
  let upgraded = 0
  const ms = await timed(async () => ({ upgraded } = await engine.upgradeRuns({ workflow: 'standard' })))
  if (upgraded !== count) throw new Error(`${upgraded} runs were upgraded, of ${count}`)
  return { perSecond: (count / ms) * 1000 }
}

/** The runs sleep, and the new version has a step before their place, so each needs a list of its own stored. */
export async function upgrade(site: Site, size: Size): Promise<Figures> {
  const { engine } = await rig(site)
  const check = (name: string): WorkflowStep => ({ type: 'condition', name, expression: 'true' })
  const nap: WorkflowStep = { type: 'delay', name: 'nap', delayMs: '30d' }
  await define(engine, 'standard', [check('first'), nap, ...actions(2)])
  await fill(engine, size.count, (n) => signal('standard', 'old', { payload: { n } }))
  await define(engine, 'standard', [check('first'), check('added'), nap, ...actions()])
  if ((await engine.getStats()).runs.waiting !== size.count) throw new Error('Not every run is asleep')
  return apart(site, 'upgrading', size)
}

export async function replay(site: Site, size: Size): Promise<Figures> {
  const { engine } = await rig(site)
  await fill(engine, size.count, (n) => signal('standard', 'old', { payload: { n } }))
  await define(engine, 'standard', actions())
  return apart(site, 'replaying', size)
}

/** With `live`, the standard workload runs all the while, and is measured before, during and after the deletion. */
export async function deletion(
  site: Site,
  { count, method, live }: Deletion & { live: boolean },
): Promise<Figures> {
  const own = await rig(site)
  const { engine } = own
  const steps = new Counter()
  engine.registerAction('work', steps.add)
  await define(engine, 'standard', actions())
  await engine.start()
  await fillWithEnded(own, count, 'old')
  if (!live) return apart(site, 'deleting', { count, method })

  // The producers stay a bounded way ahead of the worker.
  let sent = steps.count
  void produce(Number.POSITIVE_INFINITY, PRODUCERS, async () => {
    await until(() => sent - steps.count < 500 * STEPS_PER_RUN, 20)
    sent += STEPS_PER_RUN
    await engine.emit(signal('standard'))
  })
  const samples: [at: number, steps: number][] = []
  setInterval(() => samples.push([Date.now(), steps.count]), 20)
  const rate = (from: number, to: number): number => {
    const [first, last] = [samples.findLast(([at]) => at <= from), samples.findLast(([at]) => at <= to)]
    return first && last ? ((last[1] - first[1]) / (last[0] - first[0])) * 1000 : Number.NaN
  }
  const quietRate = async (): Promise<number> => {
    const from = Date.now()
    await sleep(QUIET_MS)
    return rate(from, Date.now())
  }
  await sleep(QUIET_MS)
  const before = await quietRate()
  const { from = 0, to = 0, ...figures } = await apart(site, 'deleting', { count, method })
  const without = (before + (await quietRate())) / 2
  return { ...figures, without, during: rate(from, to), share: rate(from, to) / without }
}

export default {
  about:
    'replayMany of 100,000 signals, upgradeRuns of 100,000 runs, and prune and erase of 100,000 runs of five steps, alone and beside live traffic',
  async run(bench) {
    const count = bench.size(100_000)
    const results = await bench.compare(
      {
        replayMany: ['replay', { count }],
        upgradeRuns: ['upgrade', { count }],
        prune: ['deletion', { count, method: 'prune', live: false }],
        'prune beside traffic': ['deletion', { count, method: 'prune', live: true }],
        erase: ['deletion', { count, method: 'erase', live: false }],
        'erase beside traffic': ['deletion', { count, method: 'erase', live: true }],
      },
      {
        perSecond: 'runs/s',
        peakMb: 'peak MB',
        without: 'live steps/s without',
        during: 'live steps/s during',
      },
      1,
    )
    bench.target('peak memory, replayMany', results.replayMany.max('peakMb'), '<=', 200, ' MB')
    bench.target('peak memory, upgradeRuns', results.upgradeRuns.max('peakMb'), '<=', 300, ' MB')
    for (const [method, mostMb] of [
      ['prune', 200],
      ['erase', 300],
    ] as const) {
      const beside = results[`${method} beside traffic`]
      const peakMb = Math.max(results[method].max('peakMb'), beside.max('peakMb'))
      bench.target(`peak memory, ${method}`, peakMb, '<=', mostMb, ' MB')
      bench.target(`live throughput during ${method}`, beside.median('share'), '>=', 0.5, '×')
    }
  },
} satisfies Scenario
