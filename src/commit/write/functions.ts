// The parts of the commit statement (see `../write.ts`) that only functions need.
import { sql } from 'drizzle-orm'
import { isPaused } from '../../db/rule-terms.js'
import type { Piece } from '../../db/template.js'
import { IS_OK, OWNER, type Owned, part, RUN_ID, TENANT_ID } from './parts.js'

/**
 * Of the bodies that keep their claims, those whose tenant or queue is paused. Their next steps get no claim of their
 * own, which is where any other step meets a pause.
 */
const paused = part<Owned>(
  'paused',
  { run_id: RUN_ID, tenant_id: TENANT_ID, queue: ['text', ({ runState }) => runState.changes.goesOnIn] },
  (db, v) => sql`select run_id from ${v} where exists (select from ${db.t.rules} where kind > '')
    and (${isPaused(db, 'tenant', sql`v.tenant_id`)} or ${isPaused(db, 'queue', sql`v.queue`)})`,
)

export function pausedBodies(owned: Owned[]): Piece {
  return paused(owned.filter(({ runState }) => runState.changes.goesOnIn !== undefined))
}

const passed = part<Owned>(
  'passed_tickets',
  { owner: OWNER, run_id: RUN_ID, next_id: ['text', ({ runState }) => runState.run.restartedAs] },
  ({ t }, v) => sql`with moves as (select run_id, next_id from ${v} where ${IS_OK})
    update ${t.runLimitEntries} e set run_id = (select next_id from moves where moves.run_id = e.run_id)
    where run_id = any(array(select run_id from moves)) and stage = 'holding'`,
)

/** Gives the run limit entry of each run that has restarted to its next run. */
export function passedPlaces(owned: Owned[]): Piece {
  return passed(owned.filter(({ runState }) => runState.changes.passesPlace))
}
