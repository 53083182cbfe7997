// One worker of a chaos run. Each handler behaves as its step's `config` says.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import pg from 'pg'
import { ACTION_CONCURRENCY, ACTION_RATES } from './limits.js'

const { entry, options } = JSON.parse(process.env.CHAOS_WORKER)
const { createEngine, NonRetryableError, RetryAfterError } = await import(entry)
const engine = createEngine(options)
const pool = new pg.Pool({ connectionString: options.db, max: 1 }).on('error', () => {})

/** A `broken` step works once the run's signal has been marked as repaired, which comes before a retry. */
async function isRepaired({ trigger }) {
  const found = await pool.query('select from chaos_repairs where n = $1', [trigger.payload.n]).catch(() => {
    throw new RetryAfterError(100)
  })
  return found.rowCount > 0
}

let isDoomed = false
process.once('message', () => {
  isDoomed = true
})

/** Writes `count` values with pauses between, and returns what tells this call from any other. */
async function stream(ctx, count) {
  const call = randomUUID()
  for (let n = 0; n < count; n++) {
    if (n > 0) await sleep(Math.random() * 80)
    void ctx.stream().write({ step: ctx.step.id, call, n })
  }
  return call
}

async function act(ctx) {
  if (isDoomed) process.kill(process.pid, 'SIGKILL')
  const { conduct, ms, steps, streams } = ctx.config
  const { attempt, idempotencyKey: key, tenantId } = ctx
  const data = { key, calledAt: Date.now(), item: ctx.item, saw: Object.keys(ctx.context) }
  await ctx.tx?.query('insert into chaos_writes values ($1, $2, $3)', [ctx.run.id, ctx.step.name, key])
  if (streams) data.call = await stream(ctx, streams)
  if (ms) await sleep(ms)
  if (conduct === 'fail' || (conduct === 'flaky' && attempt === 1)) throw new Error('As planned')
  if (conduct === 'fatal') throw new NonRetryableError('As planned')
  if (conduct === 'broken' && !(await isRepaired(ctx))) return { success: false, error: 'Not repaired yet' }
  if (conduct === 'postpone' && !ctx.step.scheduledFor) throw new RetryAfterError(20)
  if (conduct === 'hang') await new Promise(() => {})
  if (conduct === 'emit') await ctx.emit({ tenantId, source: 'step', type: 'echo', resourceId: key })
  return { success: true, data, steps }
}

engine.registerAction('work', act)
engine.registerAction('write', act, { transactional: true })
engine.registerAction('narrow', act, { concurrency: ACTION_CONCURRENCY.narrow })
engine.registerAction('rated', act, { rateLimit: ACTION_RATES.rated })
engine.registerAction('undo', (ctx) => ({ success: !ctx.config.undoFails }))
engine.registerCondition('ask', (ctx) => ctx.trigger.payload.bits[ctx.config.bit])

process.on('disconnect', () => process.exit(1))
if (!process.connected) process.exit(1)
for (;;) {
  try {
    await engine.start()
    break
  } catch (error) {
    if (error.code !== 'UNAVAILABLE') throw error
    await sleep(100)
  }
}
process.send('started')
