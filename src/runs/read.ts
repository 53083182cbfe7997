import { sql } from 'drizzle-orm'
import { name, parseArgument } from '../base/arguments.js'
import { lastOfChain } from '../commit/chains.js'
import { toRun } from '../commit/rows.js'
import type { Runtime } from '../commit/runtime.js'
import { runSummary, runView } from '../commit/views.js'
import type { Db } from '../db/db.js'
import type { Row } from '../db/schema/index.js'
import { RUN_SCOPE } from '../interpreter/paths.js'
import type { RunState } from '../interpreter/run-state.js'
import { contextOf } from '../interpreter/scope.js'
import { mapPage, type Position } from '../queries/paging.js'
import { lookupId, parseRunQuery } from '../queries/parse.js'
import { listRuns } from '../queries/run-lists.js'
import { findRuns, type RunFilter, runsToLoad } from '../queries/runs-sql.js'
import type { Page, WorkflowRun, WorkflowRunSummary } from '../types/records.js'

/** The public form of a run. The caller must have loaded its context with `readScopes([RUN_SCOPE])`. */
export function viewOf(runState: RunState): WorkflowRun {
  return runView(runState.run, runState.version, contextOf(runState))
}

async function viewsOf({ reader }: Runtime, db: Db, rows: Row<'runs'>[]): Promise<WorkflowRun[]> {
  const runStates = [...(await reader.runStatesOf(db, rows)).values()]
  await reader.driveAll(
    db,
    runStates.map((runState) => ({ runState, flow: runState.readScopes([RUN_SCOPE]) })),
  )
  return runStates.map(viewOf)
}

/** For a filter that matches few runs, such as one on an id. They come oldest first. */
export async function readRuns(runtime: Runtime, db: Db, filter: RunFilter): Promise<WorkflowRun[]> {
  return viewsOf(runtime, db, await findRuns(db, filter))
}

/** The bytes travel as base64, which is shorter than hex and does not depend on the server's `bytea_output`. */
export async function readArtifact(db: Db, runId: string, name: string): Promise<Buffer | null> {
  const [row] = await db.rows<{ text: string }>(
    sql`select encode(bytes, 'base64') as text from ${db.t.artifacts} where run_id = ${runId} and name = ${name}`,
  )
  return row ? Buffer.from(row.text, 'base64') : null
}

/** Reads runs and their artifacts. With a `tenantId`, other tenants' runs are treated as missing. */
export class RunReads {
  readonly #runtime: Runtime
  readonly #tenantId: string | undefined

  constructor(runtime: Runtime, tenantId?: string) {
    this.#runtime = runtime
    this.#tenantId = tenantId
  }

  async get(id: unknown): Promise<WorkflowRun | null> {
    const filter = { id: lookupId(id), tenantId: this.#tenantId }
    return (await readRuns(this.#runtime, await this.#runtime.database.open(), filter))[0] ?? null
  }

  /** The run or, if it has restarted, the last of its chain. That is found even once the chain's first run is pruned. */
  async last(id: string): Promise<WorkflowRun | null> {
    const run = await this.get(id)
    if (run && !run.restartedAs) return run
    const lastId = await lastOfChain(await this.#runtime.database.open(), id)
    return lastId === undefined ? null : this.get(lastId)
  }

  async byTrigger(id: unknown): Promise<WorkflowRun[]> {
    return this.#all({ triggerId: lookupId(id), tenantId: this.#tenantId }, 'oldest')
  }

  async failed(tenantId: unknown): Promise<WorkflowRun[]> {
    return this.#all(
      {
        status: ['failed'],
        tenantId: this.#tenantId ?? parseArgument(name.optional(), tenantId, ['tenantId']),
      },
      'newest',
    )
  }

  async list(query: unknown): Promise<Page<WorkflowRunSummary>> {
    const parsed = parseRunQuery(query, this.#runtime.limits)
    const rows = await listRuns(await this.#runtime.database.open(), {
      ...parsed,
      tenantId: this.#tenantId ?? parsed.tenantId,
    })
    return mapPage(rows, (row) => runSummary(toRun(row)))
  }

  async artifact(id: unknown, artifactName: unknown): Promise<Buffer | null> {
    const db = await this.#runtime.database.open()
    const [run] = await findRuns(db, { id: lookupId(id), tenantId: this.#tenantId })
    return run ? readArtifact(db, run.id, lookupId(artifactName)) : null
  }

  /** Loading a run also loads its signal, which the result does not keep, so the runs are loaded in batches. */
  async #all(filter: RunFilter, order: 'oldest' | 'newest'): Promise<WorkflowRun[]> {
    const db = await this.#runtime.database.open()
    const runs: WorkflowRun[] = []
    for (let last: Position | undefined; ; ) {
      const rows = await runsToLoad(db, filter, order, last)
      runs.push(...(await viewsOf(this.#runtime, db, rows)))
      if (!rows[0]?.hasMore) return runs
      last = rows.at(-1)
    }
  }
}
