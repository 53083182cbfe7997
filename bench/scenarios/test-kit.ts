import type { WorkflowInput } from 'millrace'
import { createTestEngine } from 'millrace/testing'
import type { Figures, Scenario, Site } from '../bench.js'
import { actions, Counter, signal, timed } from '../rig.js'

interface Month {
  workflow: Pick<WorkflowInput, 'steps' | 'cronExpression'>
  calls: number
}

export async function month(site: Site, { workflow, calls }: Month): Promise<Figures> {
  const began = performance.now()
  const { engine, clock, close } = await createTestEngine({ db: site.db })
  const setUpMs = performance.now() - began
  const counter = new Counter()
  engine.registerAction('work', counter.add)
  const testMs = await timed(async () => {
    await engine.createWorkflow({ tenantId: 'acme', name: 'month', triggerType: 'month', ...workflow })
    if (!workflow.cronExpression) await engine.emit(signal('month'))
    await clock.advance('30d')
  })
  if (counter.count !== calls) throw new Error(`${counter.count} handlers ran, of ${calls}`)
  return { setUpMs, testMs, closeMs: await timed(close) }
}

export default {
  about: '30 days under the clock of a test engine',
  async run(bench) {
    const timers = bench.size(300)
    const after = (delayMs: string): Month['workflow']['steps'] => [
      { type: 'delay', name: 'pause', delayMs },
      ...actions(1),
    ]
    const polling = {
      type: 'loop',
      name: 'poll',
      while: `index < ${timers}`,
      maxIterations: timers,
      steps: after('1h'),
    }
    const results = await bench.compare(
      {
        'one wait': ['month', { workflow: { steps: after('30d') }, calls: 1 }],
        'daily ticks': ['month', { workflow: { steps: actions(1), cronExpression: '@daily' }, calls: 30 }],
        'timers in a row': ['month', { workflow: { steps: [polling] }, calls: timers }],
      },
      { setUpMs: 'set-up ms', testMs: 'test ms', closeMs: 'close ms' },
      3,
    )
    bench.target('a wait of 30 days, after set-up', results['one wait'].median('testMs'), '<=', 1000, ' ms')
  },
} satisfies Scenario
