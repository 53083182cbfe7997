import type { Engine } from '../../engine/api.js'
import type {
  PauseReason,
  RunError,
  RunTimelineEntry,
  WorkflowRun,
  WorkflowRunSummary,
  WorkflowStepRun,
} from '../../types/records.js'
import { type Line, type Style, styled } from '../terminal/output.js'
import { columns, table } from '../terminal/table.js'
import { printableJson, shortened } from '../terminal/text.js'
import { errorChain } from './error-chain.js'
import { stepTree } from './step-tree.js'
import { streamedBySteps } from './streamed.js'
import { moment, span, statusWord, timeOfDay } from './words.js'

const ENTRY_STYLES: Record<string, Style> = { completed: 'green', failed: 'red', retrying: 'yellow' }

function took({ startedAt, completedAt, failedAt, canceledAt }: WorkflowRunSummary): string {
  const endedAt = completedAt ?? failedAt ?? canceledAt
  return startedAt && endedAt ? span(+endedAt - +startedAt) : ''
}

function replayLabel({ isReplay, isDryRun }: WorkflowRunSummary): string {
  return isDryRun ? ' (dry run)' : isReplay ? ' (replay)' : ''
}

/** The key or name of each run's workflow. One that has been deleted goes by its id. */
async function workflowNames(engine: Engine, runs: WorkflowRunSummary[]): Promise<Map<string, string>> {
  const ids = [...new Set(runs.map(({ definitionId }) => definitionId))]
  const nameOf = async (id: string): Promise<[string, string]> => {
    const workflow = await engine.getWorkflow(id)
    return [id, workflow?.key ?? workflow?.name ?? id]
  }
  return new Map(await Promise.all(ids.map(nameOf)))
}

export async function runTable(engine: Engine, runs: WorkflowRunSummary[]): Promise<Line[]> {
  const names = await workflowNames(engine, runs)
  return table(
    ['RUN', 'STATUS', 'WORKFLOW', 'TENANT', 'AGE', 'TOOK', 'ERROR'],
    runs.map((run) => [
      run.id,
      statusWord(run.status),
      shortened(names.get(run.definitionId) ?? '', 30) + replayLabel(run),
      shortened(run.tenantId, 36),
      span(Date.now() - +run.createdAt),
      took(run),
      shortened((run.error ?? run.pauseReason)?.message ?? '', 50),
    ]),
  )
}

/** Tells why a run that has not failed is retrying a step, or has gone on without one. */
function latestError(steps: WorkflowStepRun[]): Pick<RunError, 'message' | 'details'> | undefined {
  const step = steps.findLast(({ errorDetails }) => errorDetails)
  return step && { message: step.errorMessage ?? '', details: step.errorDetails }
}

function faultLine({ code, stepName, message }: RunError | PauseReason): string {
  return `${code}${stepName ? ` in ${stepName}` : ''}: ${shortened(message, 500)}`
}

/** A run's steps, read a page at a time. */
export async function* stepsOf(engine: Engine, runId: string): AsyncGenerator<WorkflowStepRun> {
  let cursor: string | undefined
  do {
    const page = await engine.listRunSteps(runId, { limit: 1000, cursor })
    yield* page.items
    cursor = page.nextCursor
  } while (cursor)
}

/** The steps without what is large and never printed: inputs, results, and the details of all errors but the last. */
async function outlineOf(engine: Engine, runId: string): Promise<WorkflowStepRun[]> {
  const steps: WorkflowStepRun[] = []
  let lastFailed: WorkflowStepRun | undefined
  for await (const { input: _input, result: _result, ...step } of stepsOf(engine, runId)) {
    steps.push(step)
    if (!step.errorDetails) continue
    if (lastFailed) lastFailed.errorDetails = undefined
    lastFailed = step
  }
  return steps
}

export async function runDetails(engine: Engine, run: WorkflowRun, showsAll?: boolean): Promise<Line[]> {
  const steps = await outlineOf(engine, run.id)
  const [names, signal] = await Promise.all([workflowNames(engine, [run]), engine.getTrigger(run.triggerId)])
  const streamed = await streamedBySteps(engine, run.id)
  const { error, pauseReason, output } = run
  const shown = error ?? pauseReason ?? latestError(steps)
  const hasOutput = output !== undefined && printableJson(output) !== '{}'
  const facts: [string, string | false | undefined][] = [
    ['Workflow', `${names.get(run.definitionId)}, version ${run.definitionVersion}`],
    ['Tenant', run.tenantId],
    ['Signal', [signal?.type, signal?.resourceId, run.triggerId].filter(Boolean).join('  ')],
    ['Parent', run.parentRunId],
    ['Restarted from', run.restartedFrom],
    ['Restarted as', run.restartedAs],
    ['Unique key', run.uniqueKey],
    ['Created', moment(run.createdAt)],
    ['Expires', run.expiresAt && moment(run.expiresAt)],
    ['Took', took(run)],
    ['Reason', run.cancelReason],
    ['Error', error && faultLine(error)],
    ['Paused by', pauseReason && faultLine(pauseReason)],
    ['To go on', pauseReason && `mend the code, deploy it, and run: millrace runs resume ${run.id}`],
    ['Fingerprint', error?.fingerprint],
    ['Output', hasOutput && shortened(printableJson(output), 200)],
  ]
  return [
    [styled('bold', run.id), '  ', statusWord(run.status), replayLabel(run)],
    ...columns(facts.flatMap(([label, text]) => (text ? [[styled('dim', label), text]] : []))),
    ...(steps.length > 0 ? ['', ...stepTree(steps, run.createdAt, streamed, showsAll)] : []),
    ...(shown?.details ? ['', ...errorChain(shown.details, shown.message)] : []),
  ]
}

function detailOf({ type, detail = {} }: RunTimelineEntry): string {
  const { error, message, reason, attempt, data, fraction, level } = detail
  const parts = [
    type === 'step_started' && Number(attempt) > 1 && `attempt ${attempt}`,
    typeof fraction === 'number' && `${Math.round(fraction * 100)}%`,
    level !== undefined && level !== 'info' && `${level}:`,
    error ?? message ?? reason,
    data,
    type === 'run_upgraded' && `from version ${detail.fromVersion} to ${detail.toVersion}`,
    type === 'run_restarted' && `as ${detail.runId}`,
    type === 'answer_held' && `an answer for ${detail.stepName}`,
  ]
  return parts
    .filter(Boolean)
    .map((part) => (typeof part === 'string' ? part : printableJson(part)))
    .join(' ')
}

export function timelineLine(entry: RunTimelineEntry): Line {
  const { type, stepName, timestamp } = entry
  const event = type.replace(/^(step|run|answer)_/, '')
  const detail = shortened(detailOf(entry), 500)
  return [
    styled('dim', `${timeOfDay(timestamp)}  `),
    styled(ENTRY_STYLES[event] ?? 'dim', event.padEnd(11)),
    stepName ?? styled('bold', 'run'),
    detail && `  ${detail}`,
  ]
}
