import { useQuery } from '@tanstack/react-query'
import { Compass } from 'lucide-react'
import { Component, type ReactNode } from 'react'
import { OverviewPage } from '../overview/overview-page.js'
import { RunPage } from '../run/run-page.js'
import { RunsPage } from '../runs/runs-page.js'
import { SchedulesPage } from '../schedules/schedules-page.js'
import { SignalPage } from '../signals/signal-page.js'
import { SignalsPage } from '../signals/signals-page.js'
import { Page } from '../ui/page.js'
import { Empty, Failure, Loading } from '../ui/states.js'
import { WorkflowPage } from '../workflows/workflow-page.js'
import { WorkflowsPage } from '../workflows/workflows-page.js'
import { href, type Route, useRoute } from './route.js'
import { api, CallerContext, statusOf } from './session.js'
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

export function App(): ReactNode {
  const route = useRoute()
  const me = useQuery({
    queryKey: ['me'],
    queryFn: ({ signal }) => api.me({ abortSignal: signal }),
    // Do not refetch while signed out. That would reset the sign-in form when the user comes back with a copied token.
    refetchOnWindowFocus: (query) => query.state.status !== 'error',
  })
  if (statusOf(me.error) === 401) return <SignIn />
  if (!me.data)
    return (
      <main className="centered">
        {me.error ? <Failure error={me.error} onRetry={me.refetch} /> : <Loading />}
      </main>
    )
  return (
    <CallerContext value={me.data}>
      <Shell>
        <Boundary key={`${route.section}/${route.id}`}>{pageOf(route)}</Boundary>
      </Shell>
    </CallerContext>
  )
}
