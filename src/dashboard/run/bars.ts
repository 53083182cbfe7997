import type { Step, StepStatus, TimelineEntry } from '../../client/index.js'
import type { ErrorDetails } from '../../types/records.js'
import { isBody } from './tree.js'

/** A stretch of a step's life. Without `to`, it is still going on. */
export interface Bar {
  kind: 'queued' | 'work' | 'idle' | 'around'
  status: StepStatus
  from: number
  to?: number
  attempt?: number
  error?: string
  details?: ErrorDetails
}

const ENDINGS: Record<string, StepStatus> = {
  step_retrying: 'failed',
  step_failed: 'failed',
  step_completed: 'completed',
  step_skipped: 'skipped',
}

function kindOf(step: Step): Bar['kind'] {
  const { stepType } = step
  if (isBody(step)) return 'around'
  if (stepType === 'action' || stepType === 'condition') return 'work'
  return ['delay', 'wait', 'workflow'].includes(stepType) ? 'idle' : 'around'
}

/** One bar for each attempt, and a thin one for each wait for a worker or a backoff. */
export function barsOf(step: Step, entries: TimelineEntry[] = []): Bar[] {
  const kind = kindOf(step)
  const bars: Bar[] = []
  // The timeline does not say when a function's body leaves its worker, so the body gets one bar for all of its life.
  for (const { type, timestamp, detail } of isBody(step) ? [] : entries) {
    const ending = ENDINGS[type]
    if (!ending && type !== 'step_scheduled' && type !== 'step_started') continue
    const at = Date.parse(timestamp)
    const open = bars.at(-1)?.to === undefined ? bars.at(-1) : undefined
    if (open) open.to = at
    if (open && open.kind !== 'queued')
      Object.assign(open, {
        status: ending ?? 'skipped',
        error: detail?.error && String(detail.error),
        details: detail?.details,
      })
    if (type === 'step_started')
      bars.push({ kind, status: step.status, from: at, attempt: Number(detail?.attempt) })
    else if (!ending || type === 'step_retrying') bars.push({ kind: 'queued', status: 'pending', from: at })
  }
  // The steps may have been read a moment later than the timeline.
  if (step.startedAt && bars.every((bar) => bar.kind === 'queued'))
    bars.splice(0, bars.length, {
      kind,
      status: step.status,
      from: Date.parse(step.startedAt),
      attempt: step.attempt,
    })
  const last = bars.at(-1)
  if (last && step.completedAt) last.to ??= Date.parse(step.completedAt)
  return bars
}
