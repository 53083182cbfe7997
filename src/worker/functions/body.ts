// One live execution of a function's body, from its top. It gives the body its `step`, and hands it the outcomes of
// its calls one at a time, letting its microtasks drain in between. It does no I/O and runs no step: it only gathers
// what the body asks for, and `execution.ts` acts on that.
//
// A body that is set aside is simply never given another outcome, so none of its `catch` or `finally` blocks run.
import { setImmediate as yieldToIo } from 'node:timers/promises'
import { detached } from '../../base/detached.js'
import { invalidOption, MillraceError, quote, refusal, StepFailure } from '../../base/errors.js'
import { nameFault } from '../../base/names.js'
import { payloadOf } from '../../base/payload.js'
import { Wakeup } from '../../base/timing.js'
import { signalView } from '../../commit/views.js'
import type { FunctionBody, FunctionContext } from '../../definition/builder/function-types.js'
import { hasOutcome, isOpen } from '../../interpreter/functions/calls.js'
import type { BodyEnding } from '../../interpreter/functions/leaving.js'
import type { Run } from '../../interpreter/model.js'
import { BODY_PATH } from '../../interpreter/paths.js'
import type { RunState } from '../../interpreter/run-state.js'
import type { CallKind } from '../../interpreter/stored.js'
import type { WorkflowContext } from '../../types/handlers.js'
import type { LogLevel } from '../../types/records.js'
import { stepLog } from '../attempt-log.js'
import { isBareObject } from '../results.js'
import {
  endingOfReturn,
  endingOfThrow,
  errorOf,
  failed,
  mismatch,
  RestartRequest,
  resultOf,
} from './endings.js'
import { type Call, Ledger } from './ledger.js'
import { type InlineCode, parseCall, type RequestContext } from './requests.js'

/** A replay lets other work have the event loop this often. */
const MOST_BUSY_MS = 5
const MOST_PATCHES = 1000
/** How long a body may await something that is not a step. */
export const MOST_STRAY_MS = 3000

/** Whoever is executing the body now. */
export interface BodyListener {
  /** The body has done something at a time of its own choosing. */
  wake(): void
  /** `through` is the highest place among the body's outcomes. A line from inside a step has none. */
  log(level: LogLevel, message: unknown, data: unknown, through?: number): void
}

/** What the body has asked for, besides its calls. */
export interface Requests {
  races: Call[][]
  losers: Call[]
  patches: { name: string; answer: boolean }[]
}

/** Tells the body of a rollback, or of a retried or upgraded run, from an earlier one. */
export function stageOf({ state, definitionVersion }: Run): string {
  return `${definitionVersion} ${state.retries} ${state.phase}`
}

function ignore(): void {}

/** Resolves once no microtask is left. Node runs a tick that a microtask has queued only then. */
function drained(): Promise<void> {
  return new Promise((resolve) => queueMicrotask(() => process.nextTick(resolve)))
}

/** A rejection that the body never awaits must not end the process. */
function handled<Value>(promise: Promise<Value>): Promise<Value> {
  promise.catch(ignore)
  return promise
}

export class Body {
  readonly code: FunctionBody
  /** The run's stage when this execution began. */
  readonly stage: string
  readonly ledger = new Ledger()
  /** In a rollback, gives the compensation of each recorded call that the body has come back to. */
  readonly compensations: Map<string, () => InlineCode | undefined> | undefined
  listener: BodyListener | undefined
  ending: BodyEnding | undefined
  readonly #requestContext: RequestContext
  readonly #callsOf = new WeakMap<object, Call[]>()
  readonly #patches = new Map<string, boolean>()
  #context: FunctionContext | undefined
  #requests: Requests | undefined
  #calls = 0
  #lastStopped: string | undefined
  /** The highest place among its outcomes, and that up to which its log lines are stored. */
  #place = 0
  #logged = -1
  /** Set from the moment that it is given an outcome until its microtasks have drained. */
  #hasTurn = false
  #stepsRunning = 0

  constructor(code: FunctionBody, runState: RunState, services: unknown, requestContext: RequestContext) {
    const { run, signal, version } = runState
    this.code = code
    this.stage = stageOf(run)
    this.#requestContext = requestContext
    this.compensations = run.state.phase === 'main' ? undefined : new Map()
    this.#context = {
      trigger: signalView(signal),
      tenantId: run.tenantId,
      runId: run.id,
      isReplay: run.isReplay,
      config: structuredClone(version.spec.config),
      services: services as FunctionContext['services'],
      step: this.#steps(),
      log: stepLog((level, message, data) => this.#log(level, message, data)),
    }
  }

  /** Call it at each claim, once the ledger has the run's calls. */
  resume(runState: RunState): void {
    const { patches = [], missed } = runState.step(BODY_PATH).state
    for (const { name, answer } of patches) this.#patches.set(name, answer)
    this.#logged = this.compensations ? Number.POSITIVE_INFINITY : (runState.run.state.logged ?? -1)
    this.ledger.lookAhead(missed)
  }

  get canAdvance(): boolean {
    if (this.compensations) this.ledger.passOverHoldUps()
    return !this.ending && (this.#context !== undefined || this.ledger.hasNext)
  }

  /** Lets the body go as far as the recorded outcomes take it. */
  async advance(): Promise<void> {
    let since = performance.now()
    await drained()
    while (this.canAdvance) {
      this.#hasTurn = true
      if (this.#context) this.#begin(this.#context)
      else this.#giveOutcome()
      await drained()
      this.#hasTurn = false
      if (performance.now() - since < MOST_BUSY_MS || !this.canAdvance) continue
      await yieldToIo()
      await drained()
      since = performance.now()
    }
  }

  /**
   * In a rollback, advances until the body has made this call or cannot. One that awaits something other than a step has
   * as long for that as it had on its way forward.
   */
  async comeBackTo(path: string): Promise<void> {
    const wakeup = new Wakeup()
    this.listener = { wake: () => wakeup.wake(), log: ignore }
    for (let calls = -1; calls < this.#calls; ) {
      await this.advance()
      if (this.ending || this.compensations?.has(path) || this.ledger.waiting.size > 0) return
      calls = this.#calls
      wakeup.reset()
      if (!this.canAdvance) await wakeup.sleep(MOST_STRAY_MS)
    }
  }

  takeRequests(): Requests | undefined {
    const requests = this.#requests
    this.#requests = undefined
    return requests
  }

  /** Calls the code of a step. While any is running, a `step` call outside the body's turn is taken to come from it. */
  async runStep({ call }: InlineCode, ctx: WorkflowContext): Promise<unknown> {
    this.#stepsRunning++
    try {
      return await call(ctx)
    } finally {
      this.#stepsRunning--
    }
  }

  /** Ends a body that waits for something other than a step. */
  giveUp(): void {
    const loser =
      this.#lastStopped === undefined
        ? ''
        : ` The step ${quote(this.#lastStopped)} lost a step.race, and so never settles.`
    this.#threw(
      new MillraceError(
        'INVALID_STATE',
        `The function's body awaits something that is not an open step.${loser} Put timers and I/O inside step.run, and pause with step.sleep.`,
      ),
    )
  }

  #begin(context: FunctionContext): void {
    this.#context = undefined
    const { code } = this
    detached(async () => code(context))
      .then((returned) => this.#end(endingOfReturn(returned, this.#requestContext.limits)))
      .catch((thrown) => this.#threw(thrown))
  }

  #threw(thrown: unknown): void {
    if (isBareObject(thrown)) this.listener?.log('error', 'The body failed with this object.', thrown)
    this.#end(endingOfThrow(thrown, this.ledger.ahead))
  }

  #end(ending: BodyEnding): void {
    this.ending ??= ending
    this.#noteAction()
  }

  #noteAction(): void {
    if (!this.#hasTurn) this.listener?.wake()
  }

  #request(): Requests {
    this.#requests ??= { races: [], losers: [], patches: [] }
    this.#noteAction()
    return this.#requests
  }

  #giveOutcome(): void {
    const next = this.ledger.takeNext()
    if (!next) return
    const { call, record } = next
    this.#place = Math.max(this.#place, call.order ?? 0)
    if (record.status === 'failed') call.reject(errorOf(record))
    else call.resolve(resultOf(record, call.kind))
  }

  get #isInsideStep(): boolean {
    return !this.#hasTurn && this.#stepsRunning > 0
  }

  #log(level: LogLevel, message: unknown, data: unknown): void {
    if (this.#isInsideStep) this.listener?.log(level, message, data)
    else if (this.#place > this.#logged) this.listener?.log(level, message, data, this.#place)
  }

  #steps(): FunctionContext['step'] {
    const method =
      (kind: CallKind) =>
      (name: unknown, ...args: unknown[]): Promise<unknown> =>
        this.#guarded(kind, name, (checked) => this.#call(kind, checked, args))
    return {
      run: method('run'),
      action: method('action'),
      sleep: method('sleep'),
      wait: method('wait'),
      call: method('call'),
      emit: method('emit'),
      patched: (name: unknown) => this.#guarded('patched', name, async (checked) => this.#patched(checked)),
      race: (calls: unknown) => this.#guarded('race', 'race', () => this.#race(calls)),
      restart: (payload: unknown = {}) =>
        new RestartRequest(payloadOf(payload, ['payload'], this.#requestContext.limits, 'INVALID_OPTIONS')),
    } as object as FunctionContext['step']
  }

  /** Turns a misuse into a rejection, which a race takes like the promise of a step. */
  #guarded(method: string, name: unknown, act: (name: string) => Promise<unknown>): Promise<unknown> {
    try {
      const message = nameFault(name)
      if (message) throw refusal('INVALID_OPTIONS', `Invalid step.${method}`, [{ path: 'name', message }])
      if (this.#isInsideStep)
        throw new MillraceError(
          'INVALID_STATE',
          `step.${method}(${quote(name)}) was called inside a step.run, or after the body had awaited something that is not a step. Call steps from the body itself, and await only steps there.`,
        )
      return handled(this.ending ? new Promise(ignore) : act(name as string))
    } catch (error) {
      const refused = handled(Promise.reject(error))
      this.#callsOf.set(refused, [])
      return refused
    }
  }

  #call(kind: CallKind, name: string, args: unknown[]): Promise<unknown> {
    const { ledger } = this
    const { stepRuns } = this.#requestContext.limits
    // The body is a step run too.
    if (++this.#calls >= stepRuns) {
      const error = new StepFailure(
        'LIMIT_EXCEEDED',
        `The run has more than ${stepRuns} step runs. Go on with step.restart, or raise limits.stepRuns.`,
      )
      this.#end(failed(error))
      throw error
    }
    const path = ledger.nextPath(name)
    const record = ledger.records.get(path)
    const stands = record && (hasOutcome(record) || isOpen(record) || record.state.call?.hasLost)
    if (stands && record.state.call?.kind !== kind) {
      this.#end(mismatch(record, kind, ledger.ahead))
      return new Promise(ignore)
    }
    const parse = (): Call['request'] => parseCall(kind, name, args, this.#requestContext)
    if (record?.status === 'completed' && kind === 'run')
      this.compensations?.set(path, () => parse()?.compensation)
    const request = record && hasOutcome(record) ? undefined : parse()
    const call: Call = {
      path,
      name,
      kind,
      request,
      after: ledger.after,
      status: 'waiting',
      resolve: ignore,
      reject: ignore,
    }
    const promise = new Promise((resolve, reject) => {
      call.resolve = resolve
      call.reject = reject
    })
    this.#callsOf.set(promise, [call])
    ledger.add(call)
    this.#noteAction()
    return promise
  }

  #race(given: unknown): Promise<unknown> {
    const promises: Promise<unknown>[] = Array.isArray(given) ? given : []
    if (promises.length === 0)
      throw invalidOption('calls', `${quote(given)} holds no step. Give step.race a list of step calls.`)
    const calls = promises.flatMap((promise, n) => {
      const own = this.#callsOf.get(promise)
      if (own) return own
      throw invalidOption(
        `calls[${n}]`,
        'is not the promise of a step call, so step.race cannot stop it. Pass the call itself, or use Promise.race.',
      )
    })
    this.#request().races.push(calls)
    const stopLosers = (): void => {
      for (const call of calls) {
        if (call.status !== 'waiting') continue
        this.ledger.stop(call)
        this.#request().losers.push(call)
        this.#lastStopped = call.name
      }
    }
    const first = Promise.race(promises)
    first.then(stopLosers, stopLosers)
    this.#callsOf.set(first, calls)
    return first
  }

  #patched(name: string): boolean {
    const known = this.#patches.get(name)
    if (known !== undefined) return known
    if (this.#patches.size >= MOST_PATCHES)
      throw new MillraceError(
        'LIMIT_EXCEEDED',
        `step.patched(${quote(name)}) makes more than ${MOST_PATCHES} names in one run. Name each change to the code once.`,
      )
    const answer = this.ledger.ahead === undefined
    this.#patches.set(name, answer)
    this.#request().patches.push({ name, answer })
    return answer
  }
}
