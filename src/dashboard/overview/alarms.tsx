import type { ReactNode } from 'react'
import type { Stats } from '../../client/index.js'
import { href, type Params, searchParamsOf } from '../app/route.js'
import { useCaller } from '../app/session.js'
import { BulkButton } from '../runs/bulk.js'
import { PAUSED_BY_FAULT, runFilterOf } from '../runs/filter.js'
import { counted } from '../text/numbers.js'
import { MINUTE, span } from '../text/times.js'
import { Notice } from '../ui/status.js'

const STALLED_AFTER_MS = MINUTE

function Stall({ stats: { queues, overdueMs } }: { stats: Stats }): ReactNode {
  const runnableMs = Math.max(0, ...queues.map(({ oldestRunnableMs }) => oldestRunnableMs))
  if (Math.max(runnableMs, overdueMs) < STALLED_AFTER_MS) return null
  return (
    <Notice status="failed" title="Work is late. ">
      {runnableMs >= STALLED_AFTER_MS &&
        `A step that no limit or pause holds has waited for ${span(runnableMs)}. `}
      {overdueMs >= STALLED_AFTER_MS && `A timer, tick or start is overdue by ${span(overdueMs)}. `}
      Workers are missing or behind.
    </Notice>
  )
}

function PausedByFault({ count, scope }: { count: number; scope: Params }): ReactNode {
  const { isOperator } = useCaller()
  if (count === 0) return null
  const params = { ...scope, ...PAUSED_BY_FAULT }
  const resume = isOperator && (
    <BulkButton verb="Resume" filterOf={() => runFilterOf(searchParamsOf(params))}>
      Resume…
    </BulkButton>
  )
  const title = (
    <>
      <a href={href('runs', params)}>{counted(count, 'run')}</a> {count === 1 ? 'is' : 'are'} paused by a
      fault in a function's code.{' '}
    </>
  )
  return (
    <Notice status="paused" title={title} action={resume}>
      Nothing has been undone. Mend the code, deploy it, and resume.
    </Notice>
  )
}

/** What needs somebody's attention now. */
export function Alarms({ stats, scope }: { stats: Stats; scope: Params }): ReactNode {
  const { isConfined } = useCaller()
  return (
    <>
      {!isConfined && stats.workers.length === 0 && (
        <Notice status="failed" title="No worker is running. ">
          Signals are stored, and no step runs until you call <code>engine.start()</code> or run{' '}
          <code>millrace worker</code>.
        </Notice>
      )}
      <Stall stats={stats} />
      <PausedByFault count={stats.pausedByFault} scope={scope} />
    </>
  )
}
