import { type SQL, sql } from 'drizzle-orm'
import type { Changes } from '../flow/changes.js'
import { NOW } from '../flow/state.js'
import type { Tree } from '../flow/tree.js'
import type { Db } from './db.js'
import { taskId } from './task-ids.js'
import type { Placer, Task } from './tasks.js'
import {
  cachePart,
  gather,
  historyPart,
  IS_OK,
  logsPart,
  messagesParts,
  newTasksPart,
  type Owned,
  subscriptionsParts,
  talliesPart,
  taskIds,
  valuesParts,
} from './write-parts.js'
import { advancedRunsPart, newRunsPart, stepsParts } from './write-runs.js'
import {
  endingParts,
  type SignalWrite,
  signalsPart,
  type TicketWrite,
  ticketsPart,
  unroutedPart,
} from './write-signals.js'

/** A signal and what it starts. Without `store`, the signal is there already. */
export interface Arrival {
  store?: SignalWrite
  runs: Tree[]
  tickets: TicketWrite[]
}

export interface Writes {
  /** Runs that exist. One is written only if it is unlocked and still at the revision that was read. */
  advanced?: Tree[]
  /** One is written only if its signal is new. */
  arrivals?: Arrival[]
  place?: Placer
  inCallersTransaction?: boolean
  /** Gives up, with nothing written, rather than wait longer for another transaction's uncommitted dedupe key. */
  lockTimeoutMs?: number
}

/** What was written for one run. */
export interface Commit {
  tree: Tree
  changes: Changes
  tasks: Task[]
}

export interface Written {
  now: number
  /** The ids of the runs that advanced and of the signals that were stored. */
  ok: Set<string>
  commits: Commit[]
}

/** Owns what is written whatever happens to the rest. */
const ALWAYS = ''

function withChildren(owner: string, tree: Tree): Owned[] {
  return [{ owner, tree }, ...tree.changes.children.flatMap((child) => withChildren(owner, child.tree))]
}

function placeTasks(owned: Owned[], place: Placer | undefined): (Owned & { item: Task })[] {
  return gather(owned, (tree) => {
    const tasks: Task[] = []
    for (const [path, request] of tree.changes.tasks) {
      if (request === null || request === 'abort') continue
      const step = tree.step(path)
      const placement = place?.(tree, request) ?? 'backlog'
      step.task = typeof placement === 'object' ? { holder: placement } : {}
      tasks.push({ id: taskId(tree.run.id, path), step, placement, ...request })
    }
    return tasks
  })
}

/** The statement's `ok`, which every other part is filtered by. */
function okParts(
  db: Db,
  { advanced = [], arrivals = [], inCallersTransaction = false, lockTimeoutMs }: Writes,
): [string, SQL][] {
  const parts: [string, SQL][] = []
  const sources = [sql.raw(`select '${ALWAYS}'::text as id`)]
  const signals = arrivals.flatMap(({ store }) => store ?? [])
  if (signals.length > 0) {
    const filter = lockTimeoutMs
      ? sql`(select set_config('lock_timeout', ${String(lockTimeoutMs)}, true)) <> ''`
      : sql`true`
    parts.push(
      ['stored', signalsPart(db, signals, filter)],
      ['unrouted', unroutedPart(db, inCallersTransaction)],
    )
    sources.push(sql`select id from stored`)
  }
  if (advanced.length > 0) {
    parts.push(['advanced', advancedRunsPart(db, advanced)])
    sources.push(sql`select id from advanced`)
  }
  return [...parts, ['ok', sql.join(sources, sql` union all `)]]
}

/** Commits any number of transitions and arrivals in one statement. Each is written whole or not at all. */
export async function write(db: Db, writes: Writes): Promise<Written> {
  const { advanced = [], arrivals = [], place } = writes
  const ownerOf = ({ store }: Arrival): string => store?.signal.id ?? ALWAYS
  const owned = [
    ...advanced.flatMap((tree) => withChildren(tree.run.id, tree)),
    ...arrivals.flatMap((arrival) => arrival.runs.flatMap((tree) => withChildren(ownerOf(arrival), tree))),
  ]
  const tasks = placeTasks(owned, place)
  const children = gather(owned, (tree) => tree.changes.children).map(
    ({ owner, item: { signal, tree } }) => ({
      owner,
      signal,
      at: NOW,
      reach: 'direct' as const,
      definitionId: tree.run.definitionId,
    }),
  )
  const tickets = [
    ...arrivals.flatMap((arrival) =>
      arrival.tickets.map((ticket) => ({ ...ticket, owner: ownerOf(arrival) })),
    ),
    ...gather(owned, (tree) => tree.changes.tickets).map(
      ({ owner, tree: { run, signal, version }, item }) => ({
        ...item,
        owner,
        signal,
        version,
        runId: run.id,
        dueAt: item.dueAt ?? NOW,
      }),
    ),
  ]
  const gone = taskIds(owned, null)
  const aborted = taskIds(owned, 'abort')
  const newTasks = newTasksPart(db, tasks)
  const unnamed = [
    newRunsPart(db, owned),
    ...stepsParts(db, owned),
    historyPart(db, owned),
    logsPart(db, owned),
    gone && sql`delete from ${db.t.tasks} where id = any(${gone})`,
    aborted && sql`update ${db.t.tasks} set aborted = true where id = any(${aborted})`,
    children.length > 0 ? signalsPart(db, children, IS_OK) : undefined,
    ...messagesParts(db, owned),
    ...valuesParts(db, owned),
    ...subscriptionsParts(db, owned),
    cachePart(db, owned),
    talliesPart(db, owned),
    ticketsPart(db, tickets),
  ].filter((part) => part !== undefined)
  const parts: [string, SQL][] = [
    ['clock', sql`select ${db.now} as now`],
    ...okParts(db, writes),
    ...endingParts(db, owned),
    ['new_tasks', newTasks ?? sql`select null::text as id, null::timestamptz as started_at`],
    ...unnamed.map((part, n): [string, SQL] => [`part${n}`, part]),
  ]
  const [result] = await db.hot<{ now: number; ok: string[]; started: string[] }>(
    sql`with ${sql.join(
      parts.map(([name, part]) => sql`${sql.raw(name)} as (${part})`),
      sql`, `,
    )}
      select now, to_json(array(select id from ok)) as ok,
        to_json(array(select id from new_tasks where started_at is not null)) as started from clock`,
  )
  if (!result) throw new Error('The commit statement returned no row')
  const { now } = result
  const ok = new Set(result.ok)
  const started = new Set(result.started)
  const commits = new Map<Tree, Commit>()
  for (const { owner, tree } of owned)
    if (ok.has(owner)) commits.set(tree, { tree, changes: tree.committed(now), tasks: [] })
  for (const { tree, item } of tasks) {
    if (item.step.task && started.has(item.id)) item.step.task.startedAt = now
    commits.get(tree)?.tasks.push(item)
  }
  return { now, ok, commits: [...commits.values()] }
}
