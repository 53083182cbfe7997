// Moves the runs of one version to a later one. The dialog fixes its runs as a bulk command does, and shows the result
// of a dry run for exactly those runs and those renames.
import { useQuery, useQueryClient } from '@tanstack/react-query'
import { type ReactNode, useId, useState } from 'react'
import { ALL_TENANTS } from '../../base/limits.js'
import type { RunFilter, Workflow } from '../../client/index.js'
import { allSteps } from '../../definition/walk.js'
import type { RefusedRuns, Upgraded } from '../../types/calls.js'
import { LIVE_STATUSES } from '../../types/records.js'
import { href } from '../app/route.js'
import { api } from '../app/session.js'
import { useCallersFilter } from '../runs/filter.js'
import { match } from '../runs/match.js'
import { counted, numeral } from '../text/numbers.js'
import { Ask, Confirmation, type Outcome } from '../ui/command.js'
import { Field } from '../ui/field.js'
import { causeOf } from '../ui/states.js'
import { Notice } from '../ui/status.js'

interface Move {
  id: string
  from: number
  to: number
}

/** Pairs of an old name and a new one. */
type Renames = [string, string][]

function namesOnlyIn(workflow: Workflow, other: Workflow): string[] {
  const others = new Set([...allSteps(other)].map(({ name }) => name))
  return [...allSteps(workflow)].map(({ name }) => name).filter((name) => !others.has(name))
}

interface Prepared {
  filter: RunFilter
  isForAllTenants: boolean
  removed: string[]
  added: string[]
}

async function prepare({ id, from, to }: Move, ofCaller: RunFilter): Promise<Prepared> {
  const [old, now, { filter }] = await Promise.all([
    api.getWorkflowVersion(id, from),
    api.getWorkflowVersion(id, to),
    match({ ...ofCaller, definitionId: id, definitionVersion: from, status: [...LIVE_STATUSES, 'failed'] }),
  ])
  return {
    filter,
    isForAllTenants: now.tenantId === ALL_TENANTS && !ofCaller.tenantId,
    removed: namesOnlyIn(old, now),
    added: namesOnlyIn(now, old),
  }
}

/** Only the user can tell a step that was renamed from one that was replaced. */
function RenameFields(props: Prepared & { renames: Renames; onChange(renames: Renames): void }): ReactNode {
  const { removed, added, renames, onChange } = props
  if (added.length === 0) return null
  return removed.map((old) => {
    const others = renames.filter(([name]) => name !== old)
    return (
      <Field key={old} label={`The step ${old}`}>
        {(field) => (
          <select
            {...field}
            onChange={({ target: { value } }) => onChange(value ? [...others, [old, value]] : others)}
          >
            <option value="">was removed</option>
            {added.map((name) => (
              <option key={name} value={name} disabled={others.some(([, taken]) => taken === name)}>
                was renamed to {name}
              </option>
            ))}
          </select>
        )}
      </Field>
    )
  })
}

function Refusal({ refusal: { reason, count, runIds } }: { refusal: RefusedRuns }): ReactNode {
  return (
    <Notice
      status="waiting"
      title={`${counted(count, 'run')} would be left as ${count === 1 ? 'it is' : 'they are'}. `}
    >
      {reason}{' '}
      <a href={href('runs', { ids: runIds.join(',') })} target="_blank" rel="noopener">
        {count > runIds.length ? `See ${runIds.length} of them` : `See ${count === 1 ? 'it' : 'them'}`}
      </a>
    </Notice>
  )
}

function outcomeOf({ upgraded, refused }: Upgraded, { to }: Move, shown: Upgraded): Outcome {
  const done = `Upgraded ${counted(upgraded, 'run')} to version ${to}`
  if (upgraded >= shown.upgraded) return done
  const reasons = refused.map(({ count, reason }) => ` ${numeral(count)} refused: ${reason}`)
  return {
    shortfall: `${done}, of the ${numeral(shown.upgraded)} that the dry run found. The others had moved on.${reasons.join('')}`,
  }
}

function UpgradeDialog({ move, onClose }: { move: Move; onClose(): void }): ReactNode {
  const ofCaller = useCallersFilter()
  const cache = useQueryClient()
  const [renames, setRenames] = useState<Renames>([])
  const ownKey = ['upgrade', useId()]
  const prepared = useQuery({ queryKey: ownKey, queryFn: () => prepare(move, ofCaller), staleTime: 'static' })
  const upgrade = (dryRun: boolean): Promise<Upgraded> =>
    api.upgradeRuns((prepared.data as Prepared).filter, {
      toVersion: move.to,
      rename: Object.fromEntries(renames),
      dryRun,
    })
  const queryKey = [...ownKey, renames]
  const trial = useQuery({
    queryKey,
    queryFn: () => upgrade(true),
    enabled: !!prepared.data,
    staleTime: 'static',
  })
  const error = prepared.error ?? trial.error
  async function send(): Promise<Outcome> {
    const [shown, now] = [trial.data as Upgraded, await upgrade(true)]
    if (now.upgraded > shown.upgraded) {
      cache.setQueryData(queryKey, now)
      throw new Error(
        `More runs can move now than the ${numeral(shown.upgraded)} that were counted. Confirm again.`,
      )
    }
    return outcomeOf(await upgrade(false), move, shown)
  }
  return (
    <Confirmation
      title={`Upgrade from version ${move.from} to ${move.to}?`}
      verb={`Upgrade ${trial.data ? counted(trial.data.upgraded, 'run') : 'runs'}`}
      isReady={!!trial.data?.upgraded}
      send={send}
      onClose={onClose}
    >
      <p>
        What has finished does not run again, and open delays and waits keep their deadlines. Later steps
        follow version {move.to}. A failed run stays failed until it is retried.
        {prepared.data?.isForAllTenants && ' This is for the runs of all tenants.'}
      </p>
      {prepared.data && <RenameFields {...prepared.data} renames={renames} onChange={setRenames} />}
      <div className="stack" aria-live="polite">
        {error && <Notice status="failed" title={causeOf(error)} />}
        {!trial.data && !error && <p className="muted">Making a dry run…</p>}
        {trial.data && (
          <Notice
            status={trial.data.upgraded > 0 ? 'completed' : 'skipped'}
            title={`${counted(trial.data.upgraded, 'run')} would move. `}
          >
            This was a dry run, and nothing has changed yet.
          </Notice>
        )}
        {trial.data?.refused.map((refusal) => (
          <Refusal key={refusal.reason} refusal={refusal} />
        ))}
      </div>
    </Confirmation>
  )
}

export function Upgrade(move: Move): ReactNode {
  return (
    <Ask
      aria-label={`Upgrade the runs of version ${move.from}`}
      dialog={(onClose) => <UpgradeDialog move={move} onClose={onClose} />}
    >
      Upgrade…
    </Ask>
  )
}
