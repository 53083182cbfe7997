import type { ReactNode } from 'react'
import type { Step, TimelineEntry } from '../../client/index.js'
import { hasEnded } from '../../types/records.js'
import { useCaller } from '../app/session.js'
import { describeStep, settingsOf } from '../graph/step-words.js'
import { span } from '../text/times.js'
import { Facts } from '../ui/page.js'
import { Mark, Status } from '../ui/status.js'
import { Elapsed, Moment } from '../ui/time.js'
import { Value } from '../ui/value.js'
import { RetryFrom } from './actions.js'
import { AnswerWait } from './answer.js'
import { type Bar, barsOf } from './bars.js'
import { ChildLink } from './children.js'
import { Clock, LogLine, Portions } from './entries.js'
import { Causes, ErrorChain } from './error-chain.js'
import { ItemValues } from './items.js'
import type { RunView } from './run-view.js'
import { progressOf, takesAnswer, whyIdle } from './standing.js'
import { StepStreams } from './step-streams.js'
import { isBody, sequenceOf } from './tree.js'

function Attempt({ bar: { status, from, to, attempt, error, details } }: { bar: Bar }): ReactNode {
  return (
    <>
      <Clock at={new Date(from).toISOString()} />
      <span className="row">
        <Mark status={status} isNamed />
        Attempt {attempt}
        <span className="muted push">{to !== undefined && span(to - from)}</span>
      </span>
      {error && <span className="muted message">{error}</span>}
      <Causes details={details} />
    </>
  )
}

function whyNoLogs({ completedAt }: Step, entries: TimelineEntry[]): string {
  if (!completedAt) return 'Nothing has been logged yet.'
  // A long run's timeline arrives well after its steps.
  const isRead = entries.some(({ type }) => /^step_(completed|failed|skipped)$/.test(type))
  return isRead ? 'This step logged nothing.' : 'Loading…'
}

function typeOf(step: Step): string {
  if (step.call) return `step.${step.call.kind}`
  return isBody(step) ? "the function's own code, outside its steps" : step.stepType
}

/** All that is known of one step. */
export function Inspector({ view, step }: { view: RunView; step: Step }): ReactNode {
  const { isOperator } = useCaller()
  const { run, tree, workflow } = view
  const { name, status, startedAt, completedAt, childRunId } = step
  const definition = isBody(step) ? undefined : view.definitions.get(name)
  const entries = view.entries.get(step.id) ?? []
  const attempts = barsOf(step, entries).filter(({ kind }) => kind === 'work')
  const logs = entries.filter(({ type }) => type === 'log')
  const passed = entries.findLast(({ type }) => type === 'step_completed')?.detail?.passed
  const parent = tree.byId.get(step.parentStepRunId ?? '')
  const idle = whyIdle(view, step)
  const isHandler = step.stepType === 'action'
  const fault = isBody(step) ? run.pauseReason : undefined
  const callNumber = tree.callNumbers.get(step.id)
  // A function is retried from the first call of a name, so a later one must not offer it.
  const isStart = step.call ? (callNumber ?? 1) === 1 : workflow.steps.some((each) => each.name === name)
  const mayRetryFrom = hasEnded(run.status) && !run.restartedAs && isStart
  return (
    <section className="card" aria-label="Step">
      <header>
        <h2>{name}</h2>
        <Status status={status} />
        <span className="push">
          {isOperator && mayRetryFrom && <RetryFrom run={run} step={step} />}
          {isOperator && takesAnswer(view, step) && <AnswerWait view={view} step={step} />}
        </span>
      </header>
      <div className="padded stack">
        {idle && <p>This step {idle}</p>}
        <Facts
          facts={{
            Type: definition ? describeStep(definition) : typeOf(step),
            Call: callNumber && `number ${callNumber} of this name`,
            Within: parent && [parent.name, sequenceOf(tree, step)].filter(Boolean).join(', '),
            'Only when': definition?.when && <code>{definition.when}</code>,
            Answer: typeof passed === 'boolean' && String(passed),
            Started: startedAt && <Moment at={startedAt} />,
            Duration: startedAt && <Elapsed from={startedAt} to={completedAt} />,
            Progress: progressOf(step),
            'Error code': step.errorCode && <code>{step.errorCode}</code>,
            'Child run': childRunId && <ChildLink id={childRunId} />,
          }}
        />
        <ItemValues tree={tree} step={step} />
        <Value title="Error" value={fault?.message ?? step.errorMessage} isError />
        <ErrorChain details={fault?.details ?? step.errorDetails} />
        {attempts.length > 1 && (
          <section aria-label="Attempts">
            <h3>Attempts</h3>
            <Portions items={attempts}>{(bar) => <Attempt bar={bar} />}</Portions>
          </section>
        )}
        <Value title="Input" value={step.input} />
        {['action', 'condition'].includes(step.stepType) && (
          <StepStreams key={step.id} run={run} step={step} />
        )}
        <Value title="Result" value={step.result} />
        {(isHandler || logs.length > 0) && (
          <section aria-label="Logs">
            <h3>Logs</h3>
            <Portions items={logs}>{(entry) => <LogLine entry={entry} />}</Portions>
            {logs.length === 0 && <p className="muted">{whyNoLogs(step, entries)}</p>}
          </section>
        )}
        <Value title="Settings" value={definition && settingsOf(definition)} />
      </div>
    </section>
  )
}
