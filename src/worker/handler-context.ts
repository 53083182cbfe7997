import { randomBytes } from 'node:crypto'
import { expected, name, parseArgument } from '../base/arguments.js'
import { MillraceError, quote } from '../base/errors.js'
import { digest } from '../base/ids.js'
import { defineLazy } from '../base/lazy.js'
import { MIB } from '../base/limits.js'
import { runView, signalView, stepView } from '../commit/views.js'
import { isFunction } from '../definition/function-shape.js'
import { waitKeyForToken } from '../interpreter/answers.js'
import { definitionOf } from '../interpreter/lists.js'
import type { Surroundings } from '../interpreter/scope.js'
import { formatWaitKey } from '../interpreter/wait-keys.js'
import { tokenHash } from '../runs/commands.js'
import { readArtifact } from '../runs/read.js'
import { draftOf } from '../signals/drafts.js'
import { tracedEmit } from '../telemetry/tracing.js'
import type { Artifacts, WorkflowContext } from '../types/handlers.js'
import { DEFAULT_STREAM, type TriggerEnvelope } from '../types/records.js'
import { type AttemptContext, idempotencyKeyOf, storeFenced } from './attempt-context.js'
import { nextCallOf, putArtifact, putToken } from './handler-context-sql.js'
import { Memos } from './memo.js'
import { retryDuringOutage } from './worker-context.js'

const MAX_ARTIFACT_BYTES = 64 * MIB

const artifactBytes = expected<Uint8Array | string>(
  'bytes or text',
  (value) => value instanceof Uint8Array || typeof value === 'string',
)

/** `positions` counts the signals of each kind that the attempt has emitted without an idempotency key. */
function emitter(attemptContext: AttemptContext, positions: Map<string, number>): WorkflowContext['emit'] {
  let inTransaction: Promise<unknown> | undefined
  return async (input): Promise<TriggerEnvelope> => {
    const { workerContext, claim, signal } = attemptContext
    const tx = attemptContext.session?.client
    const { depth, replay, quiet, trace } = claim.runState.run.state
    const draft = draftOf(input, [], workerContext.runtime.limits, {})
    const { tenantId, type, resourceId } = draft.signal
    draft.lineage = { depth: depth + 1, replay, quiet, trace }
    // A transaction needs no such check, since it commits only while its claim stands.
    if (!tx) draft.emittedBy = claim.runState.run.id
    if (draft.dedupeKey === undefined) {
      const kind = digest(idempotencyKeyOf(claim), tenantId, type, resourceId)
      const position = positions.get(kind) ?? 0
      positions.set(kind, position + 1)
      draft.dedupeKey = digest('step', kind, position)
    } else if (replay) {
      // A replay neither uses up a live key, nor is stopped by one.
      draft.dedupeKey = digest('replay', claim.runState.run.id, draft.dedupeKey)
    }
    // A warning must not fail a running handler, so strict does not apply here.
    await workerContext.runtime.payloadSchemas.checkEmit(draft.signal, input, [], false)
    if (!tx)
      return signalView(
        await tracedEmit([draft], () => retryDuringOutage(signal, () => workerContext.emitter.one(draft))),
      )
    // A client runs one statement at a time.
    const emitting = tracedEmit([draft], () =>
      Promise.allSettled([inTransaction]).then(() => workerContext.emitter.one(draft, tx)),
    )
    inTransaction = emitting
    return signalView(await emitting)
  }
}

function artifacts(attemptContext: AttemptContext): Artifacts {
  const { workerContext, claim, signal } = attemptContext
  return {
    async put(artifactName, given) {
      const key = parseArgument(name, artifactName, ['name'])
      const size = Buffer.byteLength(parseArgument(artifactBytes, given, ['bytes']))
      if (size > MAX_ARTIFACT_BYTES) {
        throw new MillraceError(
          'LIMIT_EXCEEDED',
          `The artifact ${quote(key)} has ${size} bytes, past 64 MiB. Split it, or keep it in object storage.`,
        )
      }
      const bytes = Buffer.from(given)
      await storeFenced(attemptContext, () => putArtifact(workerContext.db, claim, key, bytes))
    },
    async get(artifactName) {
      const key = parseArgument(name, artifactName, ['name'])
      return retryDuringOutage(signal, () => readArtifact(workerContext.db, claim.runState.run.id, key))
    },
  }
}

async function waitKeyFor(
  { workerContext, claim, signal }: AttemptContext,
  waitName: string,
): Promise<string> {
  const { runState, step } = claim
  if (!isFunction(runState.version.spec)) return waitKeyForToken(runState, step, waitName)
  return formatWaitKey(waitName, [
    await retryDuringOutage(signal, () => nextCallOf(workerContext.db, runState.run.id, waitName)),
  ])
}

async function createWaitToken(attemptContext: AttemptContext, stepName: string): Promise<string> {
  const { workerContext, claim } = attemptContext
  const waitKey = await waitKeyFor(attemptContext, parseArgument(name, stepName, ['stepName']))
  const token = `wtk_${randomBytes(32).toString('base64url')}`
  await storeFenced(attemptContext, () => putToken(workerContext.db, claim, tokenHash(token), waitKey))
  return token
}

/** Makes the `ctx` that a handler is called with. Its values are copies, so the handler may change them. */
export function contextFor(
  attemptContext: AttemptContext,
  { context, item, index }: Surroundings,
): WorkflowContext {
  const { workerContext, claim, attemptLog } = attemptContext
  const { runState, step } = claim
  const run = runView(runState.run, runState.version, context, true)
  const emitPositions = new Map<string, number>()
  let memos: Memos | undefined
  const ctx = {
    tenantId: run.tenantId,
    trigger: signalView(runState.signal),
    run,
    step: stepView(runState.run, step),
    isReplay: run.isReplay,
    services: workerContext.settings.services,
    context: run.context,
    input: step.input?.copy(),
    item: item?.copy(),
    index,
    attempt: step.attempt,
    idempotencyKey: idempotencyKeyOf(claim),
    log: attemptLog.logger(),
    emit: emitter(attemptContext, emitPositions),
    tx: attemptContext.session?.tx,
    memo: (key, compute) => {
      memos ??= new Memos(attemptContext, emitPositions)
      return memos.get(key, compute)
    },
    progress: (fraction, message) => attemptLog.progress(fraction, message),
    artifacts: artifacts(attemptContext),
    stream: (streamName = DEFAULT_STREAM) => attemptContext.streamWriter().stream(streamName),
    createWaitToken: (stepName) => createWaitToken(attemptContext, stepName),
  } as WorkflowContext
  const config = { ...runState.version.spec.config, ...definitionOf(runState, step).config }
  if (Object.keys(config).length === 0) ctx.config = config
  else defineLazy(ctx, 'config', () => structuredClone(config))
  return defineLazy(ctx, 'abortSignal', attemptContext.signal)
}
