import { bigint, index, integer, primaryKey } from 'drizzle-orm/pg-core'
import { instant, json, key, type Namer } from './columns.js'

/** The counts that the overview reads. `queries/rollups.ts` explains how workers keep them up to date. */
export function rollupTables({ table, name }: Namer) {
  const counts = () => ({
    /** The length of a bucket. Each of the overview's ranges has its own, so this also identifies the range. */
    spanMs: integer('span_ms').notNull(),
    /** The tenant whose overview it belongs to, or `*` for the overview of all. */
    scope: key('scope').notNull(),
    /** What is counted: `all`, `tenant:<id>` or `cause:<digest>`. */
    subject: key('subject').notNull(),
    completed: bigint('completed', { mode: 'number' }).notNull(),
    failed: bigint('failed', { mode: 'number' }).notNull(),
    canceled: bigint('canceled', { mode: 'number' }).notNull(),
  })

  const buckets = table(
    name('rollup_buckets'),
    {
      ...counts(),
      at: instant('at').notNull(),
      oldestReadyMs: bigint('oldest_ready_ms', { mode: 'number' }).notNull(),
    },
    (t) => [
      primaryKey({ name: name('buckets_pk'), columns: [t.spanMs, t.scope, t.subject, t.at] }),
      index(name('buckets_age')).on(t.spanMs, t.at),
    ],
  )

  /** The sum of a subject's buckets, so that ranking subjects reads one row for each. */
  const totals = table(
    name('rollup_totals'),
    { ...counts(), lastAt: instant('last_at').notNull(), lastFailure: json('last_failure') },
    (t) => [primaryKey({ name: name('totals_pk'), columns: [t.spanMs, t.scope, t.subject] })],
  )

  /** How many runs have ever failed, for the counter in `/metrics`. Nothing is taken back from it. */
  const failureCounts = table(
    name('failure_counts'),
    {
      /** The key of a workflow that all tenants share, or `''` for all other workflows together. */
      workflowKey: key('workflow_key').notNull(),
      runs: bigint('runs', { mode: 'number' }).notNull(),
    },
    (t) => [primaryKey({ name: name('failure_counts_pk'), columns: [t.workflowKey] })],
  )

  return { buckets, totals, failureCounts }
}
