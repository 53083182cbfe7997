// Finds the handlers that unfinished runs may still need and that no worker has, for `millrace doctor`. It reads only
// the runs that could need one: those of a version that names such a handler, and those with definitions of their own.
import { type SQL, sql } from 'drizzle-orm'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { stillToRun } from '../interpreter/still-to-run.js'
import { isTooNew } from '../interpreter/too-new.js'
import { type RunScan, scanRuns } from '../queries/scan.js'
import { LIVE_STATUSES } from '../types/records.js'
import { type HandlerUse, handlerUses, usesOfStep } from './handler-names.js'
import { versionsInUse } from './workflows-sql.js'

export interface NeededHandler {
  handler: string
  queue: string
}

/** A handler, and one run that may need it. */
export interface NeedOfRun extends NeededHandler {
  runId: string
  /** The key of the run's workflow, or else its name. */
  workflow: string
  version: number
}

export function neededFor({ id, step }: HandlerUse): NeededHandler {
  return { handler: id, queue: step.queue ?? 'default' }
}

function keyOf({ handler, queue }: NeededHandler): string {
  return JSON.stringify([handler, queue])
}

/**
 * An action has returned steps, a function has called an action, or an upgrade has kept the compensation of a step
 * that it removed.
 */
function hasOwnDefinitions({ t }: Db): SQL {
  return sql`(memory -> 'dynamicUndo' is not null
    or (select true from ${t.steps} s where s.run_id = id
      and (s.memory -> 'steps' is not null or s.memory -> 'call' ->> 'kind' = 'action') limit 1))`
}

/** What the matching runs may need, a batch of runs at a time. */
async function* needsOfRuns({ reader }: Runtime, db: Db, scan: RunScan): AsyncGenerator<NeedOfRun[]> {
  for await (const ids of scanRuns(db, { ...scan, status: LIVE_STATUSES })) {
    const runStates = [...(await reader.load(db, ids, 'none')).values()].filter(
      ({ version }) => !isTooNew(version),
    )
    const results = await reader.drive(
      db,
      runStates.map((runState) => ({ runState, flow: stillToRun(runState) })),
    )
    yield runStates.flatMap(({ run, version: { key, spec, version } }, n) => {
      const result = results[n]
      // The runs are not locked, so one that is upgraded meanwhile may not fit its version.
      if (result?.status !== 'fulfilled') return []
      const uses = [
        ...result.value.toRun.flatMap(usesOfStep).filter(({ field }) => field === 'handler'),
        ...result.value.toUndo.flatMap(usesOfStep).filter(({ field }) => field === 'compensate'),
      ]
      return uses.map((use) => ({ ...neededFor(use), runId: run.id, workflow: key ?? spec.name, version }))
    })
  }
}

/** One need for each handler and queue that `isMissing`. */
export async function missingForRuns(
  runtime: Runtime,
  isMissing: (needed: NeededHandler) => boolean,
): Promise<NeedOfRun[]> {
  const db = await runtime.database.open()
  const found = new Map<string, NeedOfRun>()
  const note = (needs: NeedOfRun[]): void => {
    for (const need of needs) if (!found.has(keyOf(need)) && isMissing(need)) found.set(keyOf(need), need)
  }
  for (const inUse of await versionsInUse(db)) {
    const [version] = (await runtime.reader.recordCache.versions(db, [inUse])).values()
    const suspects = version ? Array.from(handlerUses(version.spec), neededFor).filter(isMissing) : []
    const isDone = (): boolean => suspects.every((suspect) => found.has(keyOf(suspect)))
    if (isDone()) continue
    const scan = { definitionId: inUse.definitionId, definitionVersion: inUse.version }
    for await (const needs of needsOfRuns(runtime, db, scan)) {
      note(needs)
      if (isDone()) break
    }
  }
  for await (const needs of needsOfRuns(runtime, db, { where: hasOwnDefinitions(db) })) note(needs)
  return [...found.values()]
}
