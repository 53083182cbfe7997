// The parts of the commit statement (see `../write.ts`) that add, remove and abort tasks.
import { sql } from 'drizzle-orm'
import { type Columns, timeOf } from '../../db/rowset.js'
import { isRestricted } from '../../db/rule-terms.js'
import type { Piece } from '../../db/template.js'
import type { TaskRequest } from '../../interpreter/changes.js'
import { OWN_QUEUE_PARTITION, type Task, taskId } from '../tasks.js'
import { type Change, excluded, gather, IS_OK, OWNER, type Owned, part, RUN_ID, TENANT_ID } from './parts.js'

/**
 * Adds tasks to the backlog, or already admitted or claimed (see `Placement`). A claimed task also starts, unless a
 * pause or a tenant's limit must be checked first. A step that is given back keeps its row, hence the upsert.
 */
const newTasks = part<Change<Task>>(
  'new_tasks',
  {
    owner: OWNER,
    id: ['text', ({ item }) => item.id],
    run_id: RUN_ID,
    seq: ['int4', ({ item }) => item.step.seq],
    tenant_id: TENANT_ID,
    queue: ['text', ({ item }) => item.queue],
    handler: ['text', ({ item }) => item.handler],
    priority: ['int4', ({ runState }) => runState.run.priority],
    run_created_at: ['instant', ({ runState }) => runState.run.createdAt],
    alone: ['bool', ({ item }) => item.quarantined],
    admitted: ['bool', ({ item }) => item.placement !== 'backlog'],
    worker_id: ['text', ({ item }) => item.step.task?.holder?.workerId],
    fence: ['int8', ({ item }) => item.step.task?.holder?.fence],
  },
  (
    db,
    v,
  ) => sql`insert into ${db.t.tasks} (id, run_id, seq, tenant_id, queue, handler, lane, priority, run_created_at, ready_at, alone,
      admitted_at, worker_id, fence, started_at, aborted)
    select id, run_id, seq, tenant_id, queue, handler, ${OWN_QUEUE_PARTITION}, priority, ${timeOf('run_created_at')}, clock.now, alone,
      case when admitted then clock.now end, worker_id, fence,
      case when worker_id is not null and not ${isRestricted(db, sql`v.tenant_id`, sql`v.queue`)} then clock.now end, false
    from clock, ${v} where ${IS_OK}
    on conflict (id) do update set ${excluded('lane', 'held_by', 'ready_at', 'alone', 'admitted_at', 'worker_id', 'fence', 'started_at', 'aborted', 'extra_slots')}
    returning id, started_at`,
)

type TaskChange = Change<[path: string, change: TaskRequest | 'abort' | null]>

const TASK_ID: Columns<TaskChange> = {
  owner: OWNER,
  id: ['text', ({ runState, item }) => taskId(runState.run.id, item[0])],
}

const goneTasks = part(
  'gone_tasks',
  TASK_ID,
  ({ t }, v) => sql`delete from ${t.tasks} where id = any(array(select id from ${v} where ${IS_OK}))`,
)

/** Marks running tasks whose handlers should stop. Their workers see the mark at their next heartbeat. */
const abortedTasks = part(
  'aborted_tasks',
  TASK_ID,
  ({ t }, v) =>
    sql`update ${t.tasks} set aborted = true where id = any(array(select id from ${v} where ${IS_OK}))`,
)

export function taskParts(
  owned: Owned[],
  placed: Change<Task>[],
): Record<'added' | 'gone' | 'aborted', Piece> {
  const changes = gather(owned, (runState) => runState.changes.tasks)
  return {
    added: newTasks(placed),
    gone: goneTasks(changes.filter(({ item }) => item[1] === null)),
    aborted: abortedTasks(changes.filter(({ item }) => item[1] === 'abort')),
  }
}
