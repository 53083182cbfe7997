import { defineTrigger, defineWorkflow } from 'millrace'
import { describe, expect, it } from 'vitest'
import { z } from 'zod'

const one = () => ({ n: 1 })
const ordered = defineTrigger('order.placed', {
  source: 'shop',
  resourceType: 'order',
  payloadSchema: z.object({}),
})
const inline = (name) => ({ type: 'action', name, handler: `w/${name}` })

it("makes signals with the trigger's type, source and resource type", () => {
  expect(ordered.signal({ tenantId: 'acme', payload: { a: 1 } })).toEqual({
    tenantId: 'acme',
    type: 'order.placed',
    source: 'shop',
    resourceType: 'order',
    payload: { a: 1 },
  })
  expect(ordered.signal({ tenantId: 'acme', source: 'import' }).source).toBe('import')
})

it('compiles every type of step to a plain definition', () => {
  const { definition, trigger, conditions } = defineWorkflow('w', ordered, {
    priority: 9,
    cancelOn: [{ signal: ordered }],
  })
    .action('a', { handler: 'crm.sync' }, { fallback: (steps) => steps.action('b', one) })
    .condition('c', () => true, { onFalse: 'skip' })
    .condition('d', 'true')
    .delay('e', '1d')
    .delay('f', { at: new Date(0) })
    .parallel('g', [(branch) => branch.action('h', one), (branch) => branch.action('i', one)], {
      join: 'any',
    })
    .switch('j', (cases) =>
      cases.case('true', (steps) => steps.action('k', one)).default((steps) => steps.action('l', one)),
    )
    .foreach('m', '[1]', (each) => each.action('n', one))
    .loop('o', (pass) => pass.action('p', one), { until: 'true' })
    .graph('q', (graph) => graph.action('r', one).after('r').action('s', one).action('t', one))
    .machine('u', (machine) =>
      machine.state('open', { steps: (steps) => steps.action('v', one), next: [{ to: '1' }] }).state('1'),
    )
    .wait('x', { signal: ordered })
    .workflow('y', defineWorkflow('child').action('only', one))
    .finally((steps) => steps.action('z', one))
    .compile()

  expect(definition).toStrictEqual({
    key: 'w',
    name: 'w',
    triggerType: 'order.placed',
    priority: 9,
    cancelOn: [{ signal: 'order.placed' }],
    steps: [
      { type: 'action', name: 'a', handler: 'crm.sync', fallback: [inline('b')] },
      { type: 'condition', name: 'c', handler: 'w/c', onFalse: 'skip' },
      { type: 'condition', name: 'd', expression: 'true' },
      { type: 'delay', name: 'e', delayMs: '1d' },
      { type: 'delay', name: 'f', at: '1970-01-01T00:00:00.000Z' },
      { type: 'parallel', name: 'g', join: 'any', branches: [[inline('h')], [inline('i')]] },
      { type: 'switch', name: 'j', cases: [{ when: 'true', steps: [inline('k')] }], default: [inline('l')] },
      { type: 'foreach', name: 'm', items: '[1]', steps: [inline('n')] },
      { type: 'loop', name: 'o', until: 'true', steps: [inline('p')] },
      { type: 'graph', name: 'q', nodes: [inline('r'), { ...inline('s'), needs: ['r'] }, inline('t')] },
      {
        type: 'machine',
        name: 'u',
        initial: 'open',
        states: { open: { steps: [inline('v')], next: [{ to: '1' }] }, 1: {} },
      },
      { type: 'wait', name: 'x', signal: 'order.placed' },
      { type: 'workflow', name: 'y', workflow: 'child' },
    ],
    finally: [inline('z')],
  })
  expect(trigger).toEqual({ type: 'order.placed', registration: ordered.registration })
  expect(conditions.map(({ name }) => name)).toEqual(['w/c'])
})

it('sends each option to the step or to the registration', () => {
  const { definition, actions } = defineWorkflow('w')
    .action('a', one, { timeoutMs: '1s', replaySafe: false, transactional: true, compensate: one })
    .compile()
  expect(definition.steps).toEqual([{ ...inline('a'), timeoutMs: '1s', compensate: 'w/a/compensate' }])
  expect(actions.map(({ name, options }) => [name, options])).toEqual([
    ['w/a', { replaySafe: false, transactional: true }],
    ['w/a/compensate', { transactional: true }],
  ])
})

it('leaves a builder as it was when a step is added', () => {
  const base = defineWorkflow('w').action('a', one)
  base.action('b', one)
  expect(base.action('c', one).compile().definition.steps).toEqual([inline('a'), inline('c')])
})

describe('without the compiler', () => {
  const base = defineWorkflow('w').action('a', one)

  it.each([
    ['a duplicate name', () => base.action('a', one), 'steps[1].name'],
    ['a misspelt option', () => base.action('b', one, { timeout: 1 }), 'Did you mean "timeoutMs"?'],
    ['a missing handler', () => base.action('b'), 'Pass a function'],
    ['a callback that returns nothing', () => base.foreach('b', '[]', () => {}), 'returns its builder'],
    [
      'a callback that returns the outer builder',
      () => base.foreach('b', '[]', () => base),
      'steps[1].steps[0].name',
    ],
    [
      'handler options on a registered action',
      () => base.action('b', { handler: 'h' }, { replaySafe: false }),
      'registerAction',
    ],
    [
      "a compensation's name",
      () => base.action('b', one, { compensate: one }).action('b/compensate', one),
      'Rename it',
    ],
    ['options in place of the trigger', () => defineWorkflow('w', { priority: 1 }), 'Options come third'],
    ['no steps', () => defineWorkflow('w'), 'one or more steps'],
  ])('refuses %s', (_, build, text) => {
    expect(() => build().compile()).toThrow(
      expect.objectContaining({ code: 'INVALID_DEFINITION', message: expect.stringContaining(text) }),
    )
  })
})
