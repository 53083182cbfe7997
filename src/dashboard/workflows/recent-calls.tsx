import { useQuery } from '@tanstack/react-query'
import { SquareFunction } from 'lucide-react'
import type { ReactNode } from 'react'
import type { RunListItem, Workflow } from '../../client/index.js'
import { go, href } from '../app/route.js'
import { api } from '../app/session.js'
import { RunGraph } from '../run/run-graph.js'
import { type StepTree, treeOf } from '../run/tree.js'
import { Card } from '../ui/page.js'
import { Empty, Loaded } from '../ui/states.js'

const RUNS_CONSIDERED = 20

interface Sample {
  run: RunListItem
  tree: StepTree
  isPartial: boolean
}

/** A run that has completed shows the most of its function. A dry run executes no body. */
async function readSample(definitionId: string): Promise<Sample | null> {
  const { items } = await api.listRuns({ definitionId, limit: RUNS_CONSIDERED })
  const begun = items.filter(({ isDryRun, startedAt }) => !isDryRun && startedAt)
  const run = begun.find(({ status }) => status === 'completed') ?? begun[0]
  if (!run) return null
  const steps = await api.listRunSteps(run.id, { limit: 1000 })
  return { run, tree: treeOf(steps.items), isPartial: !!steps.nextCursor }
}

/** A function's steps are in its code, so its page shows those that one of its runs has called. */
export function RecentCalls({ workflow }: { workflow: Workflow }): ReactNode {
  const sample = useQuery({ queryKey: ['sample run', workflow.id], queryFn: () => readSample(workflow.id) })
  const source = sample.data && (
    <p className="muted">
      {sample.data.isPartial ? 'The first calls' : 'The calls'} of{' '}
      <a href={href('runs', sample.data.run.id)}>a recent run</a>. Other runs may make others, and every
      version executes the code that is deployed now.
    </p>
  )
  return (
    <Card title="Steps" beside={source}>
      <Loaded query={sample}>
        {(data) =>
          data ? (
            <RunGraph
              {...data}
              workflow={workflow}
              onSelect={(step) => go(href('runs', data.run.id, { step: step?.id }))}
            />
          ) : (
            <Empty icon={SquareFunction} title="No recent run has begun">
              A function's steps are in its code, and are drawn from a run that has called them.
            </Empty>
          )
        }
      </Loaded>
    </Card>
  )
}
