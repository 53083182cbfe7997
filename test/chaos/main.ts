// `npm run chaos`. It exits with 1 after a violation, and with 2 if it could not run.
import { setMaxListeners } from 'node:events'
import { readFile } from 'node:fs/promises'
import pg from 'pg'
import { pino } from 'pino'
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
  const { createEngine } = await import(entry)
  const engine = owned(createEngine({ ...options, logger: pino({ level: 'silent' }) }))
  await engine.migrate()
  await pool.query(await readFile(new URL('./witness.sql', import.meta.url), 'utf8'))
  const fleet = owned(new Fleet(entry, options))
  return { settings, deadline, over: ending.signal, postgres, redis, pool, engine, fleet }
}

async function run(settings) {
  const beganAt = Date.now()
  console.log(`seed: ${settings.seed}`)
  const world = await setUp(settings)
  const { engine, fleet, pool } = world
  const richTypes = Math.min(Math.ceil((settings.runs * settings.rich) / 3) + 1, 500)
  const [catalog] = await Promise.all([
    installCatalog(engine, seededDice(settings.seed, 'workflows'), richTypes, settings.costly),
    ...Array.from({ length: settings.workers }, () => fleet.add()),
  ])
  const traffic = new Traffic(world, catalog)
  const saboteur = new Saboteur(world)
  const gaveUp = await storm(world, traffic, saboteur)
  ending.abort()
  const leftovers = await findLeftovers(world, gaveUp ? 0 : settings.patience * 1000)
  if (!gaveUp) await traffic.readers.finish(settings.patience * 1000)
  await fleet.stop()

  const checkedAt = Date.now()
  const { ledger } = traffic
  const transcripts = gaveUp ? new Map() : traffic.readers.transcripts
  const { violations, counts } = await check(pool, catalog.definitions, ledger, transcripts)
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
