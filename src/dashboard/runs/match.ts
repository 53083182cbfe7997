// Fixes the set of runs that a bulk command will act on, at the moment when the user is shown their count. A filter
// alone would not do, since an old run can fail, and so come to match, while the user is asked to confirm.
import { MOST_IDS } from '../../base/filters.js'
import type { RunCount, RunFilter, RunListItem } from '../../client/index.js'
import { api } from '../app/session.js'
import { newestRuns } from './filter.js'

export interface Match extends RunCount {
  /** What the user asked for. */
  asked: RunFilter
  /** What to send. It matches no run that was not counted, unless `mayGrow`. */
  filter: RunFilter
  /** The newest of the runs. */
  runs: RunListItem[]
  mayGrow: boolean
}

/** Runs are named by their ids. Where there are too many for that, the filter is closed in time. */
export async function match(asked: RunFilter): Promise<Match> {
  const { runs, hasMore } = await newestRuns(asked, MOST_IDS)
  const [newest] = runs
  if (!hasMore || !newest) {
    const filter = { ...asked, ids: runs.map(({ id }) => id) }
    return { asked, filter, runs, count: runs.length, capped: false, mayGrow: false }
  }
  const filter = { ...asked, to: new Date(Date.parse(newest.createdAt) + 1).toISOString() }
  const haveFailed = String(asked.status) === 'failed'
  if (haveFailed) {
    // An overview ends at the database's present time, which the browser's clock may be far from.
    const { to: now } = await api.getOverview({ range: '1h', tenantId: newest.tenantId })
    if (!asked.endedTo || new Date(asked.endedTo) > new Date(now)) filter.endedTo = now
  }
  return { asked, filter, runs, ...(await api.countRuns(filter)), mayGrow: !haveFailed }
}

/** The match as it is now, if it has more runs than were counted. */
export async function grown(before: Match): Promise<Match | undefined> {
  if (!before.mayGrow) return undefined
  const now = await api.countRuns(before.filter)
  return now.count > before.count || (now.capped && !before.capped) ? { ...before, ...now } : undefined
}
