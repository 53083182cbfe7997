import type { UseQueryResult } from '@tanstack/react-query'
import { CloudOff, type LucideIcon, SearchX, TriangleAlert } from 'lucide-react'
import { type ReactNode, useRef } from 'react'
import { ApiError } from '../../client/index.js'
import { statusOf } from '../app/session.js'
import { Button } from './button.js'
import { Notice } from './status.js'

export function Loading(): ReactNode {
  return <div className="loading" role="progressbar" aria-label="Loading" />
}

interface EmptyProps {
  icon: LucideIcon
  title: string
  action?: ReactNode
  children?: ReactNode
}

export function Empty({ icon: Icon, title, action, children }: EmptyProps): ReactNode {
  return (
    <div className="state">
      <Icon />
      <strong>{title}</strong>
      {children && <p>{children}</p>}
      {action}
    </div>
  )
}

/** Whether the request got no answer from Millrace, so that nobody knows what became of it. */
export function isUnanswered(error: Error): boolean {
  return error instanceof ApiError && ['NETWORK', 'BAD_RESPONSE'].includes(error.code)
}

/** An error in an operator's words. The client's own are for the programmer who sets it up. */
export function causeOf(error: Error): string {
  const status = statusOf(error)
  if (status === 401) return 'You are no longer signed in. Sign in to the application again.'
  if (!isUnanswered(error)) return error.message
  return status === 0
    ? 'The server did not answer. Check your connection, and that the server is running.'
    : `A proxy or a sign-in page answered in place of the server, with the status ${status}.`
}

export function Failure({ error, onRetry }: { error: Error; onRetry(): void }): ReactNode {
  const status = statusOf(error)
  const retry = <Button onClick={() => onRetry()}>Try again</Button>
  return (
    <div role="alert">
      {status === 404 ? (
        <Empty icon={SearchX} title="Nothing has this id">
          It may have been pruned or deleted, or belong to another tenant.
        </Empty>
      ) : (
        <Empty icon={status === 0 ? CloudOff : TriangleAlert} title="This could not be loaded" action={retry}>
          {causeOf(error)}
        </Empty>
      )}
    </div>
  )
}

/** Shown above what was read earlier, so that it is not taken for the present. */
export function Stale({ error }: { error: Error | null | undefined }): ReactNode {
  if (!error) return null
  return (
    <div role="alert">
      <Notice status="waiting" title="This is out of date. ">
        {causeOf(error)}
      </Notice>
    </div>
  )
}

interface LoadedProps<Data> {
  query: UseQueryResult<Data>
  children(data: Data): ReactNode
}

export function Loaded<Data>({ query, children }: LoadedProps<Data>): ReactNode {
  // A query without data forgets its error while it polls again, which would make the page flicker.
  const lastError = useRef<Error>(null)
  if (query.error || query.errorUpdateCount === 0) lastError.current = query.error
  if (query.data !== undefined) return children(query.data)
  return lastError.current ? <Failure error={lastError.current} onRetry={query.refetch} /> : <Loading />
}
