import { useQuery, useQueryClient } from '@tanstack/react-query'
import { Ban, type LucideIcon, Play, RotateCw } from 'lucide-react'
import { type ReactNode, useId } from 'react'
import type { RunCount, RunFilter, RunListItem, WorkflowStatus } from '../../client/index.js'
import { hasEnded, RUN_STATUSES } from '../../types/records.js'
import { api } from '../app/session.js'
import { counted, numeral } from '../text/numbers.js'
import { momentOf } from '../text/times.js'
import { Ask, Confirmation, type Outcome } from '../ui/command.js'
import { Facts } from '../ui/page.js'
import { causeOf } from '../ui/states.js'
import { Notice, statusWord } from '../ui/status.js'
import { ReasonField, reasonOf, UpgradeFirst, versionIn } from './fields.js'
import { runFilterOf, statusesOf, useCallersFilter } from './filter.js'
import { grown, type Match, match } from './match.js'

const MOST_CAUSES = 4

interface Command {
  icon: LucideIcon
  done: string
  /** What the runs that it `applies` to are called. */
  which: string
  applies(status: WorkflowStatus): boolean
  effect: string
  /** What the dialog shows below the filters. */
  more(match: Match): ReactNode
  send(
    filter: RunFilter,
    form: FormData,
  ): Promise<{ count: number; refused?: { reason: string; count: number }[] }>
}

type Verb = 'Retry' | 'Resume' | 'Cancel'

const COMMANDS: Record<Verb, Command> = {
  Retry: {
    icon: RotateCw,
    done: 'Retried',
    which: 'failed',
    applies: (status) => status === 'failed',
    effect: 'Each goes on from its failed steps. Steps that were rolled back run again.',
    more: (match) => (
      <>
        <Causes match={match} />
        <UpgradeFirst>Upgrade each to its workflow's latest version first</UpgradeFirst>
      </>
    ),
    send: (filter, form) => api.retryRuns(filter, versionIn(form)),
  },
  Resume: {
    icon: Play,
    done: 'Resumed',
    which: 'paused',
    applies: (status) => status === 'paused',
    effect: "Each goes on where it stands. One whose function's code still has its fault is paused again.",
    more: (match) => <Causes match={match} />,
    send: (filter) => api.resumeRuns(filter),
  },
  Cancel: {
    icon: Ban,
    done: 'Canceled',
    which: 'unfinished',
    applies: (status) => !hasEnded(status),
    effect: 'Running handlers are aborted, and completed steps that have a compensation are undone.',
    more: () => <ReasonField />,
    send: (filter, form) => api.cancelRuns(filter, reasonOf(form)),
  },
}

export function countedRuns({ count, capped }: RunCount): string {
  return `${capped ? 'more than ' : ''}${counted(count, 'run')}`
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
        'Paused by a fault': asked.pausedByFault !== undefined && (asked.pausedByFault ? 'Yes' : 'No'),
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

function causeText({ error, pauseReason, isDryRun }: RunListItem): string {
  return `${isDryRun ? 'Dry run: ' : ''}${(error ?? pauseReason)?.message ?? 'Paused on request, and not by a fault'}`
}

/** Why the runs failed or were paused, so that one cause is not acted on along with another unawares. */
function Causes({ match: { runs, filter } }: { match: Match }): ReactNode {
  const isSample = !filter.ids
  const groups = Map.groupBy(runs, (run) => (!run.isDryRun && run.error?.fingerprint) || causeText(run))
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
            <span className="message">{causeText(like[0] as RunListItem)}</span>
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
  onDone?(): void
  onClose(): void
}

function BulkDialog({ verb, filterOf, onDone, onClose }: DialogProps): ReactNode {
  const command = COMMANDS[verb]
  const cache = useQueryClient()
  const queryKey = ['bulk', useId()]
  const { data, error } = useQuery({ queryKey, queryFn: () => match(filterOf()), staleTime: 'static' })
  const runs = data ? countedRuns(data) : 'runs'
  async function send(form: FormData): Promise<Outcome> {
    const shown = data as Match
    const larger = await grown(shown)
    if (larger) {
      cache.setQueryData(queryKey, larger)
      throw new Error(
        `More runs match now than the ${numeral(shown.count)} that were counted. Confirm again.`,
      )
    }
    const { count, refused = [] } = await command.send(shown.filter, form)
    onDone?.()
    const others = shown.count - count - refused.reduce((sum, each) => sum + each.count, 0)
    const done = `${command.done} ${counted(count, 'run')}`
    const shortfalls = [
      ...refused
        .slice(0, MOST_CAUSES)
        .map((each) => `${numeral(each.count)} could not be upgraded: ${each.reason}`),
      ...(others > 0
        ? [
            `${numeral(others)} had changed meanwhile${verb === 'Retry' ? ', or another run holds their unique key' : ''}.`,
          ]
        : []),
    ]
    return shortfalls.length > 0 ? { shortfall: `${done}. ${shortfalls.join(' ')}` } : done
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
          {command.more(data)}
        </>
      )}
    </Confirmation>
  )
}

/** Opens the dialog of one command. */
export function BulkButton({
  children,
  ...props
}: Omit<DialogProps, 'onClose'> & { children: ReactNode }): ReactNode {
  const ofCaller = useCallersFilter()
  const filterOf = (): RunFilter => ({ ...props.filterOf(), ...ofCaller })
  return (
    <Ask
      icon={COMMANDS[props.verb].icon}
      dialog={(onClose) => <BulkDialog {...{ ...props, filterOf, onClose }} />}
    >
      {children}
    </Ask>
  )
}

interface BulkProps {
  params: URLSearchParams
  /** The ids of the selected rows. With none, a command is for all runs that match, on whatever page they are. */
  selected: string[]
  onDone(): void
}

export function BulkActions({ params, selected, onDone }: BulkProps): ReactNode {
  const chosen = statusesOf(params)
  return (Object.keys(COMMANDS) as Verb[]).map((verb) => {
    const { which, applies } = COMMANDS[verb]
    const status = RUN_STATUSES.filter(
      (each) => applies(each) && (chosen.length === 0 || chosen.includes(each)),
    )
    const filterOf = (): RunFilter => ({
      ...runFilterOf(params),
      ...(selected.length > 0 && { ids: selected }),
      status,
    })
    return (
      status.length > 0 && (
        <BulkButton key={verb} {...{ verb, filterOf, onDone }}>
          {verb} {selected.length > 0 ? 'selected' : which}…
        </BulkButton>
      )
    )
  })
}
