// `npm run chaos`. It exits with 1 after a violation, and with 2 if it could not run.
import { setMaxListeners } from 'node:events'
import { readFile } from 'node:fs/promises'
import pg from 'pg'
import { pino } from 'pino'
import { startProxy } from '../support/proxy.js'
import { releasedEntry } from '../support/released.js'
import { installCatalog } from './catalog.js'
import { check } from './check/index.js'
import { findLeftovers } from './check/leftovers.js'
import { seededDice } from './dice.js'
import { Saboteur } from './faults.js'
import { Fleet } from './fleet.js'
import { LEASE_MS } from './limits.js'
import { packageUnderTest } from './mutants.js'
import { printReport } from './report.js'
import { ownPostgres, ownRedis } from './servers.js'
import { readSettings, USAGE } from './settings.js'
import { storm } from './storm.js'
import { Traffic } from './traffic.js'

const ending = new AbortController()
const toStop: (() => unknown)[] = []

function owned<Part extends { stop(): unknown }>(part: Part) {
  toStop.unshift(() => part.stop())
  return part
}

async function setUp(settings) {
  const deadline = Date.now() + settings.minutes * 60_000
  const { entry } = owned(await packageUnderTest(settings.without))
  const postgres = owned(await ownPostgres())
  const pooler = owned(await startProxy(postgres.url))
  const redis = settings.backend === 'redis' ? owned(await ownRedis()) : undefined
  const pool = new pg.Pool({ connectionString: postgres.url, max: 4 }).on('error', () => {})
  toStop.unshift(() => pool.end())
  const options = {
    db: postgres.url,
    redis: redis?.url,
    leaseMs: LEASE_MS,
    concurrency: settings.concurrency,
    stepsPerJob: settings.stepsPerJob,
  }
  const millrace = await import(entry)
  const engine = owned(
    millrace.createEngine({ ...options, db: pooler.url, logger: pino({ level: 'silent' }) }),
  )
  await engine.migrate()
  await pool.query(await readFile(new URL('./witness.sql', import.meta.url), 'utf8'))
  const fleet = owned(new Fleet())
  // The first worker and the application are behind the pooler, and the second takes only the default queue.
  const roles = [{ options: { ...options, db: pooler.url } }, { queues: ['default'] }]
  const workers = Array.from({ length: settings.workers }, (_, n) => ({ entry, options, ...roles[n] }))
  if (settings.released) Object.assign(workers.at(-1), { entry: await releasedEntry(), migrates: true })
  return {
    settings,
    deadline,
    over: ending.signal,
    postgres,
    pooler,
    redis,
    pool,
    millrace,
    engine,
    fleet,
    workers,
  }
}

async function run(settings) {
  const beganAt = Date.now()
  console.log(`seed: ${settings.seed}`)
  const world = await setUp(settings)
  const { fleet, pool } = world
  const [catalog] = await Promise.all([
    installCatalog(world, seededDice(settings.seed, 'workflows')),
    ...world.workers.map((worker) => fleet.add(worker)),
  ])
  const traffic = new Traffic(world, catalog)
  const saboteur = new Saboteur(world, traffic)
  const { ledger, readers } = traffic.app
  const gaveUp = await storm(world, traffic, saboteur)
  ending.abort()
  const leftovers = await findLeftovers(world, gaveUp ? 0 : settings.patience * 1000)
  if (!gaveUp) await readers.finish(settings.patience * 1000)
  await fleet.stop()

  const checkedAt = Date.now()
  const transcripts = gaveUp ? new Map() : readers.transcripts
  const { violations, counts } = await check(pool, catalog.definitions, ledger, transcripts, settings)
  violations.push(
    ...leftovers.map((message) => ({ rule: 'leftover', message })),
    ...[...fleet.crashes, ...ledger.surprises].map((message) => ({ rule: 'error', message })),
    ...(gaveUp ? [{ rule: 'stuck', message: gaveUp }] : []),
  )
  printReport({
    settings,
    counts,
    ledger,
    faults: saboteur.done,
    logged: fleet.logged,
    violations,
    beganAt,
    checkedAt,
  })
  return violations.length > 0 ? 1 : 0
}

setMaxListeners(0, ending.signal)
for (const signal of ['SIGINT', 'SIGTERM'])
  process.once(signal, () => ending.abort(new Error(`Stopped by ${signal}.`)))
// The engine runs in this process too, and the servers must be stopped even if it crashes.
process.on('uncaughtException', (error) => ending.abort(error))
try {
  const settings = readSettings(process.argv.slice(2))
  if (settings.help) console.log(USAGE)
  else process.exitCode = await run(settings)
} catch (error) {
  console.error(toStop.length > 0 ? error : `${error.message}\n\n${USAGE}`)
  process.exitCode = 2
} finally {
  ending.abort()
  for (const stop of toStop) await stop()
}
