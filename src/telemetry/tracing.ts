// OpenTelemetry spans. Each emitted signal gets a span, whose context is stored as text with the runs that the signal
// starts (`Lineage.trace`). Each attempt of a step restores that context as its parent, so a run stays in one trace
// across workers and restarts.
import {
  type Attributes,
  type Context,
  context,
  createTraceState,
  isSpanContextValid,
  ROOT_CONTEXT,
  type Span,
  SpanKind,
  SpanStatusCode,
  trace,
} from '@opentelemetry/api'
import { MillraceError } from '../base/errors.js'
import { stepRunId } from '../base/ids.js'
import type { TaskRequest } from '../interpreter/changes.js'
import { isDryRun, type Outcome, type Signal, type Step } from '../interpreter/model.js'
import type { RunState } from '../interpreter/run-state.js'
import type { Lineage } from '../interpreter/stored.js'

/** Where every 1.x copy of the API keeps what an SDK has registered. */
const REGISTRY = Symbol.for('opentelemetry.js.api.1')

/** Whether the application has registered an SDK. Callers check this first, since even no-op spans cost allocations. */
export function hasSdk(kind: 'trace' | 'metrics'): boolean {
  return (globalThis as { [REGISTRY]?: Record<string, unknown> })[REGISTRY]?.[kind] !== undefined
}

/** A span's context as text: W3C's `traceparent`, and then its `tracestate` after a space. */
function serializeSpan(span: Span): string | undefined {
  const { traceId, spanId, traceFlags, traceState } = span.spanContext()
  if (!isSpanContextValid(span.spanContext())) return undefined
  return `00-${traceId}-${spanId}-${traceFlags.toString(16).padStart(2, '0')} ${traceState?.serialize() ?? ''}`.trimEnd()
}

const SERIALIZED = /^00-(\w{32})-(\w{16})-(\w{2})(?: (.+))?$/

/**
 * The context that `serializeSpan` wrote, or else the root context. It never falls back on the active context, which
 * in a worker belongs to whatever request happened to wake it.
 */
function restoreContext(text: string | undefined): Context {
  const [, traceId, spanId = '', flags = '', state] = SERIALIZED.exec(text ?? '') ?? []
  if (!traceId) return ROOT_CONTEXT
  const traceState = state === undefined ? undefined : createTraceState(state)
  return trace.setSpanContext(ROOT_CONTEXT, {
    traceId,
    spanId,
    traceFlags: Number.parseInt(flags, 16),
    traceState,
    isRemote: true,
  })
}

interface Traceable {
  signal: Signal
  lineage: Lineage
}

function begin(verb: string, draft: Traceable, parent: Context): Span {
  const { id, type, tenantId } = draft.signal
  const attributes = {
    'millrace.tenant.id': tenantId,
    'millrace.signal.id': id,
    'millrace.signal.type': type,
  }
  const span = trace
    .getTracer('millrace')
    .startSpan(`${verb} ${type}`, { kind: SpanKind.PRODUCER, attributes }, parent)
  draft.lineage = { ...draft.lineage, trace: serializeSpan(span) }
  return span
}

/**
 * Runs `work` and then ends the spans. Of an error only the code is recorded, since its message may quote a payload.
 */
async function endingSpans<Result>(spans: Span[], work: () => Promise<Result>): Promise<Result> {
  try {
    return await work()
  } catch (error) {
    const type = error instanceof MillraceError ? error.code : '_OTHER'
    for (const span of spans) span.setAttribute('error.type', type).setStatus({ code: SpanStatusCode.ERROR })
    throw error
  } finally {
    for (const span of spans) span.end()
  }
}

/**
 * Gives each signal a span while `store` runs. Its parent is the caller's active span, or else the span of the run
 * that emits the signal. The runs that the signal starts are traced under it.
 */
export function tracedEmit<Result>(drafts: Traceable[], store: () => Promise<Result>): Promise<Result> {
  if (!hasSdk('trace')) return store()
  const active = trace.getSpan(context.active()) && context.active()
  return endingSpans(
    drafts.map((draft) => begin('emit', draft, active ?? restoreContext(draft.lineage.trace))),
    store,
  )
}

/**
 * Begins a new trace for each signal that has none. Cron ticks, replays and runs' endings come from no `emit()` call.
 */
export function tracedStart<Result>(drafts: Traceable[], store: () => Promise<Result>): Promise<Result> {
  if (!hasSdk('trace')) return store()
  const untraced = drafts.filter(({ lineage }) => lineage.trace === undefined)
  return endingSpans(
    untraced.map((draft) => begin(draft.lineage.replay ? 'replay' : 'emit', draft, ROOT_CONTEXT)),
    store,
  )
}

/** One span for one attempt, active while its handler runs. */
export async function tracedAttempt(
  { runState, step, queue, handler }: TaskRequest & { runState: RunState; step: Step },
  call: () => Promise<Outcome>,
): Promise<Outcome> {
  const { run, version } = runState
  const attributes: Attributes = {
    'millrace.tenant.id': run.tenantId,
    'millrace.workflow.id': run.definitionId,
    ...(version.key !== undefined && { 'millrace.workflow.key': version.key }),
    'millrace.run.id': run.id,
    'millrace.run.replay': run.isReplay,
    ...(isDryRun(run) && { 'millrace.run.dry_run': true }),
    'millrace.step.id': stepRunId(run.id, step.seq),
    'millrace.step.name': step.name,
    'millrace.step.attempt': step.attempt,
    'millrace.handler': handler,
    'millrace.queue': queue,
  }
  const parent = restoreContext(run.state.trace)
  const span = trace
    .getTracer('millrace')
    .startSpan(`step ${step.name}`, { kind: SpanKind.CONSUMER, attributes }, parent)
  return endingSpans([span], async () => {
    const outcome = await context.with(trace.setSpan(parent, span), call)
    span.setAttribute('millrace.outcome', outcomeName(outcome))
    if (outcome.kind === 'failed')
      span
        .setAttribute('error.type', outcome.error.code)
        .setStatus({ code: SpanStatusCode.ERROR, message: outcome.error.message })
    return outcome
  })
}

export function outcomeName({ kind }: Outcome): string {
  return kind === 'answered' ? 'succeeded' : kind
}
