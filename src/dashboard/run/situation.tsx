import type { ReactNode } from 'react'
import type { Step } from '../../client/index.js'
import { isFunction } from '../../definition/function-shape.js'
import { hasEnded } from '../../types/records.js'
import { href } from '../app/route.js'
import { useCaller } from '../app/session.js'
import { PAUSED_BY_FAULT } from '../runs/filter.js'
import { counted, numeral } from '../text/numbers.js'
import { Button } from '../ui/button.js'
import { Notice } from '../ui/status.js'
import { Moment } from '../ui/time.js'
import { AnswerWait } from './answer.js'
import { ChildSince } from './children.js'
import { Causes } from './error-chain.js'
import { nameOf } from './items.js'
import { Restarted } from './restarts.js'
import type { RunView } from './run-view.js'
import { Due, failedStep, heldAnswer, progressOf, takesAnswer, unfinishedSteps, whyIdle } from './standing.js'
import type { StepTree } from './tree.js'

const MOST_NOTICES = 3

function AtWork({ tree, steps }: { tree: StepTree; steps: Step[] }): ReactNode {
  const running = steps.filter(({ status }) => status === 'running')
  const [first] = running.length > 0 ? running : steps
  if (!first) return null
  if (steps.length > 1)
    return (
      <Notice status={first.status} title={`${counted(steps.length, 'step')} are under way. `}>
        {numeral(running.length)} running, {numeral(steps.length - running.length)} waiting for a free worker.
      </Notice>
    )
  return (
    <Notice status={first.status} title={`${nameOf(tree, first)} `}>
      {running.length > 0 ? 'is running.' : 'waits for a free worker.'} {progressOf(first)}
    </Notice>
  )
}

function Waits({ view }: { view: RunView }): ReactNode {
  const { isOperator } = useCaller()
  const { run, tree } = view
  const unfinished = unfinishedSteps(tree)
  const idle = unfinished.filter((step) => step.heldBy || step.status === 'scheduled')
  // A live run always has a notice, so that the page below it holds still.
  if (idle.length === 0) return run.status !== 'paused' && <AtWork tree={tree} steps={unfinished} />
  const rank = (step: Step): number => (takesAnswer(view, step) || heldAnswer(view, step) ? 0 : 1)
  const shown = idle
    .toSorted((a, b) => rank(a) - rank(b))
    .slice(0, idle.length > MOST_NOTICES ? 1 : MOST_NOTICES)
  return shown.map((step) => (
    <Notice
      key={step.id}
      status="waiting"
      title={`${nameOf(tree, step)} `}
      action={isOperator && takesAnswer(view, step) && <AnswerWait view={view} step={step} />}
    >
      {whyIdle(view, step)}
      {idle.length > shown.length && ` ${numeral(idle.length - 1)} other steps wait too.`}
    </Notice>
  ))
}

function Paused({ view: { run } }: { view: RunView }): ReactNode {
  const { pauseReason, definitionId } = run
  if (!pauseReason)
    return (
      <Notice status="paused" title="Paused. ">
        Nothing new starts, and timers, signals and answers take effect when the run is resumed.
      </Notice>
    )
  return (
    <Notice status="paused" title="Paused by a fault in the function's code ">
      <code className="muted">{pauseReason.code}</code>
      <p className="message">{pauseReason.message}</p>
      <Causes details={pauseReason.details} />
      <p className="muted">
        Nothing has been undone. Once the code is mended and deployed, resume this run, or{' '}
        <a href={href('runs', { definitionId, ...PAUSED_BY_FAULT })}>all that are paused so</a>.
      </p>
    </Notice>
  )
}

function NotStarted({ view: { run, workflow } }: { view: RunView }): ReactNode {
  const isShared = [workflow.concurrency, workflow.throttle].some((limit) => limit?.scope === 'global')
  return (
    <Notice status="pending" title="Not started. ">
      The run waits for its <code>startAt</code> time, or for its turn under a concurrency or throttle limit
      {isShared && ' that counts the runs of all tenants'}.{' '}
      {run.expiresAt && <Due at={run.expiresAt} words="It expires" ifOverdue="It was to expire" />}
    </Notice>
  )
}

/** The notice at the top of a run's page, which says why the run is in its present status. */
export function Situation({ view, onShow }: { view: RunView; onShow(step: Step): void }): ReactNode {
  const { run, tree, isPartial } = view
  const failed = failedStep(view)
  const fingerprint = !run.isDryRun && run.error?.fingerprint
  const isCleaningUp = hasEnded(run.status) && unfinishedSteps(tree).length > 0
  return (
    <>
      {run.isDryRun && (
        <Notice status="skipped" title="This is a dry run. ">
          It skips every action{isFunction(view.workflow) && " and the function's body"}, and counts in no
          failure rate or cause.
        </Notice>
      )}
      <Restarted run={run} />
      {run.error && (
        <Notice
          status="failed"
          title={failed ? `${nameOf(tree, failed)} failed ` : 'The run failed '}
          action={failed && <Button onClick={() => onShow(failed)}>Show step</Button>}
        >
          <code className="muted">{run.error.code}</code>
          <p className="message">{run.error.message}</p>
          <Causes details={run.error.details} />
          {failed?.childRunId && <ChildSince id={failed.childRunId} />}
          {fingerprint && (
            <a href={href('runs', { status: 'failed', fingerprint })}>All runs with this cause</a>
          )}
        </Notice>
      )}
      {run.status === 'canceled' && (
        <Notice status="canceled" title={isCleaningUp ? 'Canceled, and cleaning up' : 'Canceled'}>
          {run.cancelReason === 'expired' && run.expiresAt ? (
            <p>
              It expired at <Moment at={run.expiresAt} />, after which no handler may begin.
            </p>
          ) : (
            <p className="message">{run.cancelReason ?? 'No reason was given.'}</p>
          )}
        </Notice>
      )}
      {run.status === 'paused' && <Paused view={view} />}
      {run.status === 'pending' && tree.steps.length === 0 && <NotStarted view={view} />}
      {isPartial ? (
        <Notice status="pending" title="Loading the steps. ">
          {numeral(tree.steps.length)} have been read so far.
        </Notice>
      ) : (
        <Waits view={view} />
      )}
    </>
  )
}
