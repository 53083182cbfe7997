import { groupBy } from '../../base/group-by.js'
import { descriptionOf } from '../../definition/step-types.js'
import type { SkipReason, StepStatus, WorkflowStepRun } from '../../types/records.js'
import { type Line, type Span, styled } from '../terminal/output.js'
import { columns } from '../terminal/table.js'
import { shortened } from '../terminal/text.js'
import { counted, moment, span, statusStyle, statusWord } from './words.js'

const MARKS: Record<StepStatus, string> = {
  pending: '○',
  scheduled: '◷',
  running: '●',
  completed: '✓',
  failed: '✗',
  skipped: '-',
}
const SKIP_NOTES: Record<SkipReason, string> = {
  when: 'its when was false',
  condition: 'a condition was false',
  stopped: 'stopped',
  dryRun: 'dry run',
  replayOption: 'by an option of the replay',
  replayUnsafe: 'not safe to replay',
}
/**
 * A step with many items, branches or iterations shows this many of the first, of the failed and of the running ones.
 */
const SEQUENCES_SHOWN = 10

interface Node {
  label: Line
  cells?: Line[]
  /** Lines that go under it. */
  notes?: Span[]
  children?: Node[]
}

function notesOn({
  status,
  attempt,
  heldBy,
  scheduledFor,
  progress,
  childRunId,
  skipReason,
}: WorkflowStepRun): string {
  const notes = [
    attempt > 1 && `attempt ${attempt}`,
    skipReason && SKIP_NOTES[skipReason],
    heldBy && `held by ${heldBy}`,
    status === 'scheduled' && scheduledFor && `until ${moment(scheduledFor)}`,
    status === 'running' &&
      progress &&
      `${Math.round(progress.fraction * 100)}% ${progress.message ?? ''}`.trim(),
    childRunId,
  ]
  return notes.filter(Boolean).join(', ')
}

function othersNode(count: number): Node {
  return { label: styled('dim', `… ${counted(count, 'other')}: add --all`) }
}

function worthShowing(sequences: WorkflowStepRun[][]): WorkflowStepRun[][] {
  const having = (...statuses: StepStatus[]): WorkflowStepRun[][] =>
    sequences
      .filter((sequence) => sequence.some(({ status }) => statuses.includes(status)))
      .slice(0, SEQUENCES_SHOWN)
  const chosen = new Set([
    ...sequences.slice(0, SEQUENCES_SHOWN),
    ...having('failed'),
    ...having('running', 'scheduled'),
  ])
  return sequences.filter((sequence) => chosen.has(sequence))
}

/** A run's steps, nested as they ran, each with its start after `origin`, its duration, its error and its lines in `streamed`. */
export function stepTree(
  steps: WorkflowStepRun[],
  origin: Date,
  streamed: Map<string, string[]>,
  showsAll = false,
): Line[] {
  const byParent = groupBy(steps, (step) => step.parentStepRunId)

  function childrenOf({ id, stepType }: WorkflowStepRun): Node[] {
    const children = byParent.get(id) ?? []
    const sequenceName = descriptionOf(stepType)?.listNoun
    if (!sequenceName) return children.map(nodeOf)
    const numbered = children.filter(({ branchIndex }) => branchIndex !== undefined)
    const sequences = [...groupBy(numbered, (step) => step.branchIndex as number)]
      .sort(([a], [b]) => a - b)
      .map(([, sequence]) => sequence)
    const shown = showsAll ? sequences : worthShowing(sequences)
    const nodes = shown.map(
      (sequence): Node => ({
        label: styled('dim', `${sequenceName} ${sequence[0]?.branchIndex}`),
        children: sequence.map(nodeOf),
      }),
    )
    if (shown.length < sequences.length) nodes.push(othersNode(sequences.length - shown.length))
    return [...nodes, ...children.filter(({ branchIndex }) => branchIndex === undefined).map(nodeOf)]
  }

  /** A function's calls stand in the place of its body, which is drawn only if it has something of its own to tell. */
  function topNodesOf(step: WorkflowStepRun): Node[] {
    const calls = byParent.get(step.id) ?? []
    if (!calls[0]?.call) return [nodeOf(step)]
    const { heldBy, errorMessage } = step
    const hasOwnError =
      errorMessage !== undefined && calls.every((call) => call.errorMessage !== errorMessage)
    const shown = new Set([
      ...worthShowing(calls.map((call) => [call])).flat(),
      ...calls.slice(showsAll ? 0 : -SEQUENCES_SHOWN),
    ])
    const nodes: Node[] = []
    let leftOut = 0
    for (const call of calls) {
      if (leftOut > 0 && shown.has(call)) nodes.push(othersNode(leftOut))
      if (shown.has(call)) nodes.push(nodeOf(call))
      leftOut = shown.has(call) ? 0 : leftOut + 1
    }
    return heldBy || hasOwnError ? [...nodes, { ...nodeOf(step), children: [] }] : nodes
  }

  function nodeOf(step: WorkflowStepRun): Node {
    const { name, stepType, status, startedAt, completedAt, errorCode, errorMessage } = step
    return {
      label: [styled(statusStyle(status), MARKS[status]), ` ${shortened(name, 60)}`],
      cells: [
        styled('dim', step.call?.kind ?? stepType),
        statusWord(status),
        styled('dim', startedAt ? `+${span(+startedAt - +origin)}` : ''),
        startedAt ? span(+(completedAt ?? Date.now()) - +startedAt) : '',
        notesOn(step),
      ],
      notes: [
        ...(errorMessage === undefined
          ? []
          : [styled('red', `${errorCode}: ${shortened(errorMessage, 500)}`)]),
        ...(streamed.get(step.id) ?? []).map((line) => styled('dim', line)),
      ],
      children: childrenOf(step),
    }
  }

  const rows: Line[][] = []
  function draw(nodes: Node[], indent: string): void {
    for (const [n, { label, cells = [], notes = [], children = [] }] of nodes.entries()) {
      const [twig, trunk] = n === nodes.length - 1 ? ['└─ ', '   '] : ['├─ ', '│  ']
      rows.push([[styled('dim', indent + twig), label].flat(), ...cells])
      for (const note of notes)
        rows.push([[styled('dim', `${indent}${trunk}${children.length > 0 ? '│' : ' '} `), note]])
      draw(children, indent + trunk)
    }
  }
  draw((byParent.get(undefined) ?? []).flatMap(topNodesOf), '')
  return columns(rows)
}
