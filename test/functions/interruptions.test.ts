// Runs each random body once undisturbed, and then twice for each of its commits: the worker is taken to have died
// just before that commit, and just after it. That is done as the sweep for dead workers does it, by reporting the
// body as lost, so the real store and worker recover the run.
import { defineFunction, defineJob } from 'millrace'
import { afterAll, beforeAll, expect, it, vi } from 'vitest'
import { report } from '../../src/interpreter/outcomes.js'
import { BODY_PATH } from '../../src/interpreter/paths.js'
import { Journal } from '../../src/worker/functions/journal.js'
import { seededDice } from '../chaos/dice.js'
import { cases, TIMEOUT_MS } from '../support/seed.js'
import { bodyOf, randomProgram } from './random-bodies.js'
import { sharedKit } from './rig.js'

const kit = sharedKit({ drainTimeoutMs: '60s', concurrency: 64 })
/** By run: its effects, its commits so far, the steps that were committed up to its interruption, and whether that came. */
const seen = new Map()

function seenOf(runId) {
  if (!seen.has(runId)) seen.set(runId, { notes: [], commits: 0, committed: [], isInterrupted: false })
  return seen.get(runId)
}

function note(runId, kind, label, key) {
  seenOf(runId).notes.push({ kind, label, key })
  return label
}

beforeAll(async () => {
  kit.engine.registerAction('note', ({ input, idempotencyKey }) => ({
    success: true,
    data: note(input.runId, 'job', input.label, idempotencyKey),
  }))
  await kit.engine.deploy(
    defineJob('child', ({ runId, label }, ctx) => note(runId, 'job', label, ctx.idempotencyKey)),
  )
  const { eventFor } = Journal.prototype
  vi.spyOn(Journal.prototype, 'eventFor').mockImplementation(function (entries, path = BODY_PATH) {
    const event = eventFor.call(this, entries, path)
    if (entries.length === 0) return event
    const own = seenOf(event.runId)
    const { at, when } = this.runState.signal.payload.shared ?? this.runState.signal.payload
    const succeeded = entries.flatMap(
      ({ outcome }) => (outcome?.kind === 'succeeded' && outcome.data?.shared) || [],
    )
    const number = own.commits++
    if (number > at) return event
    own.isInterrupted ||= number === at
    // A transactional step that dies before its commit leaves what dying after the commit before it leaves.
    const isStored = number !== at || when === 'after' || path !== BODY_PATH
    const { holder } = this.runState.step(BODY_PATH).task
    function* apply(runState) {
      const result = isStored ? yield* event.apply(runState) : undefined
      // A commit may be tried again, or be overtaken by the death, so its last try counts.
      own.committed[number] = result ? succeeded : []
      if (number !== at) return result
      yield* report(runState, { path: BODY_PATH, holder, outcome: { kind: 'lost' } })
      return path === BODY_PATH ? undefined : result
    }
    return { ...event, apply }
  })
})
afterAll(() => vi.restoreAllMocks())

const labels = (notes, kind) => notes.filter((each) => each.kind === kind).map(({ label }) => label)
const distinct = (items) => [...new Set(items)].sort()

/** All that a user could tell of a run. */
async function account({ id }) {
  const { status, output, error } = await kit.engine.getRun(id)
  const { notes } = seenOf(id)
  return {
    status,
    output,
    error: error && [error.code, error.message, error.stepName],
    effects: distinct(labels(notes, 'effect')),
    jobs: labels(notes, 'job').sort(),
    undone: labels(notes, 'undo').sort(),
    logs: (await kit.engine.getRunLogs(id)).map(({ message }) => message).sort(),
  }
}

async function runAll(fn, payloads) {
  const runs = await Promise.all(
    payloads.map((payload) => kit.engine.startRun(fn, { tenantId: 'acme', payload })),
  )
  await kit.clock.advance('30d')
  return runs
}

it(
  'gives the same result and effects wherever a body is interrupted',
  async () => {
    const { seed, numRuns } = cases(8)
    const totals = { interrupted: 0, completed: 0, failed: 0, undone: 0 }
    for (let n = 0; n < numRuns; n++) {
      const program = randomProgram(seededDice(seed, `program ${n}`))
      const fn = defineFunction(`program-${n}`, undefined, bodyOf(program, note))
      await kit.engine.deploy(fn)
      const [plain] = await runAll(fn, [{}])
      const expected = await account(plain)
      const where = `Program ${n} of seed ${seed}, ${JSON.stringify(program)}`
      expect(expected.error?.[2] ?? expected.output.isInOrder, where).toBeOneOf(['fail', true])
      expect(labels(seenOf(plain.id).notes, 'effect').sort(), where).toEqual(expected.effects)
      totals[expected.status]++
      totals.undone += expected.undone.length

      const points = Array.from({ length: seenOf(plain.id).commits }, (_, at) => [
        { at, when: 'before' },
        { at, when: 'after' },
      ]).flat()
      for (const [index, run] of (await runAll(fn, points)).entries()) {
        const here = `${where}, interrupted ${points[index].when} commit ${points[index].at}`
        expect(await account(run), here).toEqual(expected)
        const { notes, committed, isInterrupted } = seenOf(run.id)
        // Each effect has one key, and each key one effect.
        const pairs = distinct(notes.map(({ label, key }) => `${label} ${key}`))
        expect(distinct(notes.map(({ key }) => key)), here).toHaveLength(pairs.length)
        expect(distinct(notes.map(({ label }) => label)), here).toHaveLength(pairs.length)
        // Only a step whose result was not committed may have run twice, and none more often.
        const effects = labels(notes, 'effect')
        const repeated = effects.filter((label, at) => effects.indexOf(label) !== at)
        expect(repeated, here).toEqual([...new Set(repeated)])
        expect(
          repeated.filter((label) => committed.flat().includes(label)),
          here,
        ).toEqual([])
        totals.interrupted += Number(isInterrupted)
      }
      seen.clear()
    }
    expect(totals.interrupted).toBeGreaterThan(numRuns * 10)
    expect(Math.min(totals.completed, totals.failed, totals.undone)).toBeGreaterThan(0)
  },
  TIMEOUT_MS,
)
