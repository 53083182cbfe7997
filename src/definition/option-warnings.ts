// Warns of options that have no effect because of another option, a default or the step's type. Valid durations have
// been rewritten as milliseconds before these checks run.
import { DEFAULT_MAX_BACKOFF_MS, formatDuration } from '../base/duration.js'
import { isRecord } from '../base/shapes.js'
import type { Review } from './review.js'
import type { Path } from './step-description.js'
import { descriptionOf } from './step-types.js'

type Fields = Record<string, unknown>

const shown = (ms: number): string => `"${formatDuration(ms)}"`

/** Warns of a backoff that `maxBackoffMs` cuts short. Returns the wait before the second attempt, if there is one. */
export function reviewBackoff(policy: unknown, at: Path, review: Review): number | undefined {
  if (!isRecord(policy)) return undefined
  const { maxAttempts, backoff, backoffMs, maxBackoffMs: cap = DEFAULT_MAX_BACKOFF_MS } = policy
  if (typeof backoffMs !== 'number' || typeof cap !== 'number' || maxAttempts === 1) return undefined
  const isDefault = policy.maxBackoffMs === undefined
  const capped = `maxBackoffMs, which is ${shown(cap)}${isDefault ? ' by default' : ''}`
  if (backoffMs > cap) {
    const more = backoff === 'fixed' ? '' : ', or more for waits that grow'
    review.warn(
      [...at, 'backoffMs'],
      `${shown(backoffMs)} is cut to ${capped}. Set maxBackoffMs: ${shown(backoffMs)}${more}.`,
    )
  } else if (
    isDefault &&
    backoffMs === cap &&
    maxAttempts !== 2 &&
    backoff !== undefined &&
    backoff !== 'fixed'
  ) {
    review.warn(
      [...at, 'backoff'],
      `has no effect, since the first wait already reaches ${capped}. Raise maxBackoffMs, or use "fixed".`,
    )
  }
  return Math.min(backoffMs, cap)
}

function reviewUnused(step: Fields, at: Path, review: Review): void {
  const description = descriptionOf(step.type)
  // A compensation is a handler, and takes these options from the step that it undoes.
  if (!description || description.hasHandler || step.compensate !== undefined) return
  const unused = `has no effect, since a ${step.type} step has no handler.`
  for (const field of ['retryPolicy', 'queue'])
    if (step[field] !== undefined)
      review.warn([...at, field], `${unused} Set it on each action that needs it.`)
  if (step.timeoutMs !== undefined && !description.hasTimeout)
    review.warn(
      [...at, 'timeoutMs'],
      `${unused} Set it on the workflow, or put the step beside a delay in a parallel with join: "race".`,
    )
}

/** `runTimeoutMs` is the workflow's `timeoutMs`, where that bounds the step. */
export function reviewStepOptions(step: Fields, at: Path, review: Review, runTimeoutMs: unknown): void {
  reviewUnused(step, at, review)
  const backoffMs = reviewBackoff(step.retryPolicy, [...at, 'retryPolicy'], review)
  if (typeof runTimeoutMs !== 'number') return
  const pauses = descriptionOf(step.type)?.pauses?.(step) ?? []
  const waits: [unknown, ...string[]][] = [
    ...pauses.map((field): [unknown, string] => [step[field], field]),
    [backoffMs, 'retryPolicy', 'backoffMs'],
  ]
  for (const [ms, ...path] of waits)
    if (typeof ms === 'number' && ms >= runTimeoutMs)
      review.warn(
        [...at, ...path],
        `${shown(ms)} never passes, since the workflow's timeoutMs of ${shown(runTimeoutMs)} fails the run first. Shorten it, or raise that timeoutMs.`,
      )
}

export function reviewDebounce(debounce: unknown, review: Review): void {
  if (!isRecord(debounce)) return
  const { windowMs, maxWaitMs } = debounce
  if (typeof windowMs === 'number' && typeof maxWaitMs === 'number' && maxWaitMs < windowMs)
    review.warn(
      ['debounce', 'maxWaitMs'],
      `${shown(maxWaitMs)} ends every wait before windowMs can. Use ${shown(windowMs)} or more, or shorten windowMs.`,
    )
}
