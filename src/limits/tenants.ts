// Reads and changes a tenant's weight, concurrency and quotas, and pauses tenants and queues. All but the quotas are
// stored as rows of `rules`, which admission and `acquire.ts` read. Those for `ALL_TENANTS` are every tenant's defaults.
import { and, eq } from 'drizzle-orm'
import { expected, name, oneTenant, options, parseArgument, whole } from '../base/arguments.js'
import { ALL_TENANTS } from '../base/limits.js'
import { isRecord } from '../base/shapes.js'
import { wakeWorkers } from '../commit/publish.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { refuseOlderWorkers } from '../db/older-workers.js'
import type { Row } from '../db/schema/index.js'
import type { TenantLimits } from '../types/calls.js'
import { present } from '../types/records.js'
import { changeQuotas, readQuotas, wakeQuotaPartitions } from './quotas.js'

type Rule = Row<'rules'>

async function readRule(db: Db, kind: Rule['kind'], name: string): Promise<Rule | undefined> {
  const { rules } = db.t
  return (
    await db.build((orm) =>
      orm
        .select()
        .from(rules)
        .where(and(eq(rules.kind, kind), eq(rules.name, name))),
    )
  )[0]
}

/** Sets the fields that are given, and leaves the others. */
async function changeRule(
  db: Db,
  kind: Rule['kind'],
  name: string,
  changes: Partial<Pick<Rule, 'weight' | 'concurrency' | 'paused'>>,
): Promise<void> {
  const { rules } = db.t
  await db.build((orm) =>
    orm
      .insert(rules)
      .values({ kind, name, paused: false, ...changes })
      .onConflictDoUpdate({ target: [rules.kind, rules.name], set: { kind, ...changes } }),
  )
}

const weight = expected<number>(
  'a number from 0.001 to 1,000,000',
  (value) => typeof value === 'number' && value >= 0.001 && value <= 1e6,
)
const quotas = expected<Record<string, unknown>>(
  'an object of limits by name, such as { crm: 500 }',
  (value) => isRecord(value) && !(value instanceof Map),
)
const limitsInput = options({
  weight: weight.nullable(),
  concurrency: whole(1).nullable(),
  quotas: quotas.nullable(),
}).partial()

/** Takes the object's entries one by one, since a schema of a record would pass over a key named `__proto__`. */
function parseQuotas(given: Record<string, unknown>): [string, number | null][] {
  return Object.entries(given)
    .filter(([, quota]) => quota !== undefined)
    .map(([key, quota]) => [
      parseArgument(name, key, ['quotas', key]),
      parseArgument(whole(1).nullable(), quota, ['quotas', key]),
    ])
}

export async function getTenantLimits({ database }: Runtime, tenantId: unknown): Promise<TenantLimits> {
  const id = parseArgument(name, tenantId, ['tenantId'])
  const db = await database.open()
  const own = await readRule(db, 'tenant', id)
  const shared = await readRule(db, 'tenant', ALL_TENANTS)
  return {
    weight: own?.weight ?? shared?.weight ?? 1,
    ...present({ concurrency: own?.concurrency ?? shared?.concurrency, quotas: await readQuotas(db, id) }),
    ...(own?.paused && { paused: true }),
  }
}

export async function setTenantLimits(
  runtime: Runtime,
  tenantId: unknown,
  limits: unknown,
): Promise<TenantLimits> {
  const id = parseArgument(name, tenantId, ['tenantId'])
  const { quotas: given, ...changes } = parseArgument(limitsInput, limits)
  const quotaChanges = given && parseQuotas(given)
  const db = await runtime.database.open()
  if (quotaChanges?.some(([, quota]) => quota !== null)) await refuseOlderWorkers(db, 2, 'The option quotas')
  await db.transaction(async (tx) => {
    await changeRule(tx, 'tenant', id, changes)
    if (quotaChanges !== undefined) await changeQuotas(tx, id, quotaChanges)
  })
  if (quotaChanges !== undefined) await wakeQuotaPartitions(db, id)
  wakeWorkers(runtime, db)
  return getTenantLimits(runtime, id)
}

export async function setPaused(
  runtime: Runtime,
  kind: 'tenant' | 'queue',
  given: unknown,
  paused: boolean,
): Promise<void> {
  const id =
    kind === 'tenant' ? parseArgument(oneTenant, given, ['tenantId']) : parseArgument(name, given, ['queue'])
  const db = await runtime.database.open()
  await changeRule(db, kind, id, { paused })
  wakeWorkers(runtime, db)
}
