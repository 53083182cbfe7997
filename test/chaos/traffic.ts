import { setTimeout as sleep } from 'node:timers/promises'
import { type Dice, seededDice } from './dice.js'
import { TENANTS } from './limits.js'
import { Readers } from './readers.js'
import { GO, HALT, randomPayload } from './workflows.js'

/** What the application did and was told. The checker holds the database to it. */
export function newLedger() {
  return {
    /** Acknowledged signals by id, each with the workflows that it must start. */
    emits: new Map<string, string[]>(),
    /** Commands by run. `doneAt` is missing where the engine refused, or its answer was lost. */
    commands: new Map<string, { verb: string; askedAt: number; doneAt?: number }[]>(),
    /** Numbers of the signals whose runs were sent `HALT`, and of those whose `broken` steps were repaired. */
    halted: new Set<number>(),
    repaired: new Set<number>(),
    surprises: [] as string[],
  }
}

/** Plays the application: emits signals, reads their runs' streams, and cancels, pauses, answers and retries them. */
export class Traffic {
  readonly ledger = newLedger()
  readonly readers: Readers
  /** Runs that the signals sent so far must start. */
  runs = 0
  /** Signals with something still to be done to their runs. */
  attending = 0
  #signals = 0
  readonly #world
  readonly #catalog

  constructor(world, catalog) {
    this.#world = world
    this.#catalog = catalog
    this.readers = new Readers(world.engine, this.ledger.surprises)
  }

  /** Resolves when the signal is acknowledged. The rest of its story goes on behind. */
  async send() {
    const { engine, settings } = this.#world
    const n = this.#signals++
    const dice = seededDice(settings.seed, `signal ${n}`)
    const isRich = dice.chance(settings.rich)
    const { type, workflows } = dice.pick(isRich ? this.#catalog.rich : this.#catalog.plain)
    const payload = randomPayload(dice, n)
    const signal = {
      tenantId: dice.weighted(TENANTS),
      source: 'chaos',
      type,
      resourceId: `r${n}`,
      payload,
      idempotencyKey: `k${n}`,
    }
    const started = workflows.filter(
      ({ tenantId, filter }) => ['*', signal.tenantId].includes(tenantId) && (!filter || payload.bits[0]),
    )
    this.runs += started.length
    this.attending++
    const emit = () => this.#insist(() => engine.emit(signal))
    const emitting = Promise.all(dice.chance(0.02) ? [emit(), emit()] : [emit()])
    emitting
      .then(async (envelopes) => {
        for (const { id } of envelopes)
          this.ledger.emits.set(
            id,
            started.map((workflow) => workflow.id),
          )
        if (started.some(streams)) await this.#read(envelopes[0], started.filter(streams))
        if (isRich || (started.length > 0 && dice.chance(0.03)))
          await this.#attend(dice, envelopes[0], workflows[0])
      })
      .catch((error) => this.#world.over.aborted || this.ledger.surprises.push(`Signal ${n}: ${error.stack}`))
      .finally(() => this.attending--)
    await emitting.catch(() => {})
  }

  async #read(signal, workflows) {
    const { engine, over } = this.#world
    for (const { id, definitionId } of await this.#insist(() => engine.getRunsByTrigger(signal.id)))
      if (workflows.some((workflow) => workflow.id === definitionId)) this.readers.follow(id, over)
  }

  async #attend(dice: Dice, signal, workflow) {
    const { engine, pool, over } = this.#world
    const runs = await this.#insist(() => engine.getRunsByTrigger(signal.id))
    const { id } = runs.find(({ definitionId }) => definitionId === workflow.id)
    for (let life = 0; life < 3; life++) {
      const meddling = dice.weighted({ none: 6, cancel: 2, pause: 2, halt: workflow.cancelOn ? 5 : 0 })
      const [answerMs, meddleMs, pauseMs] = dice.some(3, 3, () => dice.pick([0, 20, 200, 800, 2000]))
      await Promise.all([
        sleep(answerMs).then(() => this.#answer(id, signal, workflow, life)),
        meddling !== 'none' && sleep(meddleMs).then(() => this.#meddle(meddling, id, signal, pauseMs)),
      ])
      if (!dice.chance(0.6)) return
      const { status } = await this.#insist(() => engine.waitForRun(id, { abortSignal: over }))
      const fromStep = dice.chance(0.2) ? dice.pick(workflow.steps).name : undefined
      if (status !== 'failed' && !fromStep) return
      if (dice.chance(0.7)) {
        this.ledger.repaired.add(signal.payload.n)
        await this.#insist(() =>
          pool
            .query('insert into chaos_repairs values ($1) on conflict do nothing', [signal.payload.n])
            .catch(outage),
        )
      }
      const retry = () => this.#command(id, 'retry', () => engine.retryRun(id, { fromStep }))
      await Promise.all(dice.chance(0.2) ? [retry(), retry()] : [retry()])
      if (streams(workflow)) this.readers.follow(id, over)
    }
    await this.#answer(id, signal, workflow, 3)
  }

  /** Often before the run has reached its wait. */
  async #answer(id: string, signal, workflow, life: number) {
    const { engine } = this.#world
    if (JSON.stringify(workflow.steps).includes(`"signal":"${GO}"`)) await this.#follow(signal, GO, life)
    for (const name of workflow.awaited)
      await this.#command(id, 'answer', () => engine.resolveWait(id, name, { n: signal.payload.n }))
  }

  async #meddle(how: string, id: string, signal, pauseMs: number) {
    const { engine } = this.#world
    if (how === 'cancel') return this.#command(id, 'cancel', () => engine.cancelRun(id, 'Chaos'))
    if (how === 'halt') {
      this.ledger.halted.add(signal.payload.n)
      return this.#follow(signal, HALT, 0)
    }
    await this.#command(id, 'pause', () => engine.pauseRun(id))
    await sleep(pauseMs)
    await this.#command(id, 'resume', () => engine.resumeRun(id))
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
    return this.#insist(() => this.#world.engine.emit(signal))
  }

  /** The run may have moved on, so a refusal for its state is no surprise. */
  async #command(id: string, verb: string, call: () => Promise<unknown>) {
    const { commands } = this.ledger
    const command = { verb, askedAt: Date.now(), doneAt: undefined }
    commands.set(id, [...(commands.get(id) ?? []), command])
    try {
      await this.#insist(call)
      command.doneAt = Date.now()
    } catch (error) {
      if (error.code !== 'INVALID_STATE') throw error
    }
  }

  /** Repeats a call through an outage, as an application would. */
  async #insist(call) {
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
}

function streams(workflow) {
  return JSON.stringify(workflow).includes('"streams":')
}

function outage(cause): never {
  throw Object.assign(new Error('The database is away', { cause }), { code: 'UNAVAILABLE' })
}
