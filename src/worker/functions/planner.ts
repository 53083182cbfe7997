// Turns what a function's body has asked for into the entries of checkpoints, and finds the calls that are ready to run
// on this worker. It acts only once the body has had every recorded outcome, so a replay begins nothing too early.
import { describeIssues } from '../../base/errors.js'
import { digest } from '../../base/ids.js'
import { readableText } from '../../base/readable.js'
import { schemaIssues } from '../../base/standard-schema.js'
import { hasOutcome, isInline, isOpen, needsBody } from '../../interpreter/functions/calls.js'
import type { Entry } from '../../interpreter/functions/checkpoint.js'
import type { Step } from '../../interpreter/model.js'
import { unbegun } from '../../interpreter/step-changes.js'
import { logEntry } from '../attempt-log.js'
import type { Body, Requests } from './body.js'
import type { Journal } from './journal.js'
import type { Call } from './ledger.js'
import type { CallRequest } from './requests.js'

export interface PlannerHost {
  /** The database's time. */
  now(): number
  isRunning(call: Call): boolean
  /** Asks the code of a call that is running to stop. */
  abort(call: Call): void
  /** Keeps the body on this worker until `work` has ended. */
  keepBusy(work: Promise<unknown>): void
}

export class Planner {
  /** The inline calls that wait for a slot, oldest first. */
  readonly ready = new Set<Call>()
  readonly #body: Body
  readonly #journal: Journal
  readonly #host: PlannerHost
  /** The waits whose offers are being checked. */
  readonly #checking = new Set<Call>()
  #lastSeq = 0
  #isUrgent = false

  constructor(body: Body, journal: Journal, host: PlannerHost) {
    this.#body = body
    this.#journal = journal
    this.#host = host
  }

  plan(): void {
    const { ledger, ending } = this.#body
    // A run that is paused for a fault records nothing of the code that has the fault.
    if (ending?.to === 'pause') return
    const requests = this.#body.takeRequests()
    for (const patch of requests?.patches ?? []) this.#journal.add({ type: 'patch', ...patch })
    if (requests) this.#stop(requests.losers)
    for (const call of ledger.takeUnsettled()) {
      if (!ending) this.#attend(call)
      else if (!ledger.records.has(call.path)) this.#open(call, true)
    }
    if (requests && !ending) this.#race(requests)
    if (this.#isUrgent) this.#journal.flush()
    this.#isUrgent = false
  }

  #addNow(entry: Entry): void {
    this.#journal.add(entry)
    this.#isUrgent = true
  }

  #attend(call: Call): void {
    const { ledger } = this.#body
    this.ready.delete(call)
    if (this.#host.isRunning(call) || this.#checking.has(call)) return
    let record = ledger.records.get(call.path)
    // It may lose its race again, once the step that runs afresh has let the winner's outcome through.
    if (record?.state.call?.hasLost && (ledger.holdUp ?? call) !== call) {
      ledger.revisit(call)
      return
    }
    if (!record || !isOpen(record)) record = this.#open(call, false)
    if (!needsBody(record)) return
    if (isInline(record)) this.ready.add(call)
    else this.#host.keepBusy(this.#checkOffer(call, record))
  }

  /** Has the call's step made or reopened. Until that is committed, the ledger has the step as it will be. */
  #open({ path, name, kind, after, request }: Call, isStopped: boolean): Step {
    const { stepType, fields, input, schema, code } = request as CallRequest
    const { records } = this.#body.ledger
    const earlier = records.get(path)
    const call = { kind, fields, after, hasSchema: schema ? true : undefined }
    const at = this.#host.now()
    if (!earlier) this.#lastSeq = Math.max(this.#lastSeq, this.#journal.runState.run.state.steps) + 1
    const record: Step = {
      path,
      seq: earlier?.seq ?? this.#lastSeq,
      parentSeq: 1,
      name,
      type: stepType,
      ...unbegun(),
      input: null,
      result: null,
      inContext: false,
      ordinal: 0,
      state: { epoch: earlier?.state.epoch, call: { place: earlier?.state.call?.place, ...call } },
      createdAt: at,
      scheduledFor: null,
      task: null,
    }
    if (isStopped) record.status = 'skipped'
    records.set(path, record)
    this.#journal.add({ type: 'open', path, name, stepType, call, input, isNew: !earlier, at, isStopped })
    this.#isUrgent ||= !code
    return record
  }

  #stop(losers: Call[]): void {
    const paths: string[] = []
    for (const call of losers) {
      const record = this.#body.ledger.records.get(call.path)
      this.ready.delete(call)
      if (!record) this.#open(call, true)
      else if (this.#host.isRunning(call)) this.#host.abort(call)
      else if (isOpen(record) || (record.type === 'wait' && !record.state.call?.hasLost))
        paths.push(call.path)
    }
    if (paths.length > 0) this.#addNow({ type: 'stop', paths })
  }

  #race({ races }: Requests): void {
    const { records } = this.#body.ledger
    for (const calls of races) {
      const steps = calls.flatMap(({ status, path }) => (status === 'waiting' && records.get(path)) || [])
      if (
        calls.length < 2 ||
        steps.length < calls.length ||
        steps.some((step) => hasOutcome(step) || !isOpen(step))
      )
        continue
      const paths = steps.map(({ path }) => path)
      const key = `race:${digest(...paths)}`
      if (steps.some(({ state }) => state.call?.race !== key)) this.#addNow({ type: 'race', key, paths })
    }
  }

  async #checkOffer(call: Call, { state }: Step): Promise<void> {
    const { offers: [offer] = [], refused = 0 } = state.call ?? {}
    const schema = call.request?.schema
    this.#checking.add(call)
    const issues = schema
      ? await schemaIssues(schema, structuredClone(offer?.payload), ['payload']).catch((error) => [
          { path: 'payload', message: readableText(error) },
        ])
      : []
    const message = `The wait's schema refused an answer, so the wait stays open:${describeIssues(issues)}`
    const refusal = issues.length > 0 ? logEntry('warn', message, undefined, this.#host.now()) : undefined
    await this.#journal.commit({ type: 'check', path: call.path, refused, refusal })
    this.#checking.delete(call)
    this.#body.ledger.revisit(call)
  }
}
