import { readdirSync } from 'node:fs'
import { cpus, totalmem } from 'node:os'
import { parseArgs } from 'node:util'
import { queryOnce } from '../test/support/database.js'
import { findPostgres, findRedis } from '../test/support/find-servers.js'
import { Bench, type Scenario } from './bench.js'

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: { rounds: { type: 'string' }, scale: { type: 'string', default: '1' }, help: { type: 'boolean' } },
})

const scenarios = new Map<string, Scenario>()
for (const file of readdirSync(new URL('scenarios', import.meta.url))) {
  scenarios.set(
    file.replace(/\.js$/, ''),
    (await import(new URL(`scenarios/${file}`, import.meta.url).href)).default,
  )
}
const names = positionals.includes('all')
  ? [...scenarios.keys()]
  : positionals.length > 0
    ? positionals
    : ['standard']

if (values.help || names.some((name) => !scenarios.has(name))) {
  console.log('Usage: npm run bench -- [all | scenario...] [--rounds N] [--scale FRACTION]\n')
  for (const [name, { about }] of scenarios) console.log(`  ${name.padEnd(14)} ${about}`)
  process.exit(values.help ? 0 : 2)
}

const postgres = await findPostgres({ fsync: true })
const redis = await findRedis()
try {
  if (!redis) throw new Error('The benchmark needs Redis. Set REDIS_URL, or install redis-server.')
  const [server] = await queryOnce(
    postgres.url,
    "select current_setting('server_version') as version, current_setting('fsync') as fsync, current_setting('synchronous_commit') as commit",
  )
  console.log(
    `${cpus().length} × ${cpus()[0]?.model}, ${Math.round(totalmem() / 2 ** 30)} GiB, Node ${process.version}`,
  )
  console.log(
    `PostgreSQL ${server.version} (${postgres.origin}), fsync ${server.fsync}, synchronous_commit ${server.commit}; Redis (${redis.origin})`,
  )
  for (const name of names) {
    const scenario = scenarios.get(name) as Scenario
    console.log(`\n== ${name}: ${scenario.about}`)
    const bench = new Bench(
      name,
      { postgres: postgres.url, redis: redis.url },
      Number(values.scale),
      values.rounds ? Number(values.rounds) : undefined,
    )
    await scenario.run(bench)
    if (bench.missed > 0) process.exitCode = 1
  }
} finally {
  await redis?.stop?.()
  await postgres.stop?.()
}
