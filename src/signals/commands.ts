import { oneTenant, parseArgument } from '../base/arguments.js'
import { MillraceError, notFound, quote, refusal } from '../base/errors.js'
import { digest } from '../base/ids.js'
import { isRecord } from '../base/shapes.js'
import { toSignal } from '../commit/rows.js'
import type { Runtime } from '../commit/runtime.js'
import { signalView } from '../commit/views.js'
import type { Db } from '../db/db.js'
import { refuseOlderWorkers } from '../db/older-workers.js'
import type { Row } from '../db/schema/index.js'
import { isStartable, payloadSchemaOf } from '../definition/builder/startable.js'
import type { Version } from '../interpreter/model.js'
import { mapPage } from '../queries/paging.js'
import { lookupId, parseTriggerQuery } from '../queries/parse.js'
import { listTriggers } from '../queries/signal-lists.js'
import { readRuns, viewOf } from '../runs/read.js'
import { tracedEmit } from '../telemetry/tracing.js'
import type { Page, TriggerEnvelope, WorkflowRun } from '../types/records.js'
import type { TriggerExplanation } from '../types/reports.js'
import { type Draft, draftOf, type ParsedEmitOptions, parseEmitOptions, parseStartOptions } from './drafts.js'
import type { Emitter } from './emitter.js'
import { explainSignal } from './explain.js'
import { refuseMismatch } from './payload-schemas.js'
import { replayOptions, storeReplays } from './replay.js'
import { findTriggers } from './signals-sql.js'
import { earlierStart, storeStart } from './starts.js'
import { afterStoring } from './store.js'

const NOT_DEPLOYED = 'Pass it to engine.deploy first, in any process.'

export interface SignalParts {
  runtime: Runtime
  emitter: Emitter
}

/** Emits, reads and replays the signals of all tenants, or of one. */
export class SignalCommands {
  readonly #runtime: Runtime
  readonly #parts: SignalParts
  readonly #tenantId: string | undefined

  constructor(parts: SignalParts, tenantId?: string) {
    this.#runtime = parts.runtime
    this.#parts = parts
    this.#tenantId = tenantId
  }

  async emit(input: unknown, given: unknown): Promise<TriggerEnvelope> {
    const settings = parseEmitOptions(given)
    const draft = this.#draft(input, [], settings)
    const checking = this.#check(draft, input, [])
    if (checking) await checking
    if (settings.expiresAt !== undefined) await this.#refuseOlderWorkers(settings)
    return signalView(await tracedEmit([draft], () => this.#parts.emitter.one(draft, settings.client)))
  }

  async emitMany(inputs: unknown, given: unknown): Promise<TriggerEnvelope[]> {
    if (!Array.isArray(inputs))
      throw refusal('INVALID_SIGNAL', 'Invalid signals', [
        { path: 'signals', message: `${quote(inputs)} is not a list.` },
      ])
    const settings = parseEmitOptions(given)
    const drafts = Array.from(inputs, (input, n) => this.#draft(input, [n], settings))
    for (const [n, draft] of drafts.entries()) await this.#check(draft, inputs[n], [n])
    if (settings.expiresAt !== undefined) await this.#refuseOlderWorkers(settings)
    return drafts.length === 0
      ? []
      : (await tracedEmit(drafts, () => this.#parts.emitter.many(drafts, settings.client))).map(signalView)
  }

  async startRun(workflow: unknown, input: unknown, given: unknown): Promise<WorkflowRun> {
    const { database } = this.#runtime
    const built = isStartable(workflow) ? workflow : undefined
    const keyOrId = built?.key ?? workflow
    const settings = parseStartOptions(given)
    if (!isRecord(input))
      throw refusal('INVALID_SIGNAL', 'Invalid signal', [
        { path: '', message: `${quote(input)} is not an object with a tenantId.` },
      ])
    const tenantId =
      this.#tenantId ?? parseArgument(oneTenant, input.tenantId, ['tenantId'], 'INVALID_SIGNAL')
    const db = await (settings.client ? database.openOn(settings.client) : database.open())
    const version = await this.#workflow(db, tenantId, keyOrId, built && NOT_DEPLOYED)
    const { source = 'api', type = version.spec.triggerType ?? 'millrace.start' } = input
    const draft = this.#draft({ ...input, source, type }, [], settings)
    const schema = built
      ? payloadSchemaOf(built)
      : this.#runtime.payloadSchemas.ofWorkflow(version.definitionId)
    if (schema) await refuseMismatch(schema, `Invalid payload for ${quote(keyOrId)}`, input.payload ?? {}, [])
    await this.#check(draft, input, [])
    const { idempotencyKey } = draft.signal
    draft.direct = version
    draft.dedupeKey = idempotencyKey && digest('start', tenantId, version.definitionId, idempotencyKey)
    draft.uniqueKey = settings.uniqueKey
    if (settings.expiresAt !== undefined) await this.#refuseOlderWorkers(settings)

    const started = version.isEnabled
      ? await tracedEmit([draft], () => storeStart(this.#parts, db, draft, settings))
      : await earlierStart(db, draft)
    if (!started)
      throw new MillraceError('INVALID_STATE', `The workflow ${quote(keyOrId)} is disabled. Enable it first.`)
    const [run] = await readRuns(this.#runtime, db, started)
    if (!run)
      throw new MillraceError(
        'INVALID_STATE',
        `The workflow ${quote(keyOrId)} is unreadable, and started no run. Save it again.`,
      )
    return run
  }

  async get(id: unknown): Promise<TriggerEnvelope | null> {
    const row = await this.#find(await this.#runtime.database.open(), id)
    return row ? signalView(toSignal(row)) : null
  }

  async list(query: unknown): Promise<Page<TriggerEnvelope>> {
    const parsed = parseTriggerQuery(query, this.#runtime.limits)
    const rows = await listTriggers(await this.#runtime.database.open(), {
      ...parsed,
      tenantId: this.#tenantId ?? parsed.tenantId,
    })
    return mapPage(rows, (row) => signalView(toSignal(row)))
  }

  async explain(id: unknown): Promise<TriggerExplanation[]> {
    const db = await this.#runtime.database.open()
    const row = await this.#find(db, id)
    if (!row) throw notFound('signal', id)
    return explainSignal(db, row.id)
  }

  async replay(id: unknown, given: unknown): Promise<WorkflowRun[]> {
    const settings = parseArgument(replayOptions, given ?? {})
    const db = await this.#runtime.database.open()
    const row = await this.#find(db, id)
    if (!row) throw notFound('signal', id)
    if (settings.definitionId !== undefined) await this.#workflow(db, row.tenantId, settings.definitionId)
    const { found, stored } = await storeReplays(this.#runtime, db, [row.id], settings)
    if (found === 0) throw notFound('signal', id)
    const runs = stored.commits
      .filter(({ runState }) => runState.run.triggerId === row.id)
      .map(({ runState }) => viewOf(runState))
    await afterStoring(this.#runtime, db, stored)
    return runs
  }

  #draft(input: unknown, root: PropertyKey[], settings: ParsedEmitOptions): Draft {
    const confined =
      this.#tenantId !== undefined && isRecord(input) ? { ...input, tenantId: this.#tenantId } : input
    return draftOf(confined, root, this.#runtime.limits, settings)
  }

  #check({ signal }: Draft, input: unknown, root: PropertyKey[]): Promise<void> | undefined {
    return this.#runtime.payloadSchemas.checkEmit(signal, input, root, this.#runtime.strict)
  }

  async #find(db: Db, id: unknown): Promise<Row<'triggers'> | undefined> {
    return (await findTriggers(db, 'id', [lookupId(id)])).find(
      ({ tenantId }) => tenantId === (this.#tenantId ?? tenantId),
    )
  }

  async #workflow(
    db: Db,
    tenantId: string,
    keyOrId: unknown,
    remedy?: string,
  ): Promise<Version & { isEnabled: boolean }> {
    const [version] = await this.#runtime.reader.recordCache.workflows(db, [
      { tenantId, keyOrId: lookupId(keyOrId) },
    ])
    if (!version) throw notFound('workflow', keyOrId, remedy)
    return version
  }

  async #refuseOlderWorkers({ client }: ParsedEmitOptions): Promise<void> {
    const { database } = this.#runtime
    const db = await (client ? database.openOn(client) : database.open())
    await refuseOlderWorkers(db, 2, 'The option expiresAt')
  }
}
