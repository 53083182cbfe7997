import { defineTrigger, defineWorkflow } from 'millrace'
import { expect, it } from 'vitest'
import { z } from 'zod'
import { ended, fail, refused, runsOf, sandbox, statuses, untilStep } from '../support/index.js'

const ordered = defineTrigger('order.placed', {
  source: 'shop',
  payloadSchema: z.object({ lines: z.array(z.number()) }),
})
const order = (...lines) => ordered.signal({ tenantId: 'acme', payload: { lines } })

async function deployed(workflows, options = {}) {
  const engine = await (await sandbox()).engine(options)
  for (const workflow of workflows) await engine.deploy(workflow)
  await engine.start()
  return engine
}

async function runOf(engine, signal) {
  const [run] = await runsOf(engine, (await engine.emit(signal)).id)
  return run
}

it('hands each result to later steps as storage gives it back', async () => {
  const workflow = defineWorkflow('w', ordered, { config: { region: 'eu' } })
    .action('account', async (ctx) => ({ at: new Date(0), success: false, region: ctx.config.region }))
    .delay('settle', '1ms')
    .action('nothing', () => {})
    .action('zero', () => 0)
    .action('seen', (ctx) => ({ year: ctx.context.account.at.slice(0, 4), by: ctx.services.name }))
  const run = await runOf(await deployed([workflow], { services: { name: 'crm' } }), order())
  expect(run.status).toBe('completed')
  expect(run.context).toEqual({
    account: { at: '1970-01-01T00:00:00.000Z', success: false, region: 'eu' },
    zero: 0,
    seen: { year: '1970', by: 'crm' },
  })
})

it('runs every type of step, and fills the context as the types say', async () => {
  const paid = defineTrigger('order.paid', { source: 'billing' })
  const child = defineWorkflow('child', undefined, { output: '{{ context.echo }}' }).action(
    'echo',
    (ctx) => ctx.trigger.payload,
  )
  const workflow = defineWorkflow('w', ordered)
    .condition('never', () => false, { onFalse: 'skip' })
    .action('skipped', () => 'no')
    .parallel(
      'both',
      [(branch) => branch.action('left', () => 1), (branch) => branch.action('right', fail)],
      { join: 'settled' },
    )
    .switch('route', (cases) =>
      cases
        .case('context.left > 1', (steps) => steps.action('big', () => 'big'))
        .default((steps) => steps.action('small', () => 'small')),
    )
    .foreach('lines', 'trigger.payload.lines', (each) =>
      each.action('double', (ctx) => ctx.item * 2, { when: 'index > 0' }).action('note', () => {}),
    )
    .loop('poll', (pass) => pass.action('pass', (ctx) => ctx.index), { until: 'context.pass == 2' })
    .graph('build', (graph) =>
      graph
        .action('a', () => 1)
        .after('a')
        .action('b', (ctx) => ctx.context.a + 1),
    )
    .machine('review', (machine) =>
      machine
        .state('open', { steps: (steps) => steps.action('vote', () => true), next: [{ to: 'done' }] })
        .state('done'),
    )
    .action('rescued', () => fail('down'), {
      fallback: (steps) => steps.action('plan b', (ctx) => ctx.context.rescued.error.code),
    })
    .action('tolerated', () => fail('down'), { onError: 'continue' })
    .wait('payment', { signal: paid })
    .workflow('ship', child, { input: { n: '{{ context.b }}' } })
  const engine = await deployed([child, workflow])
  const [{ id }] = await engine.getRunsByTrigger((await engine.emit(order(1, 2))).id)
  await untilStep(engine, id, 'payment', 'scheduled')
  const payment = await engine.emit(paid.signal({ tenantId: 'acme', payload: { cents: 5 } }))

  expect((await ended(engine, id)).context).toEqual({
    left: 1,
    both: { statuses: ['completed', 'failed'] },
    small: 'small',
    lines: { results: [null, 4] },
    pass: 2,
    poll: { iterations: 3 },
    a: 1,
    b: 2,
    vote: true,
    review: { state: 'done' },
    'plan b': 'HANDLER_FAILED',
    rescued: 'HANDLER_FAILED',
    tolerated: { error: { code: 'HANDLER_FAILED', message: 'down' } },
    payment: { payload: { cents: 5 }, triggerId: payment.id },
    ship: { runId: expect.stringMatching(/^run_/), output: { n: 2 } },
  })
})

it('undoes a step with its inline compensation, and then runs finally', async () => {
  const calls = []
  const workflow = defineWorkflow('w', ordered)
    .action('charge', () => ({ id: 'ch_1' }), {
      compensate: (ctx) => BigInt(calls.push(`refund ${ctx.input.id}`)),
    })
    .action('ship', () => fail('no stock'))
    .finally((steps) => steps.action('tidy', () => void calls.push('tidy')))
  const run = await runOf(await deployed([workflow]), order())
  expect(run).toMatchObject({ status: 'failed', error: { code: 'HANDLER_FAILED', stepName: 'ship' } })
  expect(calls).toEqual(['refund ch_1', 'tidy'])
})

it("applies the trigger's schema and the action's options", async () => {
  const first = defineWorkflow('first', ordered).action('mail', () => 'sent', { replaySafe: false })
  const second = defineWorkflow('second', ordered, { filter: 'false' }).action('mail', fail)
  const engine = await deployed([first, second])
  await refused('INVALID_SIGNAL', engine.emit(order('text')))

  const [replay] = await engine.replay((await runOf(engine, order())).triggerId)
  await ended(engine, replay.id)
  expect(await statuses(engine, replay.id)).toEqual({ mail: 'skipped' })
})

it('registers nothing when a deploy is refused', async () => {
  const engine = await deployed([])
  const base = defineWorkflow('w', ordered).action('a', () => 1)
  await refused('INVALID_DEFINITION', engine.deploy(base.delay('b', 'soon')))
  await engine.deploy(base)
  expect((await runOf(engine, order())).context).toEqual({ a: 1 })
})
