import { ALL_TENANTS, createEngine, type Engine, NonRetryableError } from 'millrace'
import { createHandler } from 'millrace/http'
import pg from 'pg'
import { type Figures, format, median, type Scenario, type Site } from '../bench.js'
import { actions, define, signal, timed, until } from '../rig.js'
import { copyRuns } from '../seed.js'

const DAY = 86_400_000
const ROUNDS = 15
/** Of 1,000 runs, how many each workflow has: completed, failed and canceled. */
const MIX = { order: [680, 15, 1], invoice: [245, 4, 1], export: [52, 1, 0], audit: [1, 0, 0] }
/** 200 tenants, of which `t0` has 17 % of the runs, `t20` 0.8 % and `t199` 0.2 %. */
const TENANTS = Array.from({ length: 3000 }, (_, n) => `t${Math.floor(200 * (n / 3000) ** 3)}`)

/** Each size has a schema of its own, so that requests to the two can take turns. */
function open(site: Site, schema: string): { engine: Engine; pool: pg.Pool } {
  const pool = new pg.Pool({ connectionString: site.db, options: `-c search_path=${schema}` })
  return { pool, engine: createEngine({ db: pool, redis: site.redis, queuePrefix: site.prefix, schema }) }
}

/** Thirty days of runs, and before them 60 of a tenant that has left, in a workflow that is used no more. */
export async function fill(site: Site, schema: string, count: number): Promise<void> {
  const { engine, pool } = open(site, schema)
  await pool.query(`create schema ${schema}`)
  await engine.migrate()
  engine.registerAction('work', ({ trigger }) => {
    if (trigger.payload.fails) throw new NonRetryableError(`The card for ${trigger.resourceId} was declined`)
  })
  await engine.start()
  const original = async (type: string, ending: number): Promise<string> => {
    const payload = { fails: ending === 1, plan: 'pro', lines: [{ sku: 'A-100', quantity: 2 }] }
    const startAt = ending === 2 ? new Date(Date.now() + DAY) : undefined
    const { id } = await engine.emit(signal(type, 't0', { resourceId: type, payload }), { startAt })
    const runId = (await engine.getRunsByTrigger(id))[0]?.id as string
    return (await (startAt ? engine.cancelRun(runId) : engine.waitForRun(runId))).id
  }
  for (const type of [...Object.keys(MIX), 'legacy']) await define(engine, type, actions(2))
  for (const tenantId of new Set(TENANTS))
    await engine.createWorkflow({ tenantId, name: 'Own', steps: actions(2) })
  const runIds: string[] = []
  for (const [type, shares] of Object.entries(MIX))
    for (const [ending, share] of shares.entries())
      runIds.push(...Array(share).fill(await original(type, ending)))

  const ago = (days: number): Date => new Date(Date.now() - days * DAY)
  const legacy = [await original('legacy', 0)]
  await copyRuns(pool, {
    count: 60,
    runIds: legacy,
    tenants: ['gone'],
    from: ago(31),
    to: ago(30),
    bare: true,
  })
  await copyRuns(pool, { count, runIds, tenants: TENANTS, from: ago(30), to: ago(0), bare: true })
  await engine.updateWorkflow((await engine.getRun(runIds[0] as string))?.definitionId as string, {
    name: 'Second',
  })
  await until(
    async () =>
      (await pool.query('select from millrace_run_tallies where not folded limit 1')).rowCount === 0,
    500,
  )
  await engine.stop()
  await pool.query('vacuum analyze millrace_run_tallies, millrace_rollup_buckets, millrace_rollup_totals')
  await pool.end()
}

/** In every signal, in one of 50, in one of 200, in one at most, and in none. */
const PAYLOADS = ['{"plan":"pro"}', '{"fails":true}', '{"lot":7}', '{"plan":"pro","n"::n}', '{"n":-1}']
const OF_SIGNALS = [
  '',
  'tenantId=t0',
  'tenantId=t199',
  'tenantId=gone',
  'resourceId=:resource',
  'resourceId=none',
  'from=:from&to=:to',
  'cursor=:deep',
  'tenantId=t0&cursor=:deep',
  ...['t0', 't20'].flatMap((tenant) =>
    PAYLOADS.map((payload) => `tenantId=${tenant}&from=:from&to=:to&payload=${payload}`),
  ),
  'payload={"n":5000}',
]
const ofType = (field: string): string[] => [
  ...['order', 'export', 'audit', 'legacy', 'none'].map((type) => `${field}=${type}`),
  `tenantId=t0&${field}=order`,
  `tenantId=t0&${field}=legacy`,
  `tenantId=t20&${field}=invoice`,
  `tenantId=t199&${field}=export`,
]
const OF_RUNS = [
  ...['completed', 'failed', 'canceled', 'paused', 'failed,canceled', 'pending,running,waiting'].map(
    (status) => `status=${status}`,
  ),
  ...['t0&status=failed', 't199&status=failed', 't0&status=running', 't0&definitionId=:order'].map(
    (rest) => `tenantId=${rest}`,
  ),
  ...[':order', ':audit', ':legacy', ':export&status=failed', ':audit&status=failed'].map(
    (rest) => `definitionId=${rest}`,
  ),
  'errorCode=HANDLER_FAILED',
  'errorCode=STEP_TIMEOUT',
  'failedStep=work1',
  'definitionId=:invoice&errorCode=HANDLER_FAILED&failedStep=work0',
  'status=failed&cursor=:deep',
  'status=failed&triggerType=export',
  'tenantId=t20&status=failed&triggerType=export',
]
/** `order` has a second version with no runs, and no third. `rare` is the cause of one run in 1,000. */
const OF_CAUSES = [
  'fingerprint=:common',
  'fingerprint=:rare',
  'fingerprint=none',
  'fingerprint=:common&tenantId=t20',
  'fingerprint=:common&endedFrom=:hourAgo',
  ...['declined', 'nothing'].flatMap((text) => [
    `errorMessage=${text}&definitionId=:order&from=:from&to=:to`,
    `errorMessage=${text}&definitionId=:order&endedFrom=:from&endedTo=:to`,
  ]),
  'endedFrom=:hourAgo',
  'endedFrom=:soon',
  'endedTo=:to',
  'endedFrom=:from&endedTo=:to',
  'endedFrom=:from&endedTo=:to&status=failed',
  'endedFrom=:from&endedTo=:to&tenantId=t20',
  ...[1, 2, 3].map((version) => `definitionId=:order&definitionVersion=${version}`),
  'ids=:ids',
]
const REQUESTS = [
  ...OF_CAUSES.map((query) => `runs?${query}`),
  ...['false', 'true'].map((started) => `signals?started=${started}`),
  'signals/:signal/explain',
  ...[...OF_SIGNALS, ...ofType('triggerType'), ...OF_RUNS].map((query) => `runs?${query}`),
  ...[...OF_SIGNALS, ...ofType('type')].map((query) => `signals?${query}`),
  ...['', 'tenantId=t20', 'status=failed', 'triggerType=order'].map((query) => `runs/count?${query}`),
  'signals/:signal/runs',
  ...['', 'tenantId=t0'].flatMap((tenant) => [
    `workflows?${tenant}`,
    `stats?${tenant}`,
    ...['1h', '24h', '7d', '30d'].map((range) => `overview?range=${range}&${tenant}`),
  ]),
]

/** Gives a function that makes one of `REQUESTS`, with the ids and times of this schema filled in. */
async function requester(site: Site, schema: string): Promise<(request: string) => Promise<string>> {
  const { engine } = open(site, schema)
  const handler = createHandler(engine, { authenticate: () => ({ role: 'viewer', tenantId: ALL_TENANTS }) })
  const to = new Date(Date.now() - 27 * DAY)
  const { items, nextCursor } = await engine.listTriggers({ to, limit: 1 })
  const shared = await engine.listWorkflows({ tenantId: ALL_TENANTS })
  const { failures } = (await (await handler(new Request('http://bench/api/overview?range=30d'))).json()) as {
    failures: { fingerprint: string }[]
  }
  const values: Record<string, string | undefined> = {
    ...Object.fromEntries(shared.items.map(({ key, id }) => [key, id])),
    from: new Date(to.getTime() - DAY).toISOString(),
    to: to.toISOString(),
    hourAgo: new Date(Date.now() - DAY / 24).toISOString(),
    soon: new Date(Date.now() + DAY).toISOString(),
    common: failures[0]?.fingerprint,
    rare: failures.at(-1)?.fingerprint,
    ids: (await engine.listRuns({ to, limit: 200 })).items.map(({ id }) => id).join(),
    deep: nextCursor,
    signal: items[0]?.id,
    resource: items[0]?.resourceId,
    n: String((await engine.listTriggers({ tenantId: 't0', to, limit: 1 })).items[0]?.payload.n),
  }
  return async (request) => {
    const path = request.replace(/(?<=[=/:]):(\w+)/g, (_, name) => values[name] as string)
    const response = await handler(new Request(`http://bench/api/${path}`))
    if (!response.ok) throw new Error(`${request}: ${await response.text()}`)
    return response.text()
  }
}

/** The median time of each request at each size, from the handler's call to the last byte of its answer. */
export async function measure(site: Site): Promise<Figures> {
  const sizes = { small: await requester(site, 'small'), large: await requester(site, 'large') }
  const times = new Map<string, number[]>()
  for (let round = 0; round < ROUNDS; round++) {
    for (const request of REQUESTS) {
      for (const [size, send] of Object.entries(sizes)) {
        const key = `${size} ${request}`
        times.set(key, [...(times.get(key) ?? []), await timed(() => send(request))])
      }
    }
  }
  return Object.fromEntries([...times].map(([key, values]) => [key, median(values)]))
}

export async function compare(
  site: Site,
  { small, large }: { small: number; large: number },
): Promise<Figures> {
  await fill(site, 'small', small)
  await fill(site, 'large', large)
  return measure(site)
}

export default {
  about: 'each list and overview request, with 10,000 and with 1,000,000 stored runs',
  async run(bench) {
    const figures = await bench.trial('compare', { small: bench.size(10_000), large: bench.size(1_000_000) })
    for (const request of REQUESTS) {
      const [small, large] = [figures[`small ${request}`], figures[`large ${request}`]] as [number, number]
      bench.target(
        `${request.replace(/[?&]$/, '')}, ${format(small)} to ${format(large)} ms`,
        large / small,
        '<=',
        3,
        '×',
      )
    }
  },
} satisfies Scenario
