import { checkEndings } from './endings.js'
import { checkHistory } from './history.js'
import type { StatusOf } from './leaves.js'
import { hasEnded, type Objection, type RunRecord } from './record.js'
import { checkRollback } from './rollback.js'

/** All that can be told from one run's own record. */
export function checkRun(record: RunRecord, statusOf: StatusOf, object: Objection) {
  if (!hasEnded(record)) return object('unfinished', `it is still ${record.status}`)
  checkEndings(record, statusOf, object)
  checkHistory(record, object)
  checkRollback(record, object)
}
