import { defineFunction, type WorkflowStep } from 'millrace'
import type { Figures, Scenario, Site } from '../bench.js'
import { actions, Counter, define, produce, rig, signal, timed, until } from '../rig.js'

const SHAPES = {
  foreach: (): WorkflowStep[] => [
    { type: 'action', name: 'list' },
    { type: 'foreach', name: 'each', items: 'context.list.items', steps: actions(1, 'item') },
  ],
  loop: (size: number): WorkflowStep[] => [
    {
      type: 'loop',
      name: 'again',
      until: `context.iterate.count == ${size}`,
      maxIterations: size,
      steps: [{ type: 'action', name: 'iterate' }],
    },
  ],
  sequence: (size: number): WorkflowStep[] => actions(size),
}

/** One run of `size` items, iterations or steps, after a smaller one as a warm-up. */
export async function oneRun(
  site: Site,
  { shape, size }: { shape: keyof typeof SHAPES; size: number },
): Promise<Figures> {
  const { engine } = await rig(site)
  const steps = new Counter()
  engine.registerAction('work', steps.add)
  engine.registerAction('list', ({ trigger }) => ({
    success: true,
    data: { items: Array.from({ length: trigger.payload.size as number }, (_, id) => ({ id })) },
  }))
  engine.registerAction('item', ({ item }) => {
    steps.add()
    return { success: true, data: item }
  })
  let iterations = 0
  engine.registerAction('iterate', () => {
    steps.add()
    return { success: true, data: { count: ++iterations, text: 'a'.repeat(1000) } }
  })
  await engine.start()
  const run = async (count: number): Promise<number> => {
    await define(engine, shape, SHAPES[shape](count))
    const before = steps.count
    iterations = 0
    return timed(async () => {
      const { id } = await engine.startRun(shape, { tenantId: 'acme', payload: { size: count } })
      const { status } = await engine.waitForRun(id)
      if (status !== 'completed' || steps.count !== before + count)
        throw new Error(`${status} after ${steps.count - before} steps`)
    })
  }
  await run(shape === 'foreach' ? 2000 : 200)
  return { ms: await run(size) }
}

/** One run of a function with `size` steps, after a warm-up. With `sleeps`, it is set aside for 1 ms after each. */
export async function oneFunction(
  site: Site,
  { size, sleeps }: { size: number; sleeps: boolean },
): Promise<Figures> {
  const { engine } = await rig(site)
  const count = defineFunction<{ size: number }>('count', undefined, async ({ trigger, step }) => {
    let total = 0
    while (total < trigger.payload.size) {
      total = await step.run('add', () => total + 1)
      if (sleeps) await step.sleep('rest', 1)
    }
    return total
  })
  await engine.deploy(count)
  await engine.start()
  const run = (steps: number): Promise<number> =>
    timed(async () => {
      const total = await engine.getResult(
        await engine.startRun(count, { tenantId: 'acme', payload: { size: steps } }),
      )
      if (total !== steps) throw new Error(`It counted ${total} of ${steps} steps`)
    })
  await run(200)
  return { ms: await run(size) }
}

/** Runs of five parallel branches. */
export async function branches(site: Site, { runs }: { runs: number }): Promise<Figures> {
  const { engine, completed } = await rig(site)
  const steps = new Counter()
  engine.registerAction('work', steps.add)
  await define(engine, 'fan', [{ type: 'parallel', name: 'all', branches: actions().map((step) => [step]) }])
  await engine.start()
  const ms = await timed(async () => {
    await Promise.all([steps.more(runs * 5), produce(runs, 64, () => engine.emit(signal('fan')))])
    await until(async () => (await completed()) === runs)
  })
  return { ms, stepsPerSecond: (steps.count / ms) * 1000 }
}

export default {
  about: 'wide and long runs',
  async run(bench) {
    const results = await bench.compare(
      {
        'foreach of 1,000': ['oneRun', { shape: 'foreach', size: bench.size(1000) }],
        'foreach of 10,000': ['oneRun', { shape: 'foreach', size: bench.size(10_000) }],
        'loop of 300': ['oneRun', { shape: 'loop', size: bench.size(300) }],
        'loop of 3,000': ['oneRun', { shape: 'loop', size: bench.size(3000) }],
        'sequence of 100': ['oneRun', { shape: 'sequence', size: bench.size(100) }],
        'sequence of 1,000': ['oneRun', { shape: 'sequence', size: bench.size(1000) }],
        'function of 500 steps': ['oneFunction', { size: bench.size(500), sleeps: false }],
        'function of 5,000 steps': ['oneFunction', { size: bench.size(5000), sleeps: false }],
        'function of 100 sleeps': ['oneFunction', { size: bench.size(100), sleeps: true }],
        'function of 1,000 sleeps': ['oneFunction', { size: bench.size(1000), sleeps: true }],
        '2,000 runs of 5 branches': ['branches', { runs: bench.size(2000) }],
      },
      { ms: 'ms', stepsPerSecond: 'steps/s', peakMb: 'peak MB' },
    )
    const ms = (name: keyof typeof results): number => results[name].median('ms')
    const tenfold = (what: string, few: keyof typeof results, many: keyof typeof results): void =>
      bench.target(`time for ten times the ${what}`, ms(many) / ms(few), '<=', 13, '×')
    tenfold('items', 'foreach of 1,000', 'foreach of 10,000')
    tenfold('iterations', 'loop of 300', 'loop of 3,000')
    tenfold('steps', 'sequence of 100', 'sequence of 1,000')
    tenfold("function's steps", 'function of 500 steps', 'function of 5,000 steps')
    tenfold("function's sleeps", 'function of 100 sleeps', 'function of 1,000 sleeps')
  },
} satisfies Scenario
