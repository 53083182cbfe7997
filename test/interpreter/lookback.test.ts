import { defineJob, defineWorkflow, validateWorkflow } from 'millrace'
import { createTestEngine } from 'millrace/testing'
import { expect, onTestFinished, test } from 'vitest'
import { databaseUrl, pathsOf, signal, workflow } from '../support/index.js'

const tenantId = 'acme'

async function kit() {
  const { close, ...rest } = await createTestEngine({ db: databaseUrl })
  onTestFinished(close)
  const emit = (type, resourceId) => rest.engine.emit(signal({ type, resourceId }))
  const start = async (built, resourceId?, payload?) => {
    await rest.engine.deploy(built)
    const { id } = await rest.engine.startRun(built, { tenantId, resourceId, payload })
    await rest.drain()
    return rest.engine.getRun(id)
  }
  return { ...rest, emit, start }
}

test("a wait with lookbackMs takes a signal from that long before its run's own, and none from earlier", async () => {
  const { engine, clock, drain, emit, start } = await kit()
  const paid = { signal: 'paid', resourceId: '{{ trigger.resourceId }}' }
  const looking = defineWorkflow('looking').wait('paid', { ...paid, lookbackMs: '5m' })
  await emit('other', 'ancient')
  await clock.advance('1h')
  await emit('paid', 'old')
  await clock.advance(1)
  const edge = await emit('paid', 'edge')
  await engine.emit(signal({ type: 'paid', resourceId: 'foreign', tenantId: 'globex' }))
  await clock.advance('5m')
  expect((await start(looking, 'edge')).context.paid.triggerId).toBe(edge.id)
  const ofAny = defineWorkflow('any').wait('paid', { signal: 'paid', lookbackMs: '5m' })
  expect((await start(ofAny)).context.paid.triggerId).toBe(edge.id)
  const plain = defineWorkflow('plain').wait('paid', paid)
  const open = [await start(looking, 'old'), await start(looking, 'foreign'), await start(plain, 'edge')]
  expect(open.map(({ status }) => status)).toEqual(['waiting', 'waiting', 'waiting'])
  const later = await emit('paid', 'old')
  await drain()
  expect((await engine.getRun(open[0].id)).context.paid.triggerId).toBe(later.id)

  await engine.deploy(defineWorkflow('echo', 'ping').wait('again', { signal: 'ping', lookbackMs: '5m' }))
  const ping = await emit('ping', 'own')
  await drain()
  expect(await engine.getRunsByTrigger(ping.id)).toMatchObject([{ status: 'waiting' }])

  const early = await emit('refunded', 'kept')
  await clock.advance('1m')
  const slow = await start(
    defineWorkflow('slow').delay('rest', '2d').wait('w', { signal: 'refunded', lookbackMs: '5m' }),
  )
  await clock.advance('1d')
  await engine.prune({ olderThanMs: '1h' })
  await clock.advance('1d')
  expect((await engine.getRun(slow.id)).context.w.triggerId).toBe(early.id)
})

test('a cancelOn rule with lookbackMs cancels a run before its first handler', async () => {
  const { clock, emit, start } = await kit()
  const calls = []
  const cancelOn = [{ signal: 'paid', resourceId: '{{ trigger.resourceId }}', lookbackMs: '5m' }]
  const chase = defineJob('chase', (_, ctx) => calls.push(ctx.trigger.resourceId), { workflow: { cancelOn } })
  await emit('paid', 'old')
  await clock.advance('2m')
  await emit('paid', 'recent')
  await clock.advance('4m')
  expect([(await start(chase, 'recent')).status, (await start(chase, 'old')).status]).toEqual([
    'canceled',
    'completed',
  ])
  expect(calls).toEqual(['old'])
})

test('a wait times out at its timeoutAt, and takes what came by then', async () => {
  const { engine, clock, emit, start } = await kit()
  const due = new Date(+clock.now() + 3_600_000)
  const built = defineWorkflow('due').wait('paid', {
    signal: 'paid',
    resourceId: '{{ trigger.resourceId }}',
    timeoutAt: '{{ trigger.payload.due }}',
    onTimeout: 'continue',
  })
  const runs = [
    await start(built, 'unpaid', { due }),
    await start(built, 'paid', { due }),
    await start(defineWorkflow('fixed').wait('approval', { timeoutAt: due })),
  ]
  expect((await start(built, 'past', { due: new Date(0) })).context.paid).toEqual({ timedOut: true })
  expect((await start(built, 'bad', { due: 'soon' })).error).toMatchObject({
    code: 'EXPRESSION_FAILED',
    message: expect.stringContaining('timeoutAt'),
  })
  await clock.advance(3_599_999)
  const paid = await emit('paid', 'paid')
  expect((await engine.getRun(runs[0].id)).status).toBe('waiting')
  await clock.advance(1)
  expect(await Promise.all(runs.map(({ id }) => engine.getRun(id)))).toMatchObject([
    { context: { paid: { timedOut: true } } },
    { context: { paid: { triggerId: paid.id } } },
    { error: { code: 'WAIT_TIMEOUT' } },
  ])
})

test('a bad lookbackMs or timeoutAt is refused with its path', () => {
  const faults = (wait, fields = {}) =>
    pathsOf(validateWorkflow(workflow([{ type: 'wait', name: 'w', ...wait }], fields)))
  expect(faults({ lookbackMs: '5m' })).toEqual(['steps[0].lookbackMs'])
  expect(
    faults({ signal: 's', lookbackMs: -1 }, { cancelOn: [{ signal: 's', lookbackMs: 'soon' }] }),
  ).toEqual(['cancelOn[0].lookbackMs', 'steps[0].lookbackMs'])
  for (const wait of [
    { timeoutAt: 'friday' },
    { timeoutAt: '{{ nope }}' },
    { timeoutAt: '2030-01-01', timeoutMs: 1 },
  ])
    expect(faults(wait)).toEqual(['steps[0].timeoutAt'])
})
