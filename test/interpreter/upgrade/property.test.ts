import assert from 'node:assert/strict'
import { expect, test } from 'vitest'
import { allSteps } from '../../../src/definition/walk.js'
import { seededDice } from '../../chaos/dice.js'
import { padded, unpadded } from '../../chaos/padding.js'
import { cases, TIMEOUT_MS } from '../../support/seed.js'
import { faultsOf } from '../faults.js'
import { Simulation } from '../simulation.js'
import { edited, listsIn } from './edits.js'

/** Plays each case with dice of its own, and tells the whole story of one that fails. */
function forEachCase(count: number, play: (simulation: Simulation, dice) => void) {
  const { seed, numRuns } = cases(count)
  for (let n = 0; n < numRuns; n++) {
    const dice = seededDice(seed, `upgrade ${n}`)
    const simulation = new Simulation(dice, dice)
    try {
      play(simulation, dice)
    } catch (cause) {
      const { definitions, payload, story } = simulation
      const told = JSON.stringify({ first: definitions.get('main'), payload })
      throw new Error(`Case ${n}: ${cause.message}\n${told}\n${story.join('; ')}`, { cause })
    }
  }
}

test('a run that is moved between versions which only put its steps elsewhere ends as if it had not been', {
  timeout: TIMEOUT_MS,
}, () => {
  let laidOut = 0
  forEachCase(100, (simulation, dice) => {
    const { awaited, ...first } = simulation.definitions.get('main')
    simulation.retriesFromSteps = false
    for (let round = 0; round < 4; round++) {
      simulation.meddle(dice.between(0, 25))
      const refusal = simulation.upgrade({ ...first, ...padded(dice, first) })
      // A paused run can be in a pad, and a pad's name may be missing from the next version.
      if (refusal) assert.match(refusal, /step "pad\w+"/)
      if (simulation.root.run.state.layouts) laidOut++
    }
    simulation.finish()
    assert.deepEqual(faultsOf(simulation, unpadded), [])
  })
  expect(laidOut).toBeGreaterThan(50)
})

const sequenceOf = (path: string) => path.slice(0, path.lastIndexOf('.') + 1)
const repeatOf = (path: string) => path.match(/^.*\/[ip]\d+\./)?.[0] ?? ''
const rowsOf = ({ root }: Simulation) => [...root.steps.values()].filter(({ path }) => !/\/[du]/.test(path))
const storedForm = ({ root: { claims, ...tables } }: Simulation) =>
  structuredClone({ ...tables, signal: undefined })

/** Holds the steps that a run has made since `before` against the lists of `definition`, without the engine's help. */
function checkAgainst(simulation: Simulation, definition, before) {
  const rows = rowsOf(simulation)
  const byPath = new Map(rows.map((row) => [row.path, row]))
  const lists = listsIn(definition)
  const finished = new Set(
    before
      .filter(
        ({ state, path }) =>
          state.settled && (path[0] !== 'f' || path.startsWith(`f${simulation.root.run.state.retries}.`)),
      )
      .map(({ path }) => `${repeatOf(path)} ${byPath.get(path).name}`),
  )
  const isOld = new Set(before.map(({ path }) => path))
  const wasSettled = new Set(before.filter(({ state }) => state.settled).map(({ path }) => path))
  const steps = new Map(Array.from(allSteps(definition), (step) => [step.name, step]))
  for (const row of rows) {
    const { path, name, state, error } = row
    const toRun = (list) => list.filter((step) => !finished.has(`${repeatOf(path)} ${step.name}`))
    const list = lists.find((each) => each.some((step) => step.name === name))
    if (!isOld.has(path)) {
      assert(steps.has(name), `${name} ran, and is not in the new version`)
      assert(!finished.has(`${repeatOf(path)} ${name}`), `${name} had finished, and ran again`)
      assert.doesNotMatch(error?.message ?? '', /there is no key/, `${name} lacked a result`)
      if (list && path.endsWith('.0'))
        assert.equal(toRun(list)[0].name, name, `${path} is not the first of its list`)
    }
    if (!list || wasSettled.has(path) || !state.settled) continue
    const expected = toRun(list.slice(list.findIndex((step) => step.name === name) + 1))[0]
    const next = byPath.get(sequenceOf(path) + (Number(path.slice(sequenceOf(path).length)) + 1))
    if (next && !isOld.has(next.path))
      assert.equal(next.name, expected?.name, `${next.name} followed ${name}`)
    const isCutShort = state.passed === false && steps.get(name).onFalse === 'complete'
    const mayBeStopped = simulation.root.run.status !== 'completed' || path.includes('/')
    if (expected && !isCutShort && !mayBeStopped) assert(next, `${expected.name} never followed ${name}`)
  }
}

test('after any edit, a parked run is refused and untouched, or goes on as the new version says and repeats nothing', {
  timeout: TIMEOUT_MS,
}, () => {
  const outcomes = new Set<string>()
  forEachCase(200, (simulation, dice) => {
    const { root } = simulation
    let { awaited, timeoutMs, ...definition } = simulation.definitions.get('main')
    for (let version = 2; version <= 4; version++) {
      simulation.meddle(dice.between(0, 30))
      const next = edited(dice, definition, version)
      const stored = storedForm(simulation)
      const before = structuredClone(rowsOf(simulation))
      const refusal = simulation.upgrade(next.definition, next.rename)
      outcomes.add(refusal?.replace(/".*?"|\d+|(?<=type |and not )\w+(?=[,.])/g, '_') ?? 'upgraded')
      if (refusal) {
        assert.deepEqual(storedForm(simulation), stored)
        continue
      }
      definition = next.definition
      const keys = new Map(rowsOf(simulation).map(({ path, seq, state }) => [path, [seq, state.epoch]]))
      for (const { path, seq, state } of before) assert.deepEqual(keys.get(path), [seq, state.epoch])
      if (dice.chance(0.5) || root.run.state.retries > 0) continue

      const calls = simulation.calls.length
      simulation.finishAnswering()
      checkAgainst(simulation, definition, before)
      for (const { kept, path, config } of simulation.calls.slice(calls))
        if (kept === root && !/\/[du]/.test(path))
          assert.equal(config.version, version, `${path} ran as it was before`)
    }
    simulation.meddle(dice.between(0, 30))
    simulation.finishAnswering()
    for (const left of [root.tasks, root.messages, root.subscriptions]) assert.deepEqual([...left.keys()], [])
  })
  expect([...outcomes]).toEqual(
    expect.arrayContaining([
      'upgraded',
      'The run is in the step _, which version _ does not have.',
      'The run is in the step _, which version _ has in another container.',
      'The run is in the step _, which version _ has with the type _, and not _.',
      'The step _ needs the result of _, a step that the run would not run.',
    ]),
  )
})
