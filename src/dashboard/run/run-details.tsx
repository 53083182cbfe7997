import type { ReactNode } from 'react'
import type { TimelineEntry } from '../../client/index.js'
import { Card } from '../ui/page.js'
import { Loading } from '../ui/states.js'
import { Snippet, Value } from '../ui/value.js'
import { Clock, LogLine, Portions } from './entries.js'
import { nameOf } from './items.js'
import type { RunView } from './run-view.js'
import { answerIn } from './standing.js'

const TOLD = /^(run_.*|step_failed|step_retrying|answer_held|log)$/

export function RunValues({ view: { run, signal } }: { view: RunView }): ReactNode {
  const hasContext = run.status !== 'completed' && Object.keys(run.context).length > 0
  return (
    <div className="card padded values">
      <Value title="Signal payload" value={signal?.payload} />
      <Value title="Output" value={run.output} />
      {hasContext && <Value title="Results so far" value={run.context} />}
    </div>
  )
}

function isTold({ type, stepType }: TimelineEntry): boolean {
  return TOLD.test(type) || (type === 'step_completed' && stepType === 'wait')
}

/** What happened, as the rest of a sentence about a step or the run, and any value that came with it. */
function wordsFor({ tree, entries }: RunView, entry: TimelineEntry): [what: string, value?: unknown] {
  const { type, stepRunId, detail = {} } = entry
  if (type === 'step_retrying') return [`failed on attempt ${detail.attempt}`]
  if (type === 'run_upgraded') return [`upgraded from version ${detail.fromVersion} to ${detail.toVersion}`]
  if (type === 'answer_held') return ['got an answer, which was held for it', answerIn(detail.result)]
  if (type !== 'step_completed') return [type.replace(/^[a-z]+_/, '')]
  // A step keeps only its latest result, and a retry of the run may have made it wait again.
  const isLatest = entries.get(stepRunId)?.findLast((each) => each.type === type) === entry
  const result = isLatest ? tree.byId.get(stepRunId ?? '')?.result : undefined
  if (!result) return ['ended']
  if (result.timedOut) return ['timed out']
  return [result.triggerId ? 'got its signal' : 'was answered', answerIn(result)]
}

function Event({ view, entry }: { view: RunView; entry: TimelineEntry }): ReactNode {
  const { type, timestamp, stepRunId, stepName, detail = {} } = entry
  const step = view.tree.byId.get(stepRunId ?? '')
  const name = type === 'answer_held' ? String(detail.stepName) : (stepName ?? 'Run')
  const [what, value] = wordsFor(view, entry)
  const why = detail.fromStep ? `from ${detail.fromStep}` : (detail.error ?? detail.reason)
  return (
    <>
      <Clock at={timestamp} />
      <span className="message">
        <strong>
          {step ? nameOf(view.tree, step) : name} {what}
        </strong>{' '}
        <span className="muted">{why ? String(why) : ''}</span>
      </span>
      {value !== undefined && <Snippet value={value} />}
    </>
  )
}

/** The logs of all steps, in order with the run's own events, each failure and the end of each wait. */
export function History({ view }: { view: RunView }): ReactNode {
  return (
    <Card title="History and logs">
      <div className="listed">
        {view.timeline.length === 0 && <Loading />}
        <Portions items={view.timeline.filter(isTold)} keptAs="history">
          {(entry) =>
            entry.type === 'log' ? <LogLine entry={entry} hasStep /> : <Event view={view} entry={entry} />
          }
        </Portions>
      </div>
    </Card>
  )
}
