// Finds the steps at which a run stands, and says in words why each is not running.
import type { ReactNode } from 'react'
import type { Step } from '../../client/index.js'
import { href } from '../app/route.js'
import { percent } from '../text/numbers.js'
import { SECOND } from '../text/times.js'
import { Ago, useNow } from '../ui/time.js'
import { Snippet } from '../ui/value.js'
import type { RunView } from './run-view.js'
import { SKIPS } from './skips.js'
import { isBody, originOf, type StepTree } from './tree.js'

const HOLDS: Record<string, string> = {
  concurrency:
    "its action's concurrency limit. Actions may share one by name, and a tenant's quota may replace it",
  rateLimit: "its action's rate limit. Actions may share one by name, and a tenant's quota may replace it",
  breaker: "its action's circuit breaker, which is open",
  tenantConcurrency: "its tenant's concurrency limit",
  tenantPaused: 'the pause of its tenant',
  queuePaused: 'the pause of its queue',
  handler: 'the lack of a worker that has its handler',
}

/** The steps at which the run stands: unfinished, with none unfinished inside them. */
export function unfinishedSteps({ steps }: StepTree): Step[] {
  const open = steps.filter(
    ({ status }) => status === 'pending' || status === 'scheduled' || status === 'running',
  )
  const parents = new Set(open.map((step) => step.parentStepRunId))
  // A function's body only waits for its open calls, unless it is kept from a worker.
  const isInBackground = (step: Step): boolean =>
    isBody(step) && open.length > 1 && !step.heldBy && !step.scheduledFor
  return open.filter((step) => !parents.has(step.id) && !isInBackground(step))
}

/** Whether a retry has dropped this call of a function, and the body has not made it again. */
export function isForgotten({ call }: Step): boolean {
  return !!call && call.after === undefined
}

export function failedStep({ run: { error }, tree, isPartial }: RunView): Step | undefined {
  if (!error || isPartial) return undefined
  const named = tree.steps.filter(({ name, status }) => name === error.stepName && status === 'failed')
  const step = named.findLast(({ errorMessage }) => errorMessage === error.message) ?? named.at(-1)
  return step && originOf(tree, step)
}

/**
 * The signal type that a step waits for. A function's call, or a step that a handler returned, has no definition, so the timeline comes
 * first. It is `null` for a wait that takes an answer, and undefined until the one or the other has been read.
 */
function awaitedSignal({ definitions, entries }: RunView, step: Step): string | null | undefined {
  const told = entries.get(step.id)?.findLast(({ type }) => type === 'step_scheduled')
  if (typeof told?.detail?.signal === 'string') return told.detail.signal
  const definition = definitions.get(step.name)
  return definition?.type === 'wait' ? (definition.signal ?? null) : told && null
}

/** What has become of the last answer to a function's wait that has a schema, which the body must check. */
function Offer({ view, step }: { view: RunView; step: Step }): ReactNode {
  const last = view.entries
    .get(step.id)
    ?.findLast(({ type }) => ['step_offered', 'log', 'step_scheduled'].includes(type))
  if (last?.type === 'step_offered') return ' It has one that the function has yet to check.'
  return last?.type === 'log' && <span className="message">{String(last.detail?.message)}</span>
}

/** The result that a wait will have once its paused run is resumed. */
export function heldAnswer({ entries }: RunView, step: Step): Step['result'] {
  if (step.status !== 'scheduled') return undefined
  const last = entries
    .get(step.id)
    ?.findLast(({ type }) => type === 'answer_held' || type === 'step_scheduled')
  return last?.detail?.result as Step['result']
}

export function takesAnswer(view: RunView, step: Step): boolean {
  const isOpen = step.stepType === 'wait' && step.status === 'scheduled'
  return isOpen && awaitedSignal(view, step) === null && !heldAnswer(view, step)
}

/** The payload in a wait's result. A result that is masked whole is only its mask. */
export function answerIn(result: unknown): unknown {
  return typeof result === 'object' && result !== null ? (result as { payload?: unknown }).payload : result
}

/** A timer is overdue while its run is paused, or no worker is up. */
export function Due({ at, words, ifOverdue }: { at: string; words: string; ifOverdue: string }): ReactNode {
  return (
    <>
      {Date.parse(at) > useNow(SECOND) ? words : ifOverdue} <Ago at={at} />.
    </>
  )
}

/** Why a step is not at work, as the rest of a sentence that begins with its name. */
export function whyIdle(view: RunView, step: Step): ReactNode {
  const { status, stepType, heldBy, scheduledFor, childRunId, skipReason } = step
  if (isForgotten(step)) return 'was forgotten by a retry. It runs afresh if the function calls it again.'
  if (skipReason) return `was skipped, because ${SKIPS[skipReason].because}.`
  if (heldBy) return `is held by ${HOLDS[heldBy] ?? heldBy}.`
  if (status === 'pending')
    return view.run.status === 'paused' ? 'goes on when the run is resumed.' : 'waits for a free worker.'
  if (status !== 'scheduled') return undefined
  if (isBody(step) && !scheduledFor)
    return 'is set aside until one of its calls has ended, and holds no worker.'
  const held = heldAnswer(view, step)
  if (held)
    return (
      <>
        holds an answer, which it takes when the run is resumed: <Snippet value={answerIn(held)} />
      </>
    )
  const due = (words: string, ifOverdue: string): ReactNode =>
    scheduledFor && <Due at={scheduledFor} words={words} ifOverdue={ifOverdue} />
  const signal = awaitedSignal(view, step)
  switch (stepType) {
    case 'wait':
      return (
        <>
          waits for{' '}
          {signal ? (
            <>
              the signal <code>{signal}</code>
            </>
          ) : (
            `${signal === undefined ? 'a signal or ' : ''}an answer`
          )}
          . {due('It times out', 'It was to time out')}
          {step.call && <Offer view={view} step={step} />}
        </>
      )
    case 'workflow':
      return (
        <>
          waits for its <a href={href('runs', childRunId ?? '')}>child run</a>.
        </>
      )
    case 'delay':
      return due('is a delay that ends', 'is a delay that was to end')
    case 'loop':
      return due('begins its next iteration', 'was to begin its next iteration')
    default:
      return due('will be tried again', 'was to be tried again')
  }
}

export function progressOf({ status, progress }: Step): string | undefined {
  return status === 'running' && progress
    ? `${percent(progress.fraction)} ${progress.message ?? ''}`
    : undefined
}
