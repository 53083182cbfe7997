// One random workflow, with its workers, timers and users acting in a random order.
import assert from 'node:assert/strict'
import { stepRunId } from '../../src/base/ids.js'
import { Json } from '../../src/base/json.js'
import { parseSpec } from '../../src/definition/validate.js'
import { answerWait } from '../../src/interpreter/answers.js'
import { cancel, pause, resume } from '../../src/interpreter/control.js'
import { definitionOf } from '../../src/interpreter/lists.js'
import { deliverDue } from '../../src/interpreter/messages.js'
import { report } from '../../src/interpreter/outcomes.js'
import { retry } from '../../src/interpreter/retry.js'
import { surroundings } from '../../src/interpreter/scope.js'
import { Matching } from '../../src/interpreter/upgrade/matching.js'
import { moveRun, restartInPlace } from '../../src/interpreter/upgrade/move.js'
import { UpgradeRefusal } from '../../src/interpreter/upgrade/refusal.js'
import { isCleanUp } from '../chaos/check/record.js'
import type { Dice } from '../chaos/dice.js'
import { GO, HALT, randomPayload, richWorkflow } from '../chaos/workflows.js'
import { Archive } from './archive.js'

const MOST_EVENTS = 5000
const WORK = { claim: 8, finish: 8, deliver: 8, tick: 2 }
const MEDDLING = {
  lose: 1,
  release: 0.5,
  signal: 1,
  answer: 1,
  halt: 0.2,
  cancel: 0.4,
  pause: 0.6,
  resume: 2,
  retry: 4,
  repair: 0.5,
}

const failure = (code: string, retryable = true) => ({
  kind: 'failed',
  error: { code, message: 'As planned' },
  retryable,
  chance: 0.5,
})

export class Simulation {
  readonly archive = new Archive()
  readonly definitions = new Map()
  /** What has happened, for the message of a failure. */
  readonly story: string[] = []
  readonly payload
  readonly root
  /** Each call of a handler, with the `config` of its step. */
  readonly calls = []
  retriesFromSteps = true
  isRepaired = false
  mayBeCanceled = false
  readonly #dice: Dice
  /** Handlers that are running, some of them under a claim that was taken back. */
  readonly #running = []
  #fence = 0

  constructor(shapes: Dice, events: Dice) {
    this.#dice = events
    const workflows = {
      main: richWorkflow(shapes, { children: ['child'], depth: 3 }),
      child: richWorkflow(shapes, { children: ['grandchild'], isChild: true, depth: 1 }),
      grandchild: richWorkflow(shapes, { isChild: true, depth: 0 }),
    }
    for (const [key, { awaited, ...fields }] of Object.entries(workflows)) {
      this.archive.define(key, fields)
      this.definitions.set(key, { ...fields, awaited })
    }
    this.payload = randomPayload(shapes, 0)
    this.root = this.archive.start('main', this.payload)
  }

  meddle(events: number) {
    for (let n = 0; n < events; n++) this.#happen(this.#dice.weighted({ ...WORK, ...MEDDLING }))
  }

  /** Gives the run all that it may be waiting for, and works until nothing is left to do. */
  finish(awaited = this.definitions.get('main').awaited) {
    this.#happen('resume')
    this.#happen('signal')
    for (const name of awaited) this.#answer(name)
    for (let n = 0; n < MOST_EVENTS; n++) {
      const first = this.#dice.weighted(WORK)
      if (![first, ...Object.keys(WORK)].some((event) => this.#happen(event))) return
    }
    assert.fail(`It was still busy after ${MOST_EVENTS} events`)
  }

  /** As `finish`, for a workflow whose waits were not planned. It answers and signals them as they open. */
  finishAnswering() {
    const { root } = this
    for (let round = 0; round === 0 || root.run.state.phase !== 'done'; round++) {
      assert(round < 200, `The run is still ${root.run.status}`)
      for (const { seq, status, state } of [...root.steps.values()])
        if (status === 'scheduled' && state.slot) this.#answer(stepRunId(root.run.id, seq))
      this.finish([])
    }
  }

  /** Moves the run to a new version, whatever its status. Returns the reason if that is refused. */
  upgrade(fields: object, rename?: Map<string, string>) {
    const { root, archive } = this
    const target = {
      ...root.version,
      version: root.version.version + 1,
      spec: parseSpec({ name: 'main', ...fields }),
    }
    const what = `upgrade to ${JSON.stringify({ ...fields, rename: rename && [...rename] })}`
    try {
      this.#apply(what, root, (runState) =>
        moveRun(runState, new Matching(root.version, target, rename), archive.now),
      )
    } catch (error) {
      if (error instanceof UpgradeRefusal) return error.message
      this.story.push(what)
      throw error
    }
  }

  /** Returns false if there was no occasion for it. */
  #happen(event: string) {
    const { archive, root } = this
    const dice = this.#dice
    const runs = [...archive.runs.values()]
    const tasks = runs.flatMap((kept) => [...kept.tasks].map(([path, task]) => ({ kept, path, task })))
    const dueTimes = (kept) =>
      [...kept.messages.values()].filter(({ isHeld }) => !isHeld).map(({ dueAt }) => dueAt)
    const withOne = (items, act) => items.length > 0 && act(dice.pick(items)) !== null
    const { awaited } = this.definitions.get('main')
    switch (event) {
      case 'claim':
        return withOne(
          tasks.filter(({ task }) => task.startedAt === undefined),
          (task) => this.#claim(task),
        )
      case 'finish':
        return withOne(this.#running, (call) =>
          this.#report(this.#running.splice(this.#running.indexOf(call), 1)[0]),
        )
      case 'lose':
      case 'release':
        return withOne(
          tasks.filter(({ task }) => task.holder),
          ({ kept, path, task }) =>
            this.#report({
              kept,
              path,
              holder: task.holder,
              outcome: { kind: event === 'lose' ? 'lost' : 'released' },
            }),
        )
      case 'deliver':
        return withOne(
          runs.filter((kept) => Math.min(...dueTimes(kept)) <= archive.now),
          (kept) => this.#apply('deliver', kept, deliverDue),
        )
      case 'tick': {
        const next = Math.min(...runs.flatMap(dueTimes).filter((dueAt) => dueAt > archive.now))
        if (!Number.isFinite(next)) return false
        archive.now = dice.chance(0.5) ? Math.min(next, archive.now + 50) : next
        return this.story.push('tick')
      }
      case 'signal':
      case 'halt':
        this.mayBeCanceled ||= event === 'halt'
        archive.emit(event === 'halt' ? HALT : GO, { n: 0 })
        return this.story.push(event)
      case 'answer':
        return withOne(awaited, (name) => this.#answer(name))
      case 'cancel':
        this.mayBeCanceled = true
        return this.#command('cancel', (runState) => cancel(runState))
      case 'pause':
        return this.#command('pause', pause)
      case 'resume':
        return this.#command('resume', resume)
      case 'retry': {
        const isFromStep = this.retriesFromSteps && (root.run.status !== 'failed' || dice.chance(0.2))
        const from = isFromStep ? dice.pick(root.version.spec.steps).name : undefined
        return this.#command(`retry from ${from}`, (runState) =>
          retry(runState, from, restartInPlace(runState, from)),
        )
      }
      default:
        this.isRepaired = true
    }
  }

  #answer(name: string) {
    this.#command(`answer ${name}`, (runState) => answerWait(runState, name, Json.of({ n: 0 })))
  }

  #command(what: string, event) {
    try {
      this.#apply(what, this.root, event)
    } catch (error) {
      // An upgrade may have removed or renamed the wait that is answered.
      const isOutdated =
        this.root.version.version > 1 && (error.code === 'NOT_FOUND' || error instanceof UpgradeRefusal)
      if (error.code !== 'INVALID_STATE' && !isOutdated) throw error
    }
  }

  /** A claim may first be only reserved, as it is while it passes its limits. */
  #claim({ kept, path, task }) {
    const { archive } = this
    const isReserved = !task.holder && this.#dice.chance(0.2)
    task.holder ??= { workerId: 'worker', fence: ++this.#fence }
    this.story.push(`${isReserved ? 'reserve' : 'claim'} ${kept.version.key}${path}`)
    if (isReserved) return
    task.startedAt = ++archive.now
    const { runState, result: seen } = archive.read(kept, function* (read) {
      yield* read.read([path])
      return yield* surroundings(read, path)
    })
    const step = runState.step(path)
    assert(!kept.run.state.paused, 'A step of a paused run could be claimed')
    assert(isCleanUp(path) || kept.run.endedAt === null, 'A step of an ended run could be claimed')
    kept.claims.push({ seq: step.seq, startedAt: task.startedAt })
    this.calls.push({ kept, path, config: definitionOf(runState, step).config })
    this.#running.push({
      kept,
      path,
      holder: task.holder,
      outcome: this.#outcomeOf(definitionOf(runState, step), step, seen),
    })
  }

  /** As the handlers in test/chaos/worker.js behave. */
  #outcomeOf({ handler, config }, step, { context, item }) {
    const { conduct, steps } = config ?? {}
    if (handler === 'undo') return config?.undoFails ? failure('HANDLER_FAILED') : { kind: 'succeeded' }
    if (handler === 'ask') return { kind: 'answered', passed: this.payload.bits[config.bit] }
    if (
      conduct === 'fail' ||
      (conduct === 'flaky' && step.attempt === 1) ||
      (conduct === 'broken' && !this.isRepaired)
    )
      return failure('HANDLER_FAILED')
    if (conduct === 'fatal') return failure('HANDLER_FAILED', false)
    if (conduct === 'hang') return failure('STEP_TIMEOUT')
    if (conduct === 'postpone' && step.scheduledFor === null)
      return { kind: 'postponed', ms: 20, message: 'Later' }
    return {
      kind: 'succeeded',
      data: Json.of({ calledAt: this.archive.now, item: item?.shared, saw: [...context.keys()] }),
      steps,
    }
  }

  #report({ kept, ...told }) {
    const isCurrent = kept.tasks.get(told.path)?.holder?.fence === told.holder.fence
    const { result, changes } = this.#apply(`${told.outcome.kind} ${told.path}`, kept, (runState) =>
      report(runState, told),
    )
    assert.equal(result, isCurrent, 'Only the current claim may report')
    assert(isCurrent || changes.isEmpty, 'A claim that was taken back changed the run')
  }

  #apply(what: string, kept, event) {
    const applied = this.archive.transition(kept, event)
    const { run, tasks, steps } = kept
    this.story.push(`${kept.version.key}: ${what}`)
    const awaited = [...steps.values()].filter(({ path, state }) => tasks.has(path) || state.abort)
    assert.equal(run.state.active + run.state.aborting, awaited.length, 'The run has lost count of its tasks')
    assert(run.state.active >= 0 && run.state.aborting >= 0, 'A count is negative')
    assert.equal(run.endedAt !== null, ['completed', 'failed', 'canceled'].includes(run.status))
    for (const path of tasks.keys())
      assert.match(steps.get(path).status, /pending|running/, `${path} has ended, and has a task`)
    return applied
  }
}
