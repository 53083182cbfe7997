// Finds the steps at which a run stands, and says in words why each is not running.
import type { ReactNode } from 'react'
import type { Step } from '../../client/index.js'
import { href } from '../app/route.js'
import { percent } from '../text/numbers.js'
import { SECOND } from '../text/times.js'
import { Ago, useNow } from '../ui/time.js'
import { Snippet } from '../ui/value.js'
import type { RunView } from './run-view.js'
import { originOf, type StepTree } from './tree.js'

const HOLDS: Record<string, string> = {
  concurrency: "its action's concurrency limit",
  rateLimit: "its action's rate limit",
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
  return open.filter(({ id }) => !parents.has(id))
}

export function failedStep({ run: { error }, tree, isPartial }: RunView): Step | undefined {
  if (!error || isPartial) return undefined
  const named = tree.steps.filter(({ name, status }) => name === error.stepName && status === 'failed')
  const step = named.findLast(({ errorMessage }) => errorMessage === error.message) ?? named.at(-1)
  return step && originOf(tree, step)
}

/**
 * The signal type that a step waits for. A step that a handler returned has no definition, so the timeline comes
 * first.
 */
function awaitedSignal({ definitions, entries }: RunView, step: Step): string | undefined {
  const told = entries.get(step.id)?.findLast(({ type }) => type === 'step_scheduled')?.detail?.signal
  if (typeof told === 'string') return told
  const definition = definitions.get(step.name)
  return definition?.type === 'wait' ? definition.signal : undefined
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
  return isOpen && awaitedSignal(view, step) === undefined && !heldAnswer(view, step)
}

/** The payload in a wait's result. A result that is masked whole is only its mask. */
export function answerIn(result: unknown): unknown {
  return typeof result === 'object' && result !== null ? (result as { payload?: unknown }).payload : result
}

/** A timer is overdue while its run is paused, or no worker is up. */
function Due({ at, words, ifOverdue }: { at: string; words: string; ifOverdue: string }): ReactNode {
  return (
    <>
      {Date.parse(at) > useNow(SECOND) ? words : ifOverdue} <Ago at={at} />.
    </>
  )
}

/** Why a step is not at work, as the rest of a sentence that begins with its name. */
export function whyIdle(view: RunView, step: Step): ReactNode {
  const { status, stepType, heldBy, scheduledFor, childRunId } = step
  if (heldBy) return `is held by ${HOLDS[heldBy] ?? heldBy}.`
  if (status === 'pending') return 'waits for a free worker.'
  if (status !== 'scheduled') return undefined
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
            'an answer'
          )}
          . {due('It times out', 'It was to time out')}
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
