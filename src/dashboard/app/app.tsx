import { QueryClientProvider } from '@tanstack/react-query'
import { Compass } from 'lucide-react'
import { Component, type ReactNode, useEffect, useState } from 'react'
import { OverviewPage } from '../overview/overview-page.js'
import { RunPage } from '../run/run-page.js'
import { RunsPage } from '../runs/runs-page.js'
import { SchedulesPage } from '../schedules/schedules-page.js'
import { SignalPage } from '../signals/signal-page.js'
import { SignalsPage } from '../signals/signals-page.js'
import { Dialogs } from '../ui/command.js'
import { Page } from '../ui/page.js'
import { Empty, Failure, Loading } from '../ui/states.js'
import { WorkflowPage } from '../workflows/workflow-page.js'
import { WorkflowsPage } from '../workflows/workflows-page.js'
import { href, type Route, useRoute } from './route.js'
import { CallerContext, newPageCache, recheckCaller, useCallerQuery } from './session.js'
import { Shell } from './shell.js'
import { SignIn } from './sign-in.js'

/** Catches an error in rendering a page, so that the navigation and the other pages still work. */
class Boundary extends Component<{ children: ReactNode }, { error?: Error }> {
  override state: { error?: Error } = {}

  static getDerivedStateFromError(error: Error): { error: Error } {
    return { error }
  }

  override render(): ReactNode {
    const { error } = this.state
    return error ? <Failure error={error} onRetry={() => location.reload()} /> : this.props.children
  }
}

function pageOf({ section, id }: Route): ReactNode {
  switch (section) {
    case '':
      return <OverviewPage />
    case 'runs':
      return id ? <RunPage id={id} /> : <RunsPage />
    case 'workflows':
      return id ? <WorkflowPage id={id} /> : <WorkflowsPage />
    case 'schedules':
      return <SchedulesPage />
    case 'signals':
      return id ? <SignalPage id={id} /> : <SignalsPage />
    default:
      return (
        <Page title="Not found">
          <div className="card">
            <Empty icon={Compass} title="There is no such page">
              Check the address, or go to the <a href={href('')}>overview</a>.
            </Empty>
          </div>
        </Page>
      )
  }
}

/** One visit to a page. Nothing that it has read outlives it, so Back cannot show what an earlier caller saw. */
function Visit({ route }: { route: Route }): ReactNode {
  const [cache] = useState(newPageCache)
  useEffect(recheckCaller, [])
  return (
    <QueryClientProvider client={cache}>
      <Boundary>
        <Dialogs>{pageOf(route)}</Dialogs>
      </Boundary>
    </QueryClientProvider>
  )
}

export function App(): ReactNode {
  const route = useRoute()
  const { data: caller, error, refetch } = useCallerQuery()
  if (caller === null) return <SignIn />
  if (!caller)
    return (
      <main className="centered">{error ? <Failure error={error} onRetry={refetch} /> : <Loading />}</main>
    )
  return (
    <CallerContext key={`${caller.role} ${caller.tenantId}`} value={caller}>
      <Shell>
        <Visit key={`${route.section}/${route.id}`} route={route} />
      </Shell>
    </CallerContext>
  )
}
