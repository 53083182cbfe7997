// During an upgrade, workers of an earlier release run beside this one, and know nothing of its features. A call
// whose promise one of them would break is refused until the last of them has stopped.
import { sql } from 'drizzle-orm'
import { MillraceError } from '../base/errors.js'
import { FIRST_RELEASE } from '../base/release.js'
import type { Db } from './db.js'
import { list } from './rowset.js'

/**
 * Throws `INVALID_STATE`, and names the worker, if a live one has a protocol below `protocol` (see `PROTOCOL`).
 * `subject` begins the message, as in "The option expiresAt". Given `workerIds`, only those workers count.
 */
export async function refuseOlderWorkers(
  db: Db,
  protocol: number,
  subject: string,
  workerIds?: string[],
): Promise<void> {
  const [older] = await db.rows<{ id: string; version: string }>(sql`
    select id, coalesce(version, ${FIRST_RELEASE.version}) as version from ${db.t.workers}
    where ${workerIds ? sql`id = any(${list('text', workerIds)})` : sql`id > ''`} and lease_until > ${db.now} and coalesce(protocol, ${FIRST_RELEASE.protocol}) < ${protocol}
    order by id limit 1`)
  if (!older) return
  throw new MillraceError(
    'INVALID_STATE',
    `${subject} cannot be used yet: the worker ${older.id} runs Millrace ${older.version}, which would mishandle it. Upgrade or stop that worker first.`,
  )
}
