// A workload that spreads one person's address through every feature that stores users' data, and a dump to look for it in.
import { defineFunction } from 'millrace'
import { z } from 'zod'
import { assemble } from '../../src/engine/engine.js'
import { tidy } from '../../src/maintenance/upkeep.js'
import { action, delay, ended, fail, ok, until, untilRun, untilStep, workflow } from '../support/index.js'

export interface Person {
  tenantId: string
  resourceType: string
  /** The marked text. */
  resourceId: string
}

export const person = (name: string, tenantId: string): Person => ({
  tenantId,
  resourceType: 'user',
  resourceId: `${name}@${tenantId}.example`,
})

export const about = (who: Person) => ({ ...who, payload: { email: who.resourceId } })

const EMAIL = '{{ trigger.payload.email }}'

/** What a handler can store while it runs. */
export const writesOf = (ctx, email = ctx.trigger.payload.email) => ({
  log: () => ctx.log(`Writing to ${email}`, { email }),
  progress: () => ctx.progress(0.5, email),
  memo: () => ctx.memo(email, () => email),
  artifact: () => ctx.artifacts.put(email, email),
  stream: () => ctx.stream(email).write(email),
  emit: () =>
    ctx.emit({
      ...about({ tenantId: ctx.tenantId, resourceType: 'user', resourceId: email }),
      source: 'app',
      type: 'noted',
    }),
})

async function store(ctx) {
  for (const write of Object.values(writesOf(ctx))) await write()
  return ctx.trigger.payload.email
}

const byEmail = (ctx) => ctx.trigger.payload.email

const FUNCTIONS = [
  defineFunction('chain', undefined, async ({ trigger: { payload }, step, log }) => {
    const { email, round = 0 } = payload
    log(email)
    await step.run(`greet ${email}`, store)
    if (round < 2) return step.restart({ email, round: round + 1 })
    await step.wait(`noted ${email}`, { signal: 'noted', resourceId: email })
    await step.run('invite', (ctx) => ctx.createWaitToken(`reply of ${email}`))
    await step.wait(`reply of ${email}`, { schema: z.string() })
    await step.sleep('rest', '1d')
  }),
  defineFunction('bounce', undefined, ({ trigger: { payload }, step }) =>
    step.run(`mail ${payload.email}`, () => fail(`No mailbox ${payload.email}`)),
  ),
  defineFunction('derail', undefined, async ({ trigger: { payload }, step, runId }) => {
    if (executed.has(runId)) fail(`A bad release for ${payload.email}`)
    executed.add(runId)
    await step.sleep('rest', 1)
  }),
]
const executed = new Set<string>()

export async function install(engine) {
  engine.registerTrigger('signed.up', { source: 'app', expose: { label: 'Signed up' } })
  engine.registerAction('store', async (ctx) => ok(await store(ctx)), {
    concurrency: { limit: 5, key: byEmail },
    rateLimit: { limit: 100, windowMs: '1h', key: byEmail },
    breaker: { failures: 100, resetMs: '1h', key: byEmail },
    expose: { label: 'Store' },
  })
  engine.registerAction('scarce', () => {}, { rateLimit: { name: 'scarce', limit: 9, windowMs: '1d' } })
  engine.registerAction('reject', (ctx) => fail(`Rejected "${byEmail(ctx)}"`))
  for (const built of FUNCTIONS) await engine.deploy(built)
  const define = (key, steps, fields = {}) =>
    engine.upsertWorkflow(workflow(steps, { tenantId: '*', key, triggerType: undefined, ...fields }))
  const child = (name, fields = {}) => ({
    type: 'workflow',
    name,
    workflow: name,
    input: { email: EMAIL },
    ...fields,
  })
  const onSignUp = { triggerType: 'signed.up' }
  await define('profile', [action('store', { input: EMAIL, cache: { key: EMAIL, ttlMs: '1h' } })], {
    output: EMAIL,
  })
  await define('asks', [{ type: 'wait', name: 'answer' }], { output: EMAIL })
  await define('parent', [child('profile'), child('chain', { detach: true }), child('asks')])
  await define('rejects', [action('reject')], onSignUp)
  await define('alert', [delay('rest', '1d')], { triggerType: 'millrace.run.failed' })
  await define('misreads', [delay('rest', 1)], { ...onSignUp, filter: '{"a": true}[trigger.payload.email]' })
  await define('debounced', [delay('rest', 1)], { ...onSignUp, debounce: { windowMs: '1d', key: EMAIL } })
  await define('limited', [{ type: 'wait', name: 'left', signal: 'left' }], {
    concurrency: { limit: 1, key: EMAIL },
    throttle: { limit: 9, windowMs: '1h', key: EMAIL },
  })
  await define('held', [action('scarce'), action('again', { handler: 'scarce' })])
  await define('holder', [{ type: 'wait', name: 'invited', signal: 'invited' }, delay('rest', '1d')])
}

/** Gives the tenant settings, and workflows with several versions, that name it. */
export async function furnishTenant(engine, tenantId: string) {
  await engine.setTenantLimits(tenantId, { weight: 2, quotas: { scarce: 1 } })
  const own = workflow([delay(tenantId, 1)], { tenantId, key: tenantId, triggerType: tenantId })
  await engine.upsertWorkflow({ ...own, cronExpression: '@yearly' })
  await engine.upsertWorkflow({ ...own, cronExpression: '@monthly' })
  await engine.deleteWorkflow((await engine.createWorkflow({ ...own, key: 'dropped' })).id)
  await engine
    .automations(tenantId)
    .publish({ key: tenantId, name: tenantId, triggerType: 'signed.up', steps: [action('store')] })
}

/** Needs a started engine. Resolves once nothing more happens by itself. */
export async function spread(engine, pool, who: Person) {
  const email = who.resourceId
  const start = async (key, options = {}) => (await engine.startRun(key, about(who), options)).id
  const signal = await engine.emit({ ...about(who), source: 'app', type: 'signed.up', idempotencyKey: email })
  await engine.replay(signal.id)
  await engine.upsertSchedule({ ...about(who), key: email, workflow: 'profile', everyMs: '30d' })
  await engine.cancelRun(await start('asks'), email)
  for (const key of ['limited', 'limited', 'held', 'bounce', 'derail']) await start(key)

  // A paused parent keeps its child's output in a message.
  const parent = await start('parent', { uniqueKey: email })
  const { childRunId } = await untilStep(engine, parent, 'asks', 'scheduled')
  await untilRun(engine, childRunId, 'waiting')
  await engine.pauseRun(parent)
  await engine.resolveWait(childRunId, 'answer', { email })
  await ended(engine, childRunId)
  const chain = await until(
    async () => (await engine.listRuns({ resourceId: email, workflow: 'chain', status: 'waiting' })).items[0],
  )
  await untilStep(engine, chain.id, `reply of ${email}`, 'scheduled')
  await engine.pauseRun(chain.id)
  await engine.resolveWait(chain.id, `reply of ${email}`, { email })
  await untilIdle(pool)
}

export function untilIdle(pool) {
  return until(async () => {
    const { rows } = await pool.query(`select from millrace_tasks k where held_by is null
        and (select status <> 'paused' from millrace_workflow_runs where id = k.run_id)
      union all select from millrace_run_messages where fire_at < now() + interval '1 minute'
      union all select from millrace_tickets where due_at < now() + interval '1 minute'
      union all select from millrace_unrouted_signals`)
    return rows.length === 0
  })
}

/** Folds the counts of ended runs into the overview, as a worker does now and then. */
export async function fold(box) {
  await tidy(await assemble(box.options).runtime.database.open())
}

export interface DumpedRow {
  table: string
  row: Record<string, unknown>
  text: string
}

/** Every row of every table in the pool's schema. */
export async function dump(pool): Promise<DumpedRow[]> {
  const tables = await pool.query('select tablename from pg_tables where schemaname = current_schema()')
  const selects = tables.rows.map(
    ({ tablename }) =>
      `select '${tablename.replace('millrace_', '')}' as table, to_jsonb(t) as row from ${tablename} t`,
  )
  const { rows } = await pool.query(selects.join(' union all '))
  return rows.map(({ table, row }) => ({ table, row, text: `${table} ${JSON.stringify(row)}` }))
}

/** The columns in which the text occurs, plainly or as bytes, each as `table.column`, sorted. */
export function placesOf(text: string, rows: DumpedRow[]) {
  const spellings = [text, Buffer.from(text).toString('hex')]
  const places = rows.flatMap(({ table, row }) =>
    Object.keys(row)
      .filter((column) => spellings.some((spelling) => JSON.stringify(row[column]).includes(spelling)))
      .map((column) => `${table}.${column}`),
  )
  return [...new Set(places)].sort()
}
