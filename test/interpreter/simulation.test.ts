import fc from 'fast-check'
import { expect, test } from 'vitest'
import { diceFrom } from '../chaos/dice.js'
import { cases, TIMEOUT_MS } from '../support/seed.js'
import { faultsOf } from './faults.js'
import { Simulation } from './simulation.js'

/** Evenly spread choices that shrink towards the plainest, which is also what follows the last. */
const tape = (length: number) => fc.noBias(fc.array(fc.nat(999), { maxLength: length, size: 'max' }))

function diceOn(numbers: number[]) {
  let drawn = 0
  return diceFrom(() => (numbers[drawn++] ?? 0) / 1000)
}

function holdsAfter(meddling: fc.Arbitrary<number>, count: number) {
  const met = new Set<string>()
  const property = fc.property(tape(1200), tape(800), meddling, (shapes, choices, events) => {
    const simulation = new Simulation(diceOn(shapes), diceOn(choices))
    try {
      simulation.meddle(events)
      simulation.finish()
      expect(faultsOf(simulation)).toEqual([])
    } catch (cause) {
      const { definitions, payload, story } = simulation
      const told = JSON.stringify({ ...Object.fromEntries(definitions), payload })
      throw new Error(`${cause.actual ?? cause.message}\n${told}\n${story.join('; ')}`, { cause })
    }
    for (const { type, step } of simulation.root.entries)
      met.add(type).add(`${type} ${step?.[2].split(':')[1] ?? step?.[3]}`)
  })
  fc.assert(property, cases(count))
  return [...met]
}

test('a workflow ends as its definition says, in whatever order its steps and timers do', {
  timeout: TIMEOUT_MS,
}, () => {
  const types =
    'action condition delay parallel switch foreach loop graph machine wait workflow compensate'.split(' ')
  expect(holdsAfter(fc.constant(0), 300)).toEqual(
    expect.arrayContaining(types.map((type) => `step_completed ${type}`)),
  )
})

test('it does so too amid cancels, pauses, retries, early signals and lost workers', {
  timeout: TIMEOUT_MS,
}, () => {
  const events = [
    'run_canceled',
    'run_failed',
    'run_paused',
    'run_resumed',
    'run_retried',
    'step_completed compensate',
  ]
  expect(holdsAfter(fc.noBias(fc.nat(300)), 1000)).toEqual(expect.arrayContaining(events))
})
