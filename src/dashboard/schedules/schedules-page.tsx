import { CalendarClock, SearchX } from 'lucide-react'
import type { ReactNode } from 'react'
import { formatDuration } from '../../base/duration.js'
import type { Page as PageOf, PageQuery, ReadOptions, ScheduleSummary } from '../../client/index.js'
import type { SkipCause } from '../../types/schedules.js'
import { href, useRoute } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import { numeral } from '../text/numbers.js'
import { momentOf } from '../text/times.js'
import { ClearFilters, picked, TenantFilter, TextFilter } from '../ui/filters.js'
import { List } from '../ui/list.js'
import { Page } from '../ui/page.js'
import { Empty } from '../ui/states.js'
import type { Column } from '../ui/table.js'
import { Ago } from '../ui/time.js'

type Row = ScheduleSummary & { id: string }

const SKIP_WORDS: Record<SkipCause, string> = {
  limit: 'at a limit',
  disabled: 'workflow disabled',
  deleted: 'workflow deleted',
  filter: 'filtered out',
}

async function read(query: PageQuery, options: ReadOptions): Promise<PageOf<Row>> {
  const page = await api.listAllSchedules(query, options)
  const idOf = ({ tenantId, key, definitionId }: ScheduleSummary): string =>
    key === undefined ? definitionId : JSON.stringify([tenantId, key])
  return { ...page, items: page.items.map((item) => ({ ...item, id: idOf(item) })) }
}

function Timing({ everyMs, cronExpression, cronTimezone = 'UTC', jitterMs, endAt }: Row): ReactNode {
  const notes = [
    !everyMs && cronTimezone,
    jitterMs && `up to ${formatDuration(jitterMs)} later`,
    endAt && `until ${momentOf(endAt)}`,
  ]
  return (
    <>
      <code>{everyMs ? `every ${formatDuration(everyMs)}` : cronExpression}</code>
      <span className="clip muted second-line">{notes.filter(Boolean).join(', ')}</span>
    </>
  )
}

function NextTick({ nextTickAt, isEnabled }: Row): ReactNode {
  if (nextTickAt) return <Ago at={nextTickAt} />
  return <span className="muted">{isEnabled ? 'Ended' : 'Disabled'}</span>
}

/** A count of lost ticks, above when the last was lost, and why. */
function Lost({ count, lastAt, why }: { count: number; lastAt?: string; why?: string }): ReactNode {
  if (!lastAt) return <span className="muted">0</span>
  return (
    <>
      {numeral(count)}
      <span className="clip muted second-line">
        <Ago at={lastAt} />
        {why && `, ${why}`}
      </span>
    </>
  )
}

function Name({ schedule }: { schedule: Row }): ReactNode {
  const { key, definitionId, workflowName, droppedTicks, skippedTicks } = schedule
  return (
    <>
      <a className="row-link" href={href('workflows', definitionId)}>
        {workflowName}
      </a>
      {key === undefined ? (
        <span className="clip muted second-line">On the workflow</span>
      ) : (
        <code className="clip muted second-line">{key}</code>
      )}
      {droppedTicks + skippedTicks > 0 && (
        <span className="narrow-only clip muted">
          {numeral(droppedTicks)} dropped, {numeral(skippedTicks)} skipped
        </span>
      )}
    </>
  )
}

function columnsFor(isConfined: boolean): (Column<Row> | false)[] {
  return [
    { title: 'Schedule', cell: (schedule) => <Name schedule={schedule} /> },
    !isConfined && { title: 'Tenant', width: '12%', from: 'medium', cell: ({ tenantId }) => tenantId },
    { title: 'Ticks', width: '20%', from: 'medium', cell: Timing },
    { title: 'Next tick', width: 116, cell: NextTick },
    {
      title: 'Dropped',
      width: 110,
      from: 'medium',
      cell: ({ droppedTicks, lastDroppedAt }) => <Lost count={droppedTicks} lastAt={lastDroppedAt} />,
    },
    {
      title: 'Skipped',
      width: '19%',
      from: 'medium',
      cell: ({ skippedTicks, lastSkippedAt, lastSkipCause }) => (
        <Lost count={skippedTicks} lastAt={lastSkippedAt} why={lastSkipCause && SKIP_WORDS[lastSkipCause]} />
      ),
    },
  ]
}

export function SchedulesPage(): ReactNode {
  const filter = picked(useRoute().params, 'tenantId', 'key', 'definitionId')
  const { isConfined } = useCaller()
  return (
    <Page title="Schedules">
      <div className="filters few">
        <TenantFilter />
        <TextFilter name="key" label="Key" />
        <TextFilter name="definitionId" label="Workflow id" />
      </div>
      <List
        label="Schedules"
        queryKey={['schedules', filter]}
        read={(page, options) => read({ ...filter, ...page }, options)}
        columns={columnsFor(isConfined)}
        isCostly={!!filter.key && !filter.tenantId}
        empty={
          Object.keys(filter).length > 0 ? (
            <Empty icon={SearchX} title="No schedule matches" action={<ClearFilters />}>
              {filter.key && `Keys were searched for “${filter.key}”, which must match whole.`}
            </Empty>
          ) : (
            <Empty icon={CalendarClock} title="No schedules yet">
              Save one with <code>engine.upsertSchedule</code>, or give a workflow a{' '}
              <code>cronExpression</code>.
            </Empty>
          )
        }
      />
      <p className="muted">
        A dropped tick was missed while no worker was up. A skipped one came on time, and its workflow made no
        run.
      </p>
    </Page>
  )
}
