import { useQuery } from '@tanstack/react-query'
import { createContext, useMemo } from 'react'
import type { Run, RunSnapshot, Signal, TimelineEntry, Workflow } from '../../client/index.js'
import { allSteps } from '../../definition/walk.js'
import type { StoredStep } from '../../types/workflows.js'
import { api } from '../app/session.js'
import type { Drawable } from '../graph/draw.js'
import { type StepTree, treeOf } from './tree.js'

/** All that the parts of a run's page read. */
export interface RunView {
  run: Run
  tree: StepTree
  /** Some steps have not been read yet, so nothing may be concluded from those that have. */
  isPartial: boolean
  timeline: TimelineEntry[]
  /** The timeline by step. The run's own entries are under `undefined`. */
  entries: Map<string | undefined, TimelineEntry[]>
  /** The version that the run follows. */
  workflow: Drawable & Partial<Workflow>
  /** By name. Steps that a handler returned are not among them. */
  definitions: Map<string, StoredStep>
  signal: Signal | undefined
}

/** The run as it is now, for a dialog that was opened earlier. */
export const LiveView = createContext<RunView | undefined>(undefined)

/** Gives nothing until the run's workflow is known, so that the page does not jump. */
export function useRunView({ run, steps, timeline, isPartial = false }: RunSnapshot): RunView | undefined {
  const { definitionId = '', definitionVersion = 0, triggerId = '' } = run ?? {}
  // Neither ever changes. A run's own copy of its workflow lacks the name and `finally`.
  const once = { enabled: !!run, staleTime: 'static' } as const
  const version = useQuery({
    queryKey: ['version', definitionId, definitionVersion],
    queryFn: () => api.getWorkflowVersion(definitionId, definitionVersion),
    ...once,
  })
  const { data: signal } = useQuery({
    queryKey: ['signal', triggerId],
    queryFn: () => api.getSignal(triggerId),
    ...once,
  })
  const workflow = version.data ?? run?.definitionSnapshot
  const tree = useMemo(() => treeOf(steps), [steps])
  const entries = useMemo(() => Map.groupBy(timeline, (entry) => entry.stepRunId), [timeline])
  const definitions = useMemo(
    () => new Map([...allSteps(workflow ?? { steps: [] })].map((step) => [step.name, step])),
    [workflow],
  )
  return run && workflow && version.isFetched
    ? { run, tree, isPartial, timeline, entries, workflow, definitions, signal }
    : undefined
}
