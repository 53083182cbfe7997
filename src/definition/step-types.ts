// Describes each type of step once. The schema, the validation rules, the warnings, the walk over nested steps and
// the drawings all read `STEP_TYPES`. What a step does in a run is in its file under `interpreter/steps/`.

import type { z } from 'zod'
import { formatDuration } from '../base/duration.js'
import { quote } from '../base/errors.js'
import { storedTime } from '../base/iso-time.js'
import { isRecord, itemsOf, recordsOf } from '../base/shapes.js'
import type { StepType } from '../types/workflows.js'
import { reviewNeeds } from './graph-rules.js'
import {
  type DefinitionOf,
  free,
  type Path,
  type Schemas,
  STEPS,
  type StepCheck,
  type StepDescription,
  type Unchecked,
} from './step-description.js'

const action: StepDescription<DefinitionOf<'action'>> = {
  fields: ({ fields, name, positiveDuration, template }) => ({
    handler: name.optional(),
    cache: fields({ key: template, ttlMs: positiveDuration }).optional(),
  }),
  names: ['handler'],
  hasHandler: true,
  rules({ cache }, check) {
    check.storeDuration(cache, 'ttlMs')
    if (isRecord(cache)) check.template(cache.key, ['cache', 'key'], 'key')
  },
  automation: ({ handler }) => ({
    [handler === undefined ? 'name' : 'handler']: 'action',
    cache: { fields: free('key', 'ttlMs') },
  }),
  shape: 'task',
}

const condition: StepDescription<DefinitionOf<'condition'>> = {
  fields: ({ expression, name, onFalse }) => ({
    handler: name.optional(),
    expression: expression.optional(),
    onFalse: onFalse.optional(),
  }),
  names: ['handler'],
  hasHandler: true,
  rules(step, check) {
    check.expression(step.expression, ['expression'])
    if (step.handler !== undefined) check.exactlyOne('handler', 'expression')
  },
  automation: ({ handler, expression }) => ({
    [(handler ?? expression) === undefined ? 'name' : 'handler']: 'condition',
    ...free('expression', 'onFalse'),
  }),
  label: (step) => step.expression,
  shape: 'decision',
}

/** Checks a field that is an ISO time or a template that gives one, and rewrites a time as it is stored. */
function checkTime(step: Unchecked, field: string, check: StepCheck): void {
  const given = step[field]
  if (typeof given !== 'string' || given.includes('{{')) {
    check.template(given, [field], 'id')
    return
  }
  const stored = storedTime(given)
  if (stored === undefined) {
    const template = /^(trigger|context|config|item)\b/.test(given)
      ? quote(`{{ ${given} }}`)
      : 'a {{ template }} that gives one'
    check.report(
      [field],
      `${quote(given)} is not an ISO time. Use one such as "2030-01-31T09:00:00Z", or ${template}.`,
    )
  } else step[field] = stored
}

const delay: StepDescription<DefinitionOf<'delay'>> = {
  fields: ({ duration, text }) => ({ delayMs: duration.optional(), at: text.optional() }),
  pauses: () => ['delayMs'],
  rules(step, check) {
    check.exactlyOne('delayMs', 'at')
    checkTime(step, 'at', check)
  },
  automation: () => free('delayMs', 'at'),
  label: ({ delayMs, at }) => (delayMs === undefined ? `until ${at}` : `delay ${formatDuration(delayMs)}`),
  shape: 'pause',
}

const parallel: StepDescription<DefinitionOf<'parallel'>> = {
  fields: ({ count, list, oneOf, steps }) => ({
    branches: list(steps, 'branches', 2),
    join: oneOf('all', 'settled', 'any', 'race').optional(),
    maxConcurrency: count().optional(),
  }),
  rules(step, check) {
    for (const [index, branch] of itemsOf(step.branches)) check.steps(branch, ['branches', index])
  },
  resultFields: ['statuses', 'winner'],
  automation: () => ({ branches: { each: STEPS }, ...free('join', 'maxConcurrency') }),
  lists: (step) => step.branches,
  listAt: (step, number) => step.branches[number],
  listNoun: 'branch',
  label: (step) => `parallel, join ${step.join ?? 'all'}`,
  shape: 'container',
  draw: (step, from, { chart, list }) => [
    { from: chart.merge(step.branches.flatMap((steps) => list(steps, { from }))) },
  ],
}

const switchStep: StepDescription<DefinitionOf<'switch'>> = {
  fields: ({ expression, fields, list, steps }) => ({
    cases: list(fields({ when: expression, steps }), 'cases', 1),
    default: steps.optional(),
  }),
  rules(step, check) {
    for (const [index, each] of recordsOf(step.cases)) {
      check.expression(each.when, ['cases', index, 'when'])
      check.steps(each.steps, ['cases', index, 'steps'])
    }
    check.steps(step.default, ['default'])
  },
  automation: () => ({ cases: { each: { fields: { when: 'free', steps: STEPS } } }, default: STEPS }),
  lists: (step) => [...step.cases.map((each) => each.steps), ...(step.default ? [step.default] : [])],
  listAt: (step, number) => step.cases[number]?.steps ?? step.default,
  label: () => 'switch',
  shape: 'decision',
  draw: (step, from, { list }) => [
    ...step.cases.flatMap(({ when, steps }) => list(steps, { from, label: when })),
    ...list(step.default ?? [], { from, label: 'otherwise' }),
  ],
}

const foreach: StepDescription<DefinitionOf<'foreach'>> = {
  fields: ({ count, expression, steps }) => ({
    items: expression,
    steps,
    maxConcurrency: count().optional(),
  }),
  rules(step, check) {
    check.expression(step.items, ['items'])
    check.steps(step.steps, ['steps'], 'item', 'index')
  },
  resultFields: ['results'],
  automation: () => ({ steps: STEPS, ...free('items', 'maxConcurrency') }),
  lists: (step) => [step.steps],
  listAt: (step) => step.steps,
  listNoun: 'item',
  label: (step) => `for each of ${step.items}`,
  shape: 'container',
  draw: (step, from, { list }) => list(step.steps, { from, label: 'each item' }),
}

const loop: StepDescription<DefinitionOf<'loop'>> = {
  fields: ({ count, duration, expression, steps }) => ({
    steps,
    while: expression.optional(),
    until: expression.optional(),
    maxIterations: count().optional(),
    intervalMs: duration.optional(),
  }),
  pauses: () => ['intervalMs'],
  rules(step, check) {
    check.exactlyOne('while', 'until')
    for (const field of ['while', 'until']) check.expression(step[field], [field], 'index')
    check.steps(step.steps, ['steps'], 'index')
  },
  resultFields: ['iterations'],
  automation: () => ({ steps: STEPS, intervalMs: 'interval', ...free('while', 'until', 'maxIterations') }),
  lists: (step) => [step.steps],
  listAt: (step) => step.steps,
  listNoun: 'pass',
  label: (step) => (step.while === undefined ? `loop until ${step.until}` : `loop while ${step.while}`),
  shape: 'container',
  draw(step, from, { chart, list }) {
    chart.connect(list(step.steps, { from, label: 'each pass' }), from)
    return [{ from, label: 'done' }]
  },
}

const graph: StepDescription<DefinitionOf<'graph'>> = {
  fields: ({ count, graphNode, list }) => ({
    nodes: list(graphNode, 'steps', 1),
    maxConcurrency: count().optional(),
  }),
  rules(step, check) {
    check.steps(step.nodes, ['nodes'])
    reviewNeeds(step.nodes, ['nodes'], check)
  },
  automation: () => ({ nodes: STEPS, maxConcurrency: 'free' }),
  lists: (step) => [step.nodes],
  // In a run, each node is a list of one step.
  listAt: (step, number) => step.nodes.slice(number, number + 1),
  label: () => 'graph',
  shape: 'container',
  draw({ nodes }, head, { chart, step }) {
    const drawn = new Map(nodes.map((node) => [node.name, step(node)]))
    for (const { name, needs = [] } of nodes) {
      const before = needs.flatMap((needed) => drawn.get(needed)?.ends ?? [])
      chart.connect(needs.length > 0 ? before : [{ from: head }], drawn.get(name)?.head)
    }
    const needed = new Set(nodes.flatMap((node) => node.needs ?? []))
    return [{ from: chart.merge([...drawn].flatMap(([name, { ends }]) => (needed.has(name) ? [] : ends))) }]
  },
}

function stateSchema({ expression, fields, list, name, step }: Schemas): z.ZodType {
  return fields({
    steps: list(step, 'steps').optional(),
    next: list(fields({ to: name, when: expression.optional() }), 'transitions').optional(),
  })
}

const machine: StepDescription<DefinitionOf<'machine'>> = {
  fields: (schemas) => ({
    initial: schemas.name,
    states: schemas.byName(stateSchema(schemas), 'states'),
    maxTransitions: schemas.count().optional(),
  }),
  rules({ states, initial }, check) {
    if (!isRecord(states)) return
    const names = Object.keys(states)
    const mustExist = (name: unknown, path: Path): void => {
      if (typeof name !== 'string' || Object.hasOwn(states, name) || check.isFull()) return
      const hint = check.suggest(name, names.slice(0, 200))
      check.report(path, `${quote(name)} is not a state of this machine. ${hint ?? 'Add it to states.'}`)
    }
    mustExist(initial, ['initial'])
    for (const [name, state] of Object.entries(states)) {
      const path = ['states', name]
      check.name(name, path)
      if (isRecord(state)) check.steps(state.steps, [...path, 'steps'])
      // Zod does not check a record's `__proto__` key, so check that state here.
      if (name === '__proto__') check.shape(stateSchema, state, path)
      for (const [index, next] of recordsOf(isRecord(state) ? state.next : undefined)) {
        mustExist(next.to, [...path, 'next', index, 'to'])
        check.expression(next.when, [...path, 'next', index, 'when'])
      }
    }
  },
  resultFields: ['state'],
  automation: () => ({
    states: { each: { fields: { steps: STEPS, next: { each: { fields: free('to', 'when') } } } } },
    ...free('initial', 'maxTransitions'),
  }),
  lists: (step) => Object.values(step.states).flatMap((state) => (state.steps ? [state.steps] : [])),
  listAt: (step, number, route) => step.states[route?.[number] ?? '']?.steps,
  listNoun: 'pass',
  label: () => 'machine',
  shape: 'container',
  draw(step, head, { chart, list }) {
    const states = new Map(Object.keys(step.states).map((name) => [name, chart.node('state', [name])]))
    chart.connect([{ from: head }], states.get(step.initial))
    return [...states].flatMap(([name, from]) => {
      const { steps = [], next = [] } = step.states[name] ?? {}
      const ends = list(steps, { from })
      if (next.length === 0) return ends
      const fork = chart.merge(ends)
      for (const { to, when } of next) chart.connect([{ from: fork, label: when }], states.get(to))
      return next.every(({ when }) => when !== undefined) ? [{ from: fork, label: 'otherwise' }] : []
    })
  },
}

const wait: StepDescription<DefinitionOf<'wait'>> = {
  fields: ({ duration, expression, name, oneOf, text }) => ({
    signal: name.optional(),
    resourceId: text.optional(),
    filter: expression.optional(),
    lookbackMs: duration.optional(),
    timeoutAt: text.optional(),
    onTimeout: oneOf('fail', 'continue').optional(),
  }),
  names: ['signal'],
  hasTimeout: true,
  pauses: (step) => (step.onTimeout === 'continue' ? ['timeoutMs'] : []),
  rules(step, check) {
    check.signalMatch()
    checkTime(step, 'timeoutAt', check)
    if (step.timeoutAt !== undefined) check.exactlyOne('timeoutMs', 'timeoutAt')
    const onTimeout = step.timeoutAt === undefined ? 'timeoutMs' : 'timeoutAt'
    const needs = { resourceId: 'signal', filter: 'signal', lookbackMs: 'signal', onTimeout }
    for (const [field, needed] of Object.entries(needs))
      if (step[field] !== undefined && step[needed] === undefined)
        check.report([field], `has no effect without ${needed}. Add ${needed}, or remove it.`)
  },
  resultFields: ['payload', 'triggerId', 'timedOut'],
  automation: () => ({
    signal: 'trigger',
    ...free('resourceId', 'filter', 'lookbackMs', 'timeoutAt', 'onTimeout'),
  }),
  label: (step) => `wait for ${step.signal ?? 'an answer'}`,
  shape: 'pause',
}

const workflow: StepDescription<DefinitionOf<'workflow'>> = {
  fields: ({ flag, name }) => ({ workflow: name, detach: flag.optional() }),
  names: ['workflow'],
  resultFields: ['runId', 'output'],
  automation: () => ({ workflow: 'automation', detach: 'free' }),
  label: (step) => `${step.detach ? 'start' : 'run'} ${step.workflow}`,
  shape: 'call',
}

export const STEP_TYPES: { [Type in StepType]: StepDescription<DefinitionOf<Type>> } = {
  action,
  condition,
  delay,
  parallel,
  switch: switchStep,
  foreach,
  loop,
  graph,
  machine,
  wait,
  workflow,
}

const BY_TYPE = new Map<unknown, StepDescription>(Object.entries(STEP_TYPES))

/** Gives nothing for a misspelt type, or for one that only a later version of Millrace knows. */
export function descriptionOf(type: unknown): StepDescription | undefined {
  return BY_TYPE.get(type)
}
