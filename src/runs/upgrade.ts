// `upgradeRuns`. Like the commands of `bulk.ts`, it scans the matching runs in batches, and changes a batch in one
// transaction. A dry run makes the same moves in memory, and stores none.
import { sql } from 'drizzle-orm'
import { expected, flag, name, options, parseArgument, whole } from '../base/arguments.js'
import { formatPath, invalidOption, notFound, quote } from '../base/errors.js'
import { isRecord } from '../base/shapes.js'
import { didYouMean } from '../base/suggest.js'
import type { VersionId } from '../commit/record-cache.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { EVERY_TENANT } from '../db/sql-terms.js'
import { isFunction } from '../definition/function-shape.js'
import { stepsByName } from '../definition/walk.js'
import type { Version } from '../interpreter/model.js'
import type { Flow } from '../interpreter/needs.js'
import type { RunState } from '../interpreter/run-state.js'
import { confine } from '../queries/filters.js'
import { parseRunFilter } from '../queries/parse.js'
import type { RunFilter } from '../queries/runs-sql.js'
import { among, scanRuns } from '../queries/scan.js'
import { workflowsNamed } from '../queries/workflow-filter.js'
import type { Upgraded } from '../types/calls.js'
import { LIVE_STATUSES, type WorkflowStatus } from '../types/records.js'
import { steerMany } from './steer.js'
import { type Destination, Refusals, upgraderFor } from './upgrader.js'

const UPGRADABLE: WorkflowStatus[] = [...LIVE_STATUSES, 'failed']

const VERSIONS_PER_READ = 20

const upgradeOptions = options({
  toVersion: whole(1),
  rename: expected<Record<string, unknown>>(
    'an object that maps old names to new ones',
    (value) => isRecord(value) && !(Symbol.iterator in value),
  ),
  dryRun: flag,
}).partial()

function parseRename(given: Record<string, unknown> = {}): Map<string, string> {
  const pairs = Object.entries(given).map(([old, value]): [string, string] => [
    parseArgument(name, old, ['rename', old]),
    parseArgument(name, value, ['rename', old]),
  ])
  return new Map(pairs.filter(([old, renamed]) => old !== renamed))
}

/** The latest versions of up to two of the workflows that a filter names. Several tenants may each have one under a key. */
function namedWorkflows(
  db: Db,
  keyOrId: string,
  { tenantId }: RunFilter,
  confinedTo?: string,
): Promise<VersionId[]> {
  return db.rows(sql`select id as "definitionId", version from ${db.t.definitions}
    where id = any(array(${workflowsNamed(db, keyOrId, { tenantId })}))
    ${confinedTo === undefined ? sql`` : sql`and tenant_id in (${confinedTo}, ${EVERY_TENANT})`} limit 2`)
}

/** Refuses a name that is in no version, since a misspelt one would make a finished step pass for a new one. */
async function checkRename(
  { reader }: Runtime,
  db: Db,
  latest: VersionId,
  target: Version,
  rename: ReadonlyMap<string, string>,
): Promise<void> {
  if (rename.size > 0 && isFunction(target.spec))
    throw invalidOption(
      'rename',
      'cannot be used on a function, whose steps are in its code. Keep the old name for live runs with step.patched.',
    )
  const names = stepsByName(target.spec)
  for (const [old, renamed] of rename) {
    if (names.has(renamed)) continue
    const hint = didYouMean(renamed, names.keys()) ?? 'Give the name that the step has there.'
    throw invalidOption(
      formatPath(['rename', old]),
      `version ${target.version} has no step ${quote(renamed)}. ${hint}`,
    )
  }
  let unknown = [...rename.keys()]
  for (let last = latest.version; last > 0 && unknown.length > 0; last -= VERSIONS_PER_READ) {
    const ids = Array.from({ length: Math.min(last, VERSIONS_PER_READ) }, (_, n) => ({
      ...latest,
      version: last - n,
    }))
    for (const { spec } of (await reader.recordCache.versions(db, ids)).values())
      unknown = unknown.filter((old) => !stepsByName(spec).has(old))
  }
  if (unknown[0] !== undefined)
    throw invalidOption(
      formatPath(['rename', unknown[0]]),
      'is not a step in any version of the workflow. Give the old name as the key, and the new one as its value.',
    )
}

/** Checks the options against the workflow, and fixes the target for the whole call. Where the filter names several, each has its own. */
async function destinationOf(
  runtime: Runtime,
  filter: RunFilter,
  { toVersion, rename }: Required<Pick<Destination, 'rename'>> & Destination,
  confinedTo?: string,
): Promise<Destination> {
  const db = await runtime.database.open()
  const keyOrId = filter.definitionId ?? filter.workflow ?? ''
  const [latest, another] = await namedWorkflows(db, keyOrId, filter, confinedTo)
  if (!latest) throw notFound('workflow', keyOrId)
  if (another) return { toVersion, rename }
  const wanted = { ...latest, version: toVersion ?? latest.version }
  const [target] = (await runtime.reader.recordCache.versions(db, [wanted])).values()
  if (!target) throw notFound('version', toVersion, `The workflow's latest is ${latest.version}.`)
  await checkRename(runtime, db, latest, target, rename)
  return { toVersion: target.version, rename }
}

export async function upgradeRuns(
  runtime: Runtime,
  givenFilter: unknown,
  given: unknown,
  confinedTo?: string,
): Promise<Upgraded> {
  const parsed = parseRunFilter(givenFilter, runtime.limits)
  if ((parsed.definitionId ?? parsed.workflow) === undefined)
    throw invalidOption('filter', 'names no workflow. Add definitionId, or workflow with a key.')
  const { toVersion, dryRun, ...others } = parseArgument(upgradeOptions, given ?? {})
  const rename = parseRename(others.rename)
  const filter = confine(parsed, confinedTo)
  if (!filter) return { upgraded: 0, refused: [] }
  const destination = await destinationOf(runtime, filter, { toVersion, rename }, confinedTo)
  const refusals = new Refusals()
  let upgraded = 0
  for await (const ids of scanRuns(await runtime.database.open(), among(filter, UPGRADABLE))) {
    const upgrader = await upgraderFor(runtime, ids, destination)
    const upgrade = function* (runState: RunState): Flow {
      if (yield* refusals.attempt(runState, upgrader.move(runState))) upgraded++
      if (dryRun) runState.discardChanges()
    }
    await steerMany(runtime, ids, (runState) => {
      const { status, definitionVersion } = runState.run
      // With no `toVersion`, a run of a version that was saved during this call is not moved back.
      const isNewer =
        toVersion === undefined && definitionVersion > (destination.toVersion ?? definitionVersion)
      return UPGRADABLE.includes(status) && !isNewer && !upgrader.hasArrived(runState)
        ? upgrade(runState)
        : undefined
    })
  }
  return { upgraded, refused: refusals.list() }
}
