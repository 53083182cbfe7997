import { context, createTraceState, metrics, propagation, ROOT_CONTEXT, trace } from '@opentelemetry/api'
import { MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics'
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node'
import { defineFunction } from 'millrace'
import { pino } from 'pino'
import { afterEach, describe, expect, it } from 'vitest'
import {
  action,
  attempts,
  begin,
  delay,
  ended,
  fail,
  finish,
  record,
  runsOf,
  sandbox,
  signal,
  until,
  untilRun,
  workflow,
} from '../support/index.js'

afterEach(() => {
  for (const api of [trace, context, propagation, metrics]) api.disable()
})

function traceHere() {
  const exporter = new InMemorySpanExporter()
  new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] }).register()
  return () => exporter.getFinishedSpans()
}

/** Without the labels of the installation, which every metric has. */
const ownLabels = (attributes) =>
  Object.entries(attributes).flatMap(([name, value]) =>
    name.startsWith('millrace.installation.') ? [] : value,
  )

/** Gives a function that collects, as `name label label` → value, or the count of a histogram. */
function measureHere() {
  const reader = new (class extends MetricReader {
    async onShutdown() {}
    async onForceFlush() {}
  })()
  metrics.setGlobalMeterProvider(new MeterProvider({ readers: [reader] }))
  return async () => {
    const { resourceMetrics, errors } = await reader.collect()
    expect(errors).toEqual([])
    return Object.fromEntries(
      resourceMetrics.scopeMetrics
        .flatMap((scope) => scope.metrics)
        .flatMap(({ descriptor, dataPoints }) =>
          dataPoints.map(({ attributes, value }) => [
            [descriptor.name, ...ownLabels(attributes)].join(' '),
            value.count ?? value,
          ]),
        ),
    )
  }
}

const REQUEST = {
  traceId: 'ab'.repeat(16),
  spanId: 'cd'.repeat(8),
  traceFlags: 1,
  traceState: createTraceState('a=b'),
}
const within = (span, work) => context.with(trace.setSpanContext(ROOT_CONTEXT, span), work)

describe('traces', { timeout: 90_000 }, () => {
  it('lead from an emit through every attempt, child and further signal in another process', async () => {
    const here = traceHere()
    const box = await sandbox()
    const engine = await box.engine()
    const worker = box.spawn(new URL('programs/traced-worker.js', import.meta.url))
    await until(async () => (await engine.getStats()).workers.length > 0, 60_000)
    await engine.createWorkflow(
      workflow([action('in child', { handler: 'work' })], { key: 'inner', triggerType: undefined }),
    )
    await engine.createWorkflow(
      workflow([action('after signal', { handler: 'work' })], {
        triggerType: 'charged',
        debounce: { windowMs: 1 },
      }),
    )
    await engine.createWorkflow(
      workflow([
        action('charge', attempts(2)),
        delay('pause', 1),
        { type: 'workflow', name: 'call', workflow: 'inner' },
      ]),
    )
    const { id } = await within(REQUEST, () => engine.emit(signal({ payload: { card: 'secret' } })))
    const [run] = await runsOf(engine, id)
    await worker.printed('step in child')
    await worker.printed('step after signal')

    const [emit] = here()
    expect([here().length, emit.name, emit.parentSpanContext.spanId]).toEqual([
      1,
      'emit order.placed',
      REQUEST.spanId,
    ])
    const spans = worker
      .stdout()
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
    const names = new Map([
      [emit.spanContext().spanId, emit.name],
      ...spans.map((span) => [span.spanId, span.name]),
    ])
    expect(spans.map((span) => `${names.get(span.parent)} > ${span.name}`).sort()).toEqual([
      'emit charged > step after signal',
      'emit order.placed > step charge',
      'emit order.placed > step charge',
      'emit order.placed > step in child',
      'step charge > emit charged',
      'step charge > provider call',
      'step charge > provider call',
    ])
    for (const span of spans) expect(span).toMatchObject({ traceId: REQUEST.traceId, state: 'a=b' })
    const ids = {
      'millrace.run.id': run.id,
      'millrace.tenant.id': 'acme',
      'millrace.step.id': (await engine.getRunSteps(run.id))[0].id,
    }
    expect(spans.filter(({ name }) => name === 'step charge')).toMatchObject([
      {
        status: { code: 2, message: 'declined' },
        attributes: { ...ids, 'millrace.step.attempt': 1, 'error.type': 'HANDLER_FAILED' },
      },
      {
        status: { code: 0 },
        attributes: { ...ids, 'millrace.step.attempt': 2, 'millrace.outcome': 'succeeded' },
      },
    ])
    expect(worker.stdout() + JSON.stringify(emit.attributes)).not.toContain('secret')
  })

  it("have a span for each of a function's attempts, and none for a step that is only replayed", async () => {
    const here = traceHere()
    const engine = await (await sandbox()).engine()
    await engine.deploy(
      defineFunction('traced', 'order.placed', async ({ step }) => {
        await step.run('before', () => trace.getTracer('app').startSpan('provider call').end())
        await step.sleep('nap', 1)
        await step.run('after', () => 1)
      }),
    )
    await engine.start()
    await runsOf(engine, (await within(REQUEST, () => engine.emit(signal()))).id)
    const names = new Map(here().map((span) => [span.spanContext().spanId, span.name]))
    expect(
      here()
        .map((span) => `${names.get(span.parentSpanContext?.spanId)} > ${span.name}`)
        .sort(),
    ).toEqual([
      'emit order.placed > step after',
      'emit order.placed > step before',
      'step before > provider call',
      'undefined > emit order.placed',
    ])
  })

  it('stay apart for signals that share a batch, follow their sampling, and begin anew for a replay', async () => {
    const here = traceHere()
    const engine = await (await sandbox()).engine()
    record(engine, 'work')
    await engine.createWorkflow(workflow([action('work'), action('again', { handler: 'work' })]))
    await engine.start()
    const requests = ['1', '2', '3', '4'].map((digit) => ({
      ...REQUEST,
      traceId: digit.repeat(32),
      traceFlags: digit === '4' ? 0 : 1,
    }))
    const sent = await Promise.all(requests.map((request) => within(request, () => engine.emit(signal()))))
    await within(REQUEST, () => engine.replay(sent[0].id))
    for (const { id } of sent) await runsOf(engine, id)
    const namesIn = (traceId) =>
      here()
        .filter((span) => span.spanContext().traceId === traceId)
        .map(({ name }) => name)
        .sort()
    const whole = ['emit order.placed', 'step again', 'step work']
    expect(requests.map(({ traceId }) => namesIn(traceId))).toEqual([whole, whole, whole, []])
    const replay = here().find(({ name }) => name === 'replay order.placed')
    expect(replay.parentSpanContext).toBeUndefined()
    expect(namesIn(replay.spanContext().traceId)).toHaveLength(3)
  })

  it('store nothing until an SDK is registered', async () => {
    const box = await sandbox()
    const engine = await box.engine()
    record(engine, 'work')
    await finish(engine, [action('work')])
    traceHere()
    await finish(engine, [action('work')])
    const { rows } = await box.pool.query(
      "select memory ? 'trace' as traced from millrace_workflow_runs order by id",
    )
    expect(rows).toEqual([{ traced: false }, { traced: true }])
  })
})

describe('metrics', { timeout: 90_000 }, () => {
  it('count runs, steps and retries, and gauge the queues, with no id in a label', async () => {
    const engine = await (await sandbox()).engine()
    engine.registerAction('flaky', (ctx) => (ctx.attempt < 3 ? fail() : undefined))
    await engine.start()
    const collect = measureHere()
    await finish(engine, [action('flaky', attempts(3))])
    await finish(engine, [action('flaky')])
    await engine.pauseQueue('video')
    const held = await begin(engine, [action('flaky', { queue: 'video' })])
    await begin(engine, [delay('pause', '1d')])
    const napper = (body) => engine.deploy(defineFunction('napper', undefined, body))
    await napper(({ step }) => step.wait('go'))
    const faulty = await untilRun(
      engine,
      (await engine.startRun('napper', { tenantId: 'acme' })).id,
      'waiting',
    )
    await napper(() => fail())
    await engine.resolveWait(faulty.id, 'go')
    await untilRun(engine, faulty.id, 'paused')
    await until(async () => (await collect())['millrace.queue.age video'] > 0)
    const all = await collect()
    expect(all).toMatchObject({
      'millrace.runs.ended completed': 1,
      'millrace.runs.ended failed': 1,
      'millrace.runs.failed': 1,
      'millrace.queue.runnable_age video': 0,
      'millrace.overdue': 0,
      'millrace.runs.paused_by_fault': 1,
      'millrace.run.duration completed': 1,
      'millrace.runs.live waiting': 1,
      'millrace.steps.ended action completed': 1,
      'millrace.steps.ended action failed': 1,
      'millrace.steps.retried': 2,
      'millrace.attempt.duration action:flaky default failed': 3,
      'millrace.attempt.duration action:flaky default succeeded': 1,
      'millrace.queue.depth video ready': 1,
      // The delay, and the body that its pause holds.
      'millrace.queue.depth default delayed': 2,
    })
    expect(Object.keys(all).join()).not.toMatch(/acme|run_|wfd_|stp_/)
    await engine.cancelRun(held)
    await engine.resumeQueue('video')
    expect(await collect()).toMatchObject({
      'millrace.queue.depth video ready': 0,
      'millrace.queue.age video': 0,
    })
  })

  it("count failures by a shared workflow's key, and count no dry run", async () => {
    const collect = measureHere()
    const engine = await (await sandbox()).engine()
    const failing = [{ type: 'condition', name: 'check', expression: 'trigger.payload.no' }]
    await engine.createWorkflow(workflow(failing, { tenantId: '*', key: 'shared' }))
    await engine.createWorkflow(workflow(failing, { key: 'own' }))
    await engine.replay((await engine.emit(signal())).id, { dryRun: true })
    const counted = Object.entries(await collect()).filter(([name]) => name.startsWith('millrace.runs.'))
    expect(Object.fromEntries(counted)).toEqual({
      'millrace.runs.ended failed': 2,
      'millrace.runs.failed shared': 1,
      'millrace.runs.failed': 1,
    })
  })

  it('count a step that is taken back from a dead worker', async () => {
    const collect = measureHere()
    const box = await sandbox({ leaseMs: 1000 })
    const engine = await box.engine({ logger: pino({ level: 'silent' }) })
    record(engine, 'work')
    await engine.createWorkflow(workflow(undefined, { key: 'k' }))
    const { id } = await engine.startRun('k', { tenantId: 'acme' })
    await box.spawn(new URL('programs/dying-worker.js', import.meta.url)).exited
    await engine.start()
    await ended(engine, id)
    expect((await collect())['millrace.steps.recovered']).toBe(1)
  })
})

describe('log lines', () => {
  it('carry the ids of the tenant, run and step, and no payload', async () => {
    const lines = []
    const logger = pino({ level: 'debug' }, { write: (line) => void lines.push(JSON.parse(line)) })
    const box = await sandbox()
    const engine = await box.engine({ logger, onStepComplete: () => fail() })
    engine.registerAction('work', (ctx) => fail(`Cannot charge ${ctx.trigger.payload.card}`))
    const payload = { card: 'secret' }
    await engine.createWorkflow(
      workflow(undefined, { filter: 'timestamp(trigger.payload.card) == timestamp(0)' }),
    )
    await engine.emit(signal({ payload }))
    const run = await finish(engine, [action('work')], { payload })
    await until(() => lines.length >= 4)
    const ids = { tenantId: 'acme', runId: run.id, stepRunId: (await engine.getRunSteps(run.id))[0].id }
    expect(lines).toMatchObject([
      { tenantId: 'acme', msg: expect.stringContaining('trigger.payload.card') },
      { ...ids, attempt: 1, outcome: 'failed', code: 'HANDLER_FAILED' },
      { ...ids, code: 'HANDLER_FAILED', error: { name: 'Error' } },
      { ...ids, msg: expect.stringContaining('hook') },
    ])
    await box.pool.query("alter table millrace_triggers add check (type <> 'refused')")
    logger.error({ err: await engine.emit(signal({ type: 'refused', payload })).catch((error) => error) })
    expect(JSON.stringify(lines)).not.toContain('secret')
  })
})

it('counts dropped and skipped ticks', async () => {
  const collect = measureHere()
  const box = await sandbox({ logger: pino({ level: 'silent' }) })
  const engine = await box.engine()
  await engine.createWorkflow(workflow(undefined, { key: 'off', isEnabled: false }))
  await engine.upsertSchedule({ tenantId: 'acme', key: 'hourly', workflow: 'off', everyMs: '1h' })
  await box.pool.query("update millrace_schedules set next_tick_at = now() - interval '210 minutes'")
  await engine.start()
  await expect
    .poll(collect, { timeout: 20_000 })
    .toMatchObject({ 'millrace.ticks.dropped': 3, 'millrace.ticks.skipped': 1 })
})
