import { setTimeout as sleep } from 'node:timers/promises'
import type { Dice } from './dice.js'
import { Readers } from './readers.js'
import { GO, HALT } from './workflows.js'

/** What the application did and was told. The checker holds the database to it. */
function newLedger() {
  return {
    /** Acknowledged signals by id, each with the workflows that it must start, or none where a feature's check decides. */
    emits: new Map<string, string[] | undefined>(),
    /** Commands by run, or by the first run of a chain. `doneAt` is missing where the engine refused, or its answer was lost. */
    commands: new Map<string, { verb: string; askedAt: number; doneAt?: number }[]>(),
    /** Numbers of the signals whose runs were sent `HALT`, and of those whose `broken` steps were repaired. */
    halted: new Set<number>(),
    repaired: new Set<number>(),
    /** When the runs of a signal expire, by its number. */
    expiries: new Map<number, number>(),
    /** By feature, what each of its stories noted for its check. */
    notes: new Map<string, object[]>(),
    surprises: [] as string[],
  }
}

/** Emits signals, reads their runs' streams, and cancels, pauses, answers and retries them. A `target` is from the catalog. */
export class Application {
  readonly ledger = newLedger()
  readonly readers: Readers
  readonly engine
  readonly catalog
  readonly #world

  constructor(world, catalog) {
    this.#world = world
    this.engine = world.engine
    this.catalog = catalog
    this.readers = new Readers(world.engine, this.ledger.surprises)
  }

  note(feature: string, entry: object) {
    const { notes } = this.ledger
    if (!notes.has(feature)) notes.set(feature, [])
    notes.get(feature).push(entry)
  }

  matching({ tenantId, payload }, { workflows }) {
    return workflows.filter(
      (workflow) => ['*', tenantId].includes(workflow.tenantId) && (!workflow.filter || payload.bits[0]),
    )
  }

  async emit(signal, target, options?) {
    const stored = await this.insist(() => this.engine.emit({ ...signal, type: target.type }, options))
    const started = this.matching(signal, target)
    this.ledger.emits.set(
      stored.id,
      started.some(({ debounce }) => debounce) ? undefined : started.map(({ id }) => id),
    )
    return stored
  }

  /** Starts a run under the story's unique key, and returns the id of the run that it was given. */
  async startUnique(workflow: string, input, onDuplicate: string) {
    const uniqueKey = `u${input.payload.n}`
    const { id, triggerId, definitionId } = await this.insist(() =>
      this.engine.startRun(workflow, input, { uniqueKey, onDuplicate }),
    )
    this.ledger.emits.set(triggerId, [definitionId])
    this.note('unique-keys', { uniqueKey, onDuplicate, idempotencyKey: input.idempotencyKey, runId: id })
    return id
  }

  /** The id of the run of the target's first workflow. */
  async runOf(signal, { workflows }) {
    const runs = await this.insist(() => this.engine.getRunsByTrigger(signal.id))
    return runs.find(({ definitionId }) => definitionId === workflows[0].id).id
  }

  /** The last run of the chain, once it has ended. */
  async ended(id: string) {
    const run = await this.insist(() => this.engine.waitForRun(id, { abortSignal: this.#world.over }))
    return run.restartedAs ? this.ended(run.restartedAs) : run
  }

  async read(signal, target) {
    const streaming = target.workflows.filter((workflow) => streams(workflow, signal))
    if (streaming.length === 0) return
    for (const { id, definitionId } of await this.insist(() => this.engine.getRunsByTrigger(signal.id)))
      if (streaming.some((workflow) => workflow.id === definitionId))
        this.readers.follow(id, this.#world.over)
  }

  /** Sees the run through up to three lives. `beside(id)` is called as each begins. */
  async attend(dice: Dice, signal, target, beside?: (id: string) => Promise<unknown>) {
    const [workflow] = target.workflows
    const first = await this.runOf(signal, target)
    const chain = { first, id: first }
    for (let life = 0; life < 3; life++) {
      const meddling = dice.weighted({ none: 6, cancel: 2, pause: 2, halt: workflow.cancelOn ? 5 : 0 })
      const [answerMs, meddleMs, pauseMs] = dice.some(3, 3, () => dice.pick([0, 20, 200, 800, 2000]))
      await Promise.all([
        sleep(answerMs).then(() => this.#answer(chain, signal, workflow, life)),
        meddling !== 'none' && sleep(meddleMs).then(() => this.#meddle(meddling, chain, signal, pauseMs)),
        beside?.(first),
      ])
      if (!dice.chance(0.6)) return
      const { id, status } = await this.ended(chain.id)
      chain.id = id
      const fromStep = dice.chance(0.2) ? await this.#stepToRetryFrom(dice, id, workflow) : undefined
      if (status !== 'failed' && !fromStep) return
      if (dice.chance(0.7)) await this.#repair(signal.payload.n)
      const version = workflow.versions && dice.chance(0.5) ? 'latest' : undefined
      const retry = () => this.#command(chain, 'retry', () => this.engine.retryRun(id, { fromStep, version }))
      await Promise.all(dice.chance(0.2) ? [retry(), retry()] : [retry()])
      if (streams(workflow, signal)) this.readers.follow(id, this.#world.over)
    }
    await this.#answer(chain, signal, workflow, 3)
  }

  /** Repeats a call through an outage, as an application would. */
  async insist(call) {
    for (;;) {
      this.#world.over.throwIfAborted()
      try {
        return await call()
      } catch (error) {
        if (error.code !== 'UNAVAILABLE') throw error
        await sleep(200)
      }
    }
  }

  /** The run may have moved on, so a refusal for its state is no surprise. Returns whether the call was obeyed. */
  async attempt(call: () => Promise<unknown>) {
    try {
      await this.insist(call)
      return true
    } catch (error) {
      if (error.code !== 'INVALID_STATE') throw error
      return false
    }
  }

  async #stepToRetryFrom(dice: Dice, id: string, { steps, calls, versions }) {
    // In an upgraded run such a retry gives steps other paths, which the checker could not follow.
    if (versions) return undefined
    if (steps) return dice.pick(steps).name
    const made = await this.insist(() => this.engine.getRunSteps(id))
    return dice.pick(made.filter(({ name }) => calls.some((call) => call.name === name)))?.name
  }

  #repair(n: number) {
    this.ledger.repaired.add(n)
    return this.insist(() =>
      this.#world.pool
        .query('insert into chaos_repairs values ($1) on conflict do nothing', [n])
        .catch(outage),
    )
  }

  /** Often before the run has reached its wait. */
  async #answer(chain, signal, { steps = [], awaited }, life: number) {
    if (JSON.stringify(steps).includes(`"signal":"${GO}"`)) await this.#follow(signal, GO, life)
    for (const name of awaited)
      await this.#command(chain, 'answer', () =>
        this.engine.resolveWait(chain.id, name, { n: signal.payload.n }),
      )
  }

  async #meddle(how: string, chain, signal, pauseMs: number) {
    const { engine } = this
    if (how === 'cancel') return this.#command(chain, 'cancel', () => engine.cancelRun(chain.first, 'Chaos'))
    if (how === 'halt') {
      this.ledger.halted.add(signal.payload.n)
      return this.#follow(signal, HALT, 0)
    }
    await this.#command(chain, 'pause', () => engine.pauseRun(chain.id))
    await sleep(pauseMs)
    // A function that restarts as it is paused hands the pause on.
    for (let { id } = chain; id; id = (await this.insist(() => engine.getRun(id))).restartedAs)
      if (await this.#command(chain, 'resume', () => engine.resumeRun(id))) return
  }

  #follow({ tenantId, resourceId, payload: { n } }, type: string, life: number) {
    const signal = {
      tenantId,
      source: 'chaos',
      type,
      resourceId,
      payload: { n },
      idempotencyKey: `k${n}/${life}`,
    }
    return this.insist(() => this.engine.emit(signal))
  }

  async #command({ first }, verb: string, call: () => Promise<unknown>) {
    const { commands } = this.ledger
    const command = { verb, askedAt: Date.now(), doneAt: undefined }
    commands.set(first, [...(commands.get(first) ?? []), command])
    if (await this.attempt(call)) command.doneAt = Date.now()
    return command.doneAt !== undefined
  }
}

function streams(workflow, { payload }) {
  return JSON.stringify(payload.program ?? workflow).includes('"streams":')
}

function outage(cause): never {
  throw Object.assign(new Error('The database is away', { cause }), { code: 'UNAVAILABLE' })
}
