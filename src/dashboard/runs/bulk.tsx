import { useQuery, useQueryClient } from '@tanstack/react-query'
import { Ban, RotateCw } from 'lucide-react'
import { type ReactNode, useId } from 'react'
import type { RunCount, RunFilter, RunListItem, WorkflowStatus } from '../../client/index.js'
import { hasEnded, RUN_STATUSES } from '../../types/records.js'
import { api, useCaller } from '../app/session.js'
import { counted, numeral } from '../text/numbers.js'
import { momentOf } from '../text/times.js'
import { Ask, Confirmation } from '../ui/command.js'
import { Field } from '../ui/field.js'
import { Facts } from '../ui/page.js'
import { causeOf } from '../ui/states.js'
import { Notice, statusWord } from '../ui/status.js'
import { runFilterOf, statusesOf } from './filter.js'
import { grown, type Match, match } from './match.js'

const MOST_CAUSES = 4
const COMMANDS = {
  Retry: {
    icon: RotateCw,
    done: 'Retried',
    which: 'failed',
    applies: (status: WorkflowStatus) => status === 'failed',
    effect: 'Each goes on from its failed steps. Steps that were rolled back run again.',
    send: (filter: RunFilter) => api.retryRuns(filter),
  },
  Cancel: {
    icon: Ban,
    done: 'Canceled',
    which: 'unfinished',
    applies: (status: WorkflowStatus) => !hasEnded(status),
    effect: 'Running handlers are aborted, and completed steps that have a compensation are undone.',
    send: (filter: RunFilter, form: FormData) => api.cancelRuns(filter, reasonOf(form)),
  },
}

type Verb = keyof typeof COMMANDS

export function countedRuns({ count, capped }: RunCount): string {
  return `${capped ? 'more than ' : ''}${counted(count, 'run')}`
}

export function ReasonField(): ReactNode {
  return (
    <Field label="Reason (optional)">
      {(field) => <input {...field} name="reason" autoComplete="off" />}
    </Field>
  )
}

export function reasonOf(form: FormData): string | undefined {
  return String(form.get('reason')).trim() || undefined
}

function between(from: RunFilter['from'], to: RunFilter['to']): string {
  return [from && `from ${momentOf(String(from))}`, to && `before ${momentOf(String(to))}`]
    .filter(Boolean)
    .join(', ')
}

function Scope({ match: { asked, filter, runs } }: { match: Match }): ReactNode {
  const { status = [], payload, ids } = asked
  return (
    <Facts
      facts={{
        'Chosen from': ids && counted(ids.length, 'selected run'),
        Status: [status].flat().map(statusWord).join(', '),
        Tenant: asked.tenantId ?? (!ids && 'All'),
        Workflow: asked.definitionId
          ? runs[0]?.workflowName
          : (asked.workflow?.toString() ?? (!ids && !asked.fingerprint && 'All')),
        Version: asked.definitionVersion,
        'Signal type': asked.triggerType,
        'Resource id': asked.resourceId,
        'Unique key': asked.uniqueKey,
        Payload: payload && (
          <code>
            {[payload]
              .flat()
              .map((each) => JSON.stringify(each))
              .join(' or ')}
          </code>
        ),
        Cause: asked.fingerprint && <code>{asked.fingerprint}</code>,
        'Error contains': asked.errorMessage,
        'Failed step': asked.failedStep,
        'Error code': asked.errorCode,
        Created: between(filter.from, filter.to),
        Ended: between(filter.endedFrom, filter.endedTo),
      }}
    />
  )
}

/** What the runs failed of, so that one cause is not retried along with another unawares. */
function Causes({ runs, isSample }: { runs: RunListItem[]; isSample: boolean }): ReactNode {
  const groups = Map.groupBy(runs, ({ error }) => error?.fingerprint ?? error?.message)
  const causes = [...groups].sort(([, a], [, b]) => b.length - a.length)
  return (
    <section aria-label="Causes">
      <h3>
        {counted(causes.length, 'cause')} {isSample && `among the newest ${numeral(runs.length)}`}
      </h3>
      <ol className="entries">
        {causes.slice(0, MOST_CAUSES).map(([key, like]) => (
          <li key={key}>
            <strong className="number">{numeral(like.length)}×</strong>
            <span className="message">{like[0]?.error?.message}</span>
          </li>
        ))}
      </ol>
      {causes.length > MOST_CAUSES && (
        <p className="muted">and {numeral(causes.length - MOST_CAUSES)} more</p>
      )}
    </section>
  )
}

interface DialogProps {
  verb: Verb
  /** It throws for an address that cannot be read. */
  filterOf(): RunFilter
  onDone(): void
  onClose(): void
}

function BulkDialog({ verb, filterOf, onDone, onClose }: DialogProps): ReactNode {
  const command = COMMANDS[verb]
  const cache = useQueryClient()
  const queryKey = ['bulk', useId()]
  const { data, error } = useQuery({ queryKey, queryFn: () => match(filterOf()), staleTime: 'static' })
  const runs = data ? countedRuns(data) : 'runs'
  async function send(form: FormData): Promise<string> {
    const shown = data as Match
    const larger = await grown(shown)
    if (larger) {
      cache.setQueryData(queryKey, larger)
      throw new Error(
        `More runs match now than the ${numeral(shown.count)} that were counted. Confirm again.`,
      )
    }
    const { count } = await command.send(shown.filter, form)
    onDone()
    const rest =
      count < shown.count ? `. The other ${numeral(shown.count - count)} had changed meanwhile.` : ''
    return `${command.done} ${counted(count, 'run')}${rest}`
  }
  return (
    <Confirmation
      title={data?.count === 0 ? `Nothing to ${verb.toLowerCase()}` : `${verb} ${runs}?`}
      verb={`${verb} ${runs}`}
      isDestructive={verb === 'Cancel'}
      isReady={!!data?.count}
      send={send}
      onClose={onClose}
    >
      {error && <Notice status="failed" title={causeOf(error)} />}
      {!data && !error && <p className="muted">Counting…</p>}
      {data?.count === 0 && (
        <p>
          No {command.which} run {data.asked.ids ? 'is selected' : 'matches these filters'}.
        </p>
      )}
      {!!data?.count && (
        <>
          <p>{command.effect}</p>
          <Scope match={data} />
          {verb === 'Retry' ? <Causes runs={data.runs} isSample={!data.filter.ids} /> : <ReasonField />}
        </>
      )}
    </Confirmation>
  )
}

interface BulkProps {
  params: URLSearchParams
  /** The ids of the selected rows. With none, a command is for all runs that match, on whatever page they are. */
  selected: string[]
  onDone(): void
}

export function BulkActions({ params, selected, onDone }: BulkProps): ReactNode {
  const { isConfined, tenantId } = useCaller()
  const chosen = statusesOf(params)
  return (Object.keys(COMMANDS) as Verb[]).map((verb) => {
    const { icon, which, applies } = COMMANDS[verb]
    const status = RUN_STATUSES.filter(
      (each) => applies(each) && (chosen.length === 0 || chosen.includes(each)),
    )
    // A confined caller's tenant is named, so that the command does nothing if the cookie changes to another.
    const filterOf = (): RunFilter => ({
      ...runFilterOf(params),
      ...(isConfined && { tenantId }),
      ...(selected.length > 0 && { ids: selected }),
      status,
    })
    return (
      status.length > 0 && (
        <Ask
          key={verb}
          icon={icon}
          dialog={(onClose) => <BulkDialog {...{ verb, filterOf, onDone, onClose }} />}
        >
          {verb} {selected.length > 0 ? 'selected' : which}…
        </Ask>
      )
    )
  })
}
