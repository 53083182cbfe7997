import { keepPreviousData, type UseQueryResult, useQuery } from '@tanstack/react-query'
import type { ReactNode } from 'react'
import type { Workflow } from '../../client/index.js'
import { LIVE_STATUSES } from '../../types/records.js'
import { href, setParams, useRoute } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import { numeral } from '../text/numbers.js'
import { POLL_MS } from '../ui/list.js'
import { Card } from '../ui/page.js'
import { Loaded, Loading, Stale } from '../ui/states.js'
import { type Column, Table } from '../ui/table.js'
import { Moment } from '../ui/time.js'
import { type Change, changesBetween, describeChange, valueText } from './changes.js'
import { Upgrade } from './upgrade.js'

/** What the table of versions shows of one. */
export interface VersionSummary extends Pick<Workflow, 'id' | 'version' | 'updatedAt'> {
  changes: string
}

function summarise(workflow: Workflow, before: Workflow | undefined): string {
  if (!before) return 'created'
  const [first, ...others] = changesBetween(before, workflow)
  if (!first) return 'no change'
  return describeChange(first) + (others.length > 0 ? `, and ${numeral(others.length)} more` : '')
}

/** Reads the versions a page at a time, and keeps none of their definitions. */
export async function readVersions(id: string, abortSignal: AbortSignal): Promise<VersionSummary[]> {
  const summaries: VersionSummary[] = []
  let before: Workflow | undefined
  let cursor: string | undefined
  do {
    const page = await api.listWorkflowVersions(id, { limit: 1000, cursor }, { abortSignal })
    for (const workflow of page.items) {
      const { version, updatedAt } = workflow
      summaries.push({ id, version, updatedAt, changes: summarise(workflow, before) })
      before = workflow
    }
    cursor = page.nextCursor
  } while (cursor)
  return summaries
}

/** Each version with the runs that an upgrade could move. */
export function Versions({ versions, shown }: { versions: VersionSummary[]; shown: Workflow }): ReactNode {
  const { id } = shown
  const { isOperator } = useCaller()
  const newest = versions.at(-1)?.version ?? 0
  const { data: counts, error } = useQuery({
    queryKey: ['runs by version', id],
    queryFn: ({ signal }) => api.countRunsByVersion(id, { abortSignal: signal }),
    select: (all) => new Map(all.map((each) => [each.version, each])),
    refetchInterval: POLL_MS * 3,
  })
  const runs = (title: string, field: 'unfinished' | 'failed', status: string): Column<VersionSummary> => ({
    title,
    width: title.length * 6 + 28,
    isNumber: true,
    cell({ version }) {
      const count = counts?.get(version)?.[field]
      if (!count) return <span className="muted">{counts ? 0 : '–'}</span>
      return (
        <a
          className="above"
          href={href('runs', { definitionId: id, definitionVersion: `${version}`, status })}
        >
          {numeral(count)}
        </a>
      )
    },
  })
  return (
    <Card title="Versions">
      <Stale error={error} />
      {/* biome-ignore lint/a11y/noNoninteractiveTabindex: the keyboard must be able to scroll it */}
      <div className="scrolls versions" tabIndex={0}>
        <Table<VersionSummary>
          label="Versions"
          rows={versions.toReversed()}
          keyOf={({ version }) => `${version}`}
          columns={[
            {
              title: 'Version',
              cell: ({ version, changes }) => (
                <div className="row wrap apart">
                  <div>
                    <a
                      className="row-link"
                      href={href('workflows', id, { version: `${version}` })}
                      aria-current={version === shown.version}
                    >
                      Version {version}
                    </a>
                    <span className="message muted">{changes}</span>
                  </div>
                  {isOperator && version < newest && counts?.has(version) && (
                    <span className="above">
                      <Upgrade id={id} from={version} to={newest} />
                    </span>
                  )}
                </div>
              ),
            },
            {
              title: 'Saved',
              width: 136,
              from: 'medium',
              isNumber: true,
              cell: (each) => <Moment at={each.updatedAt} isMuted />,
            },
            runs('Unfinished', 'unfinished', LIVE_STATUSES.join(',')),
            runs('Failed', 'failed', 'failed'),
          ]}
        />
      </div>
    </Card>
  )
}

export function useVersion(id: string, version: number | undefined): UseQueryResult<Workflow> {
  return useQuery({
    queryKey: ['version', id, version],
    queryFn: ({ signal }) => api.getWorkflowVersion(id, version ?? 0, { abortSignal: signal }),
    enabled: version !== undefined,
    staleTime: 'static',
    placeholderData: keepPreviousData,
  })
}

function Changes({ from, to }: { from: Workflow; to: Workflow }): ReactNode {
  const changes = changesBetween(from, to)
  if (changes.length === 0) return <p className="padded muted">The two versions are the same.</p>
  const side = ({ version }: Workflow, name: 'before' | 'after'): Column<Change> => ({
    title: `Version ${version}`,
    cell: (change) => (
      <code className={change[name] === undefined ? 'muted' : `changed ${name}-change`}>
        {change.field || change[name] ? valueText(change[name]) : 'no such step'}
      </code>
    ),
  })
  return (
    <div className="wordy">
      <Table
        label="Changes"
        rows={changes}
        keyOf={({ step, field }) => JSON.stringify([step, field])}
        columns={[
          {
            title: 'Step and field',
            cell: ({ step, field }) => (
              <>
                <strong>{step ?? 'The workflow'}</strong> <code className="muted">{field}</code>
              </>
            ),
          },
          side(from, 'before'),
          side(to, 'after'),
        ]}
      />
    </div>
  )
}

/** How the version that is shown differs from another, by default the one before it. The older is on the left. */
export function Comparison({ versions, shown }: { versions: VersionSummary[]; shown: Workflow }): ReactNode {
  const wanted = Number(useRoute().params.get('compare'))
  const others = versions.map(({ version }) => version).filter((version) => version !== shown.version)
  const number =
    others.find((each) => each === wanted) ?? others.findLast((each) => each < shown.version) ?? others[0]
  const other = useVersion(shown.id, number)
  if (number === undefined) return null
  const choice = (
    <label className="row push muted">
      Compare with
      <select
        className="short"
        value={number}
        onChange={({ target }) => setParams({ compare: target.value }, 'replace')}
      >
        {others.toReversed().map((version) => (
          <option key={version} value={version}>
            version {version}
          </option>
        ))}
      </select>
    </label>
  )
  return (
    <Card title="Changes" beside={choice}>
      <Loaded query={other}>
        {(workflow) => {
          if (workflow.version !== number) return <Loading />
          return number < shown.version ? (
            <Changes from={workflow} to={shown} />
          ) : (
            <Changes from={shown} to={workflow} />
          )
        }}
      </Loaded>
    </Card>
  )
}
