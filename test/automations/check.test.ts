import fc from 'fast-check'
import { defineFunction, defineTrigger, defineWorkflow, validateWorkflow } from 'millrace'
import { expect, onTestFinished, test } from 'vitest'
import { z } from 'zod'
import { formatPath } from '../../src/base/errors.js'
import { automationIssues } from '../../src/definition/automation-rules.js'
import { readCron } from '../../src/definition/cron/pattern.js'
import { firstUnknownKey } from '../../src/definition/json-schemas.js'
import { STEP_TYPES } from '../../src/definition/step-types.js'
import { ITEM } from '../../src/expressions/reads.js'
import { action, capturedLog, fail, pathsOf, refused, workflow } from '../support/index.js'
import { cases } from '../support/seed.js'
import { automation, call, crm, echo } from './crm.js'

const paths = ({ issues }) => issues.map(({ path }) => path)

test('the catalog lists what is exposed, with its schemas as JSON Schema', async () => {
  const { engine, automations } = await crm()
  engine.registerAction('dated', () => {}, {
    inputSchema: z.object({ at: z.date() }),
    expose: { label: 'Dated' },
  })
  const { triggers, actions, conditions } = automations.catalog()
  expect(triggers.map(({ name }) => name)).toEqual(['deal.won', 'deal.paid'])
  expect(triggers[1].payloadSchema).toMatchObject({
    properties: { cents: { type: 'number' } },
    required: ['cents'],
  })
  expect(actions.map(({ name }) => name)).toEqual(['slack.post', 'echo', 'plan', 'dated'])
  expect(actions[0]).toMatchObject({
    label: 'Post to Slack',
    description: 'Sends a message.',
    inputSchema: { required: ['channel'] },
    outputSchema: { required: ['ts'] },
  })
  expect(actions[3].inputSchema.properties).toEqual({ at: {} })
  expect(conditions).toStrictEqual([{ name: 'is.large', label: 'Is large' }])

  const unlabelled = await refused('INVALID_OPTIONS', () =>
    engine.registerCondition('x', () => true, { expose: {} }),
  )
  expect(pathsOf(unlabelled)).toEqual(['expose.label'])
  await refused('INVALID_OPTIONS', () => engine.automations('*'))
})

test.each([
  ['draft-2020-12', ['steps[0].input']],
  ['draft-07', ['steps[0].input']],
  ['no draft', []],
])('a Standard Schema that writes %s is listed, and checks what it can', async (draft, reads) => {
  const { engine, automations } = await crm()
  const json = { type: 'object', properties: { id: { type: 'string' } } }
  const schema = {
    '~standard': {
      version: 1,
      vendor: 'other',
      validate: (value) =>
        value.id ? { value } : { issues: [{ message: 'is required', path: [{ key: 'id' }] }] },
      jsonSchema: { input: ({ target }) => (target === draft ? json : fail('unsupported')) },
    },
  }
  engine.registerTrigger('seen', { source: 'app', payloadSchema: schema, expose: { label: 'Seen' } })
  engine.registerAction('mark', () => {}, { inputSchema: schema, expose: { label: 'Mark' } })
  expect(automations.catalog().triggers.at(-1).payloadSchema).toEqual(reads.length > 0 ? json : {})
  const steps = [echo('a', { input: '{{ trigger.payload.di }}' }), action('mark', { input: {} })]
  expect(paths(await automations.check(automation(steps, { triggerType: 'seen' })))).toEqual([
    ...reads,
    'steps[1].input.id',
  ])
})

test('check refuses what is out of reach, too large or too frequent, and is strict', async () => {
  const { engine, automations } = await crm({ automations: { maxSteps: 3 } })
  const shared = await engine.createWorkflow(workflow(undefined, { tenantId: '*', key: 'billing' }))
  const foreign = await engine.automations('globex').publish(automation(undefined, { key: 'theirs' }))
  const own = await automations.publish(automation(undefined, { key: 'child', isEnabled: false }))
  const loop = (intervalMs) => ({
    type: 'loop',
    name: 'poll',
    until: 'true',
    intervalMs,
    steps: [echo('ask')],
  })
  for (const [definition, ...expected] of [
    [automation(undefined, { tenantId: 'acme' })],
    [automation(undefined, { tenantId: 'globex', priority: 9 }), 'priority', 'tenantId'],
    [automation(undefined, { tenantId: '*' }), 'tenantId'],
    [automation(undefined, { triggerType: 'password.reset', filter: 'trigger.payload.x' }), 'triggerType'],
    [automation(undefined, { triggerType: 'millrace.run.failed' }), 'triggerType'],
    [automation(undefined, { cancelOn: [{ signal: 'password.reset' }] }), 'cancelOn[0].signal'],
    [automation(undefined, { key: undefined }), 'key'],
    [automation([action('refund'), action('is.large')]), 'steps[0].name', 'steps[1].name'],
    [automation([call('a', 'billing'), call('b', shared.id)]), 'steps[0].workflow', 'steps[1].workflow'],
    [automation([call('a', 'theirs'), call('b', foreign.id)]), 'steps[0].workflow', 'steps[1].workflow'],
    [automation([call('a', 'child'), call('b', own.id), call('c', 'welcome')])],
    [automation([loop('1m'), echo('b')])],
    [automation([loop('59s')]), 'steps[0].intervalMs'],
    [automation([loop('1m'), echo('b'), echo('c')]), 'steps'],
    [automation(undefined, { cronExpression: '* * * * *', triggerType: undefined })],
    [automation(undefined, { cronExpression: '0,30 0 0 1 1 *' }), 'cronExpression'],
    [automation([echo('a', { input: 'trigger.payload.amount' })]), 'steps[0].input'],
    [null, ''],
    [
      automation([null, { type: 'machine', name: 'm', initial: 'a', states: { a: null } }]),
      'steps[0]',
      'steps[1].states.a',
    ],
    [automation(Array.from({ length: 1001 }, (_, n) => echo(`s${n}`))), 'steps'],
  ])
    expect(paths(await automations.check(definition)).sort(), JSON.stringify(definition)).toEqual(expected)

  expect((await automations.check(automation([call('a', 'child')]))).warnings).toEqual([
    { path: 'steps[0].workflow', message: expect.stringContaining('is disabled') },
  ])
  // A suggestion never gives away a name that is not exposed.
  const { issues } = await automations.check(automation([action('refunt'), action('slack.pots')]))
  expect(issues[0].message).not.toContain('refund')
  expect(issues[1].message).toContain('Did you mean "slack.post"?')
  const error = await refused('INVALID_DEFINITION', automations.publish(automation([action('refund')])))
  expect(pathsOf(error)).toEqual(['steps[0].name'])
  expect(await automations.get('welcome')).toBeNull()
})

test('an automation reaches no function, and cannot pose as one', async () => {
  const { engine, automations } = await crm()
  const deployed = await engine.deploy(defineFunction('dunning', undefined, async () => {}))
  const [byHand] = defineFunction('payout', undefined, async () => {}).compile().actions
  engine.registerAction(byHand.name, byHand.handler, { expose: { label: 'Pay out' } })
  const [body] = deployed.steps
  for (const [step, ...expected] of [
    [call('a', 'dunning'), 'steps[0].workflow'],
    [call('a', deployed.id), 'steps[0].workflow'],
    [echo('a', { handler: body.handler }), 'steps[0].handler'],
    [echo('a', { handler: byHand.name }), 'steps[0].handler'],
    [body, 'steps[0].handler', 'steps[0].config'],
    [{ ...body, handler: 'echo' }, 'steps[0].config'],
  ])
    expect(paths(await automations.check(automation([step], { key: 'own' })))).toEqual(expected)
  expect(automations.catalog().actions.map(({ name }) => name)).not.toContain(byHand.name)
})

test.each([
  ['0 9 * * *', 86_400_000],
  ['5,50 * * * *', 15 * 60_000],
  ['50 0,59 0,23 * * 1,2', 60_000],
  ['0 0 1,31 * *', 86_400_000],
  ['0 0 * * 1,4', 3 * 86_400_000],
  ['*/7 * * * * *', 4000],
])('the closest times of %s are %i ms apart', (expression, ms) => {
  const pattern = readCron(expression)
  expect([pattern.hasGapUnder(ms), pattern.hasGapUnder(ms + 1)]).toEqual([false, true])
})

test('a field or a type of step that nobody has opened is closed', () => {
  const reach = { tenantId: 'acme', minIntervalMs: 0, allows: () => true, names: () => [] }
  const { automation: opened } = STEP_TYPES.delay
  onTestFinished(() => void Object.assign(STEP_TYPES.delay, { automation: opened }))
  delete STEP_TYPES.delay.automation
  const definition = automation(
    [echo('a', { later: 1, cache: { later: 1 } }), { type: 'delay', name: 'b' }],
    {
      later: 1,
      throttle: { limit: 1, scope: 'global' },
    },
  )
  expect(paths({ issues: automationIssues(definition, reach) })).toEqual([
    'steps[0].later',
    'steps[0].cache.later',
    'steps[1].type',
    'later',
    'throttle.scope',
  ])
})

const nested = fc.letrec((tie) => {
  const steps = fc.array(tie('step'), { minLength: 1, maxLength: 2 })
  const step = (type, fields) =>
    fc
      .tuple(fc.record(fields), fc.option(steps, { freq: 2, nil: undefined, maxDepth: 1 }))
      .map(([own, fallback]) => ({ type, ...own, fallback }))
  const is = fc.constant
  return {
    step: fc.oneof(
      { maxDepth: 2 },
      is({ type: 'action', handler: 'echo' }),
      step('delay', { delayMs: is(1) }),
      step('parallel', { branches: fc.tuple(steps, steps) }),
      step('switch', { cases: fc.tuple(fc.record({ when: is('true'), steps })), default: steps }),
      step('foreach', { items: is('[1]'), steps }),
      step('loop', { until: is('true'), steps }),
      step('graph', { nodes: steps }),
      step('machine', { initial: is('a b'), states: fc.record({ 'a b': fc.record({ steps }) }) }),
    ),
  }
})

/** Each step of a definition with its path, found without the engine's own walk. */
function* positions(value, at = []) {
  if (typeof value !== 'object' || value === null) return
  if (value.type) yield [value, at]
  for (const [key, inner] of Array.isArray(value) ? value.entries() : Object.entries(value))
    yield* positions(inner, [...at, key])
}

test('each thing that is not exposed is refused with its path, at every position', async () => {
  const { engine, automations } = await crm({ automations: { maxSteps: 1000 } })
  const billing = await engine.createWorkflow(workflow(undefined, { key: 'billing' }))
  const forbidden = [
    ['handler', { type: 'action', handler: 'refund' }],
    ['name', { type: 'action', name: 'refund' }],
    ['handler', { type: 'condition', handler: 'is.staff' }],
    ['name', { type: 'condition', name: 'is.staff' }],
    ['compensate', { type: 'delay', delayMs: 1, compensate: 'refund' }],
    ['queue', { type: 'action', handler: 'echo', queue: 'urgent' }],
    ['signal', { type: 'wait', signal: 'password.reset' }],
    ['workflow', { type: 'workflow', workflow: 'billing' }],
    ['workflow', { type: 'workflow', workflow: billing.id }],
  ]
  const property = fc.asyncProperty(nested.step, nested.step, async (first, last) => {
    const definition = JSON.parse(JSON.stringify(automation([first], { finally: [last] })))
    const all = [...positions(definition)]
    for (const [n, [step]] of all.entries()) step.name = `step${n}`
    expect(paths(await automations.check(definition))).toEqual([])
    for (const [, at] of all) {
      for (const [field, step] of forbidden) {
        const spoiled = structuredClone(definition)
        at.slice(0, -1).reduce((outer, key) => outer[key], spoiled)[at.at(-1)] = { name: 'intruder', ...step }
        expect(paths(await automations.check(spoiled))).toEqual([formatPath([...at, field])])
      }
    }
  })
  await fc.assert(property, cases(5))
})

test('check finds reads of what does not exist, and input that the schema refuses', async () => {
  const { automations } = await crm()
  const post = (input, fields = {}) => ({
    type: 'action',
    name: 'post',
    handler: 'slack.post',
    input,
    ...fields,
  })
  const before = [post({ channel: '#a' }), { type: 'wait', name: 'paid', signal: 'deal.paid' }]
  const found = async (steps, fields) =>
    (await automations.check(automation(steps, fields))).issues.map(
      ({ path, message }) => `${path}: ${message}`,
    )
  for (const [expression, message] of [
    ['trigger.payload.amont', 'trigger.payload has no field "amont". Did you mean "amount"?'],
    ['trigger["payload"].owner.mail', 'Did you mean "email"?'],
    ['trigger.paylod.amount', 'Did you mean "payload"?'],
    ['trigger.payload.amount.cents', 'has no field "cents"'],
    ['trigger.payload.lines.exists(line, line.skew == 1)', 'lines[0] has no field "skew"'],
    ['trigger.payload.ownr.?email', 'Did you mean "owner"?'],
    ['context.pots.ts', 'there is no step "pots". Did you mean "post"?'],
    ['context.post.st', 'Did you mean "ts"?'],
    ['context.paid.payload.cent', 'Did you mean "cents"?'],
    ['context.paid.cents', 'has no field "cents". Use one of "payload", "triggerId", "timedOut", or'],
    ['trigger.payload.total', 'Use one of "amount", "owner", "lines", "custom", or'],
    ['context.post.error', 'has no field "error"'],
    [
      '[trigger.payload.custom.any.thing, trigger.payload.lines[0].sku, context[run.id], context.paid.timedOut]',
    ],
    ['has(trigger.payload.extra) && trigger.payload.extra.size > 1'],
    ['"absent" in context ? context.absent : context.?other.value.orValue(trigger.payload[?"x"])'],
    ['[{"payload": {"x": 1}}].map(trigger, trigger.payload.x)'],
  ])
    expect(
      await found([...before, echo('last', { input: { text: `{{ ${expression} }}` } })]),
      expression,
    ).toEqual(message ? [expect.stringContaining(message)] : [])

  const extra = { input: '{{ trigger.payload.extra }}' }
  const each = {
    type: 'foreach',
    name: 'each',
    items: 'trigger.payload.lines',
    steps: [echo('a', { input: '{{ item.sk }}' })],
  }
  for (const [steps, ...expected] of [
    [[echo('a', { when: 'has(trigger.payload.extra)', ...extra }), echo('b', extra)], 'steps[1].input'],
    [[{ type: 'condition', name: 'a', expression: 'has(trigger.payload.extra)' }, echo('b', extra)]],
    [[each], 'steps[0].steps[0].input'],
    [[{ ...before[1], filter: 'signal.payload.amount > 1' }], 'steps[0].filter'],
    [[post({ channel: '#a' }, { onError: 'continue' }), echo('b', { input: '{{ context.post.error }}' })]],
    [[post({ channel: 'a' })], 'steps[0].input.channel'],
    [[post(undefined)], 'steps[0].input'],
    [[post({ channel: '{{ run.id }}', count: '{{ 1 }}' })]],
    [[post('{{ trigger.payload }}')]],
    [[post({ count: '{{ 1 }}', other: 1 })], 'steps[0].input.channel', 'steps[0].input'],
  ])
    expect(paths(await automations.check(automation(steps))), JSON.stringify(steps)).toEqual(expected)
  expect(
    await found([echo('a', { input: '{{ trigger.payload.scheduledFor }}' })], { cronExpression: '@daily' }),
  ).toEqual([])
})

test('a guard protects the reads that it decides on, and no others', async () => {
  const { automations } = await crm()
  const [has, lacks] = ['has(trigger.payload.extra)', '!has(trigger.payload.extra)']
  const read = (name) => echo(name, { input: '{{ trigger.payload.extra }}' })
  const choice = (when) => ({
    type: 'switch',
    name: 'choice',
    cases: [
      { when: 'true', steps: [read('a')] },
      { when, steps: [echo('b')] },
      { when: 'true', steps: [read('c')] },
    ],
    default: [read('d')],
  })
  const machine = {
    type: 'machine',
    name: 'machine',
    initial: 'a',
    states: { a: { next: [{ to: 'b', when: has }] }, b: { steps: [read('a')] } },
  }
  const paid = { type: 'wait', name: 'paid', signal: 'deal.paid', filter: 'has(signal.payload.extra)' }
  const inCase = (n) => `steps[0].cases[${n}].steps[0].input`
  for (const [steps, ...expected] of [
    [[choice(lacks), read('e')], inCase(0), 'steps[1].input'],
    [[choice(has)], inCase(0), inCase(2), 'steps[0].default[0].input'],
    [[machine, read('b')], 'steps[1].input'],
    [[paid, echo('a', { input: '{{ context.paid.payload.extra }}' }), read('b')], 'steps[2].input'],
    [
      [echo('a', { input: { filter: `{{ ${has} }}`, text: '{{ trigger.payload.extra }}' } })],
      'steps[0].input.text',
    ],
  ])
    expect(paths(await automations.check(automation(steps))), JSON.stringify(steps)).toEqual(expected)
})

test('the results that the engine makes have the fields that check allows', async () => {
  const { automations } = await crm()
  const branches = [[echo('a')], [echo('b')]]
  for (const [step, field] of [
    [{ type: 'parallel', branches, join: 'settled' }, 'statuses'],
    [{ type: 'parallel', branches, join: 'any' }, 'winner'],
    [{ type: 'foreach', items: '[]', steps: [echo('a')] }, 'results'],
    [{ type: 'loop', until: 'true', steps: [echo('a')] }, 'iterations'],
    [{ type: 'machine', initial: 'a', states: { a: {} } }, 'state'],
  ]) {
    const reading = (key) =>
      automation([{ ...step, name: 'first' }], { output: `{{ context.first.${key} }}` })
    const { context, output } = await automations.test(reading(field))
    expect(context.first).toEqual({ [field]: output })
    expect((await automations.check(reading(`${field}x`))).issues).toEqual([
      { path: 'output', message: expect.stringContaining(`Did you mean "${field}"?`) },
    ])
  }
})

test('a definition that is full of guards or of config does not hold up the process', async () => {
  const { engine, automations } = await crm()
  const many = (text) => Array(12_000).fill(text)
  const guarded = automation([
    echo('a', { input: many('{{has(context.x)}}') }),
    echo('b', { when: 'has(context.x)', input: many('{{context.x}}') }),
  ])
  expect(paths(await automations.check(guarded))).toEqual([])

  let checks = 0
  const configSchema = z.object({ text: z.string() }).refine(() => ++checks)
  engine.registerAction('configured', () => {}, { configSchema, expose: { label: 'Configured' } })
  const steps = Array.from({ length: 100 }, (_, n) => echo(`s${n}`, { handler: 'configured' }))
  expect(
    paths(await automations.check(automation(steps, { config: { text: 'a'.repeat(500_000) } }))),
  ).toEqual([])
  expect(checks).toBe(4)
  steps[99].config = { text: 1 }
  expect(paths(await automations.check(automation(steps, { config: { text: 'a' } })))).toEqual([
    'steps[99].config.text',
  ])
})

test('the items of a list that may be null are known', () => {
  const schema = { type: ['array', 'null'], items: { properties: { sku: {} } } }
  expect(firstUnknownKey(schema, [ITEM, 'a'], 0)).toEqual({ at: 1, known: ['sku'] })
})

test.each([
  [{ properties: {}, anyOf: [{ required: ['b'] }, { required: ['c'] }] }, false],
  [{ allOf: [{ properties: {} }, { required: ['b'] }] }, false],
  [{ allOf: [{ properties: {} }, { properties: { a: {} } }] }, true],
  [{ anyOf: [{ properties: {} }, { type: 'object' }] }, true],
  [{ properties: {} }, false],
  [{ properties: {}, additionalProperties: false }, false],
  [{ properties: {}, additionalProperties: true }, true],
  [{ type: 'object' }, true],
  [{ anyOf: [{ properties: {} }, { properties: { a: {} } }] }, true],
  [{ $ref: '#/$defs/x', $defs: { x: { anyOf: [{ $ref: '#' }, { properties: {} }] } } }, false],
])('under %j a field that is not listed exists: %s', (schema, exists) => {
  expect(firstUnknownKey(schema, ['a'], 0) === undefined).toBe(exists)
})

test('deploy warns of the same findings, and validateWorkflow of those about steps', async () => {
  const { lines, logger } = capturedLog()
  const { box, engine } = await crm({ logger })
  const signedUp = defineTrigger('user.created', {
    source: 'app',
    payloadSchema: z.object({ email: z.string() }),
  })
  const built = defineWorkflow('greet', signedUp)
    .action('post', { handler: 'slack.post' }, { input: { channel: 1 }, meta: { x: 1 } })
    .action('mail', () => {}, { input: '{{ trigger.payload.emial }}' })
  expect((await engine.deploy(built)).steps[0].meta).toEqual({ x: 1 })
  expect(lines.map((line) => JSON.parse(line).path)).toEqual(['steps[1].input', 'steps[0].input.channel'])
  const strict = await box.engine({ strict: true })
  expect(pathsOf(await refused('INVALID_DEFINITION', strict.deploy(built)))).toEqual(['steps[1].input'])

  const definition = workflow([
    action('load'),
    action('send', { input: ['{{ context.lod }}', '{{ trigger.x }}'] }),
  ])
  expect(validateWorkflow(definition)).toEqual({
    issues: [],
    warnings: [{ path: 'steps[1].input[0]', message: expect.stringContaining('Did you mean "load"?') }],
  })
})
