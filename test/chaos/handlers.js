// The application's code in a chaos run. Each handler behaves as its step's `config` says.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { follow } from './body.js'
import { ACTION_CONCURRENCY, ACTION_RATES, BREAKER, FUNCTIONS } from './limits.js'

/** Writes `count` values with pauses between, and returns what tells this call from any other. */
async function stream(ctx, count) {
  const call = randomUUID()
  for (let n = 0; n < count; n++) {
    if (n > 0) await sleep(Math.random() * 80)
    void ctx.stream().write({ step: ctx.step.id, call, n, secret: ctx.trigger.payload.secret })
  }
  return { call, count }
}

/** A function's body, whose steps run `act`. */
function bodyWith(act) {
  return async ({ step, trigger, runId }) => {
    const { program, ...payload } = trigger.payload
    function call(node, mark) {
      const { kind, name, handler, retryPolicy, timeoutMs, onTimeout, compensate, detach } = node
      const config = { ...node.config, mark }
      const resourceId = `${trigger.resourceId}/${node.topic}`
      const undo = (result) => {
        if (config.undoFails) throw new Error('As planned')
        if (result.mark.label !== mark.label) throw new Error(`It got the result of ${result.mark.label}`)
      }
      switch (kind) {
        case 'run':
          return step.run(name, async (ctx) => (await act(ctx, config)).data, {
            retryPolicy,
            timeoutMs,
            transactional: handler === 'write',
            compensate: compensate && undo,
          })
        case 'action':
          return step.action(name, { handler, config, retryPolicy, timeoutMs, compensate })
        case 'sleep':
          return step.sleep(name, node.delayMs)
        case 'emit':
          return step.emit(name, {
            source: 'step',
            type: 'told',
            resourceId,
            payload: { n: payload.n, by: `${runId} ${mark.label}` },
          })
        case 'wait':
          return step.wait(name, { signal: node.signal, resourceId, timeoutMs, onTimeout })
        default:
          return step.call(
            name,
            node.workflow ?? 'function',
            { ...payload, program: node.program },
            { detach },
          )
      }
    }
    const heard = await follow(program.steps, { call, race: step.race })
    return program.next ? step.restart({ ...payload, program: program.next }) : { heard }
  }
}

/** `millrace` is the package, which may be 0.1.0. `onCall` hears of each call of a handler, and `queues` are the worker's. */
export function registerHandlers(millrace, engine, { pool, queues, onCall }) {
  const { NonRetryableError, RetryAfterError, defineFunction } = millrace

  /** A `broken` step works once the run's signal has been marked as repaired, which comes before a retry. */
  async function isRepaired({ trigger }) {
    const found = await pool
      .query('select from chaos_repairs where n = $1', [trigger.payload.n])
      .catch(() => {
        throw new RetryAfterError(100)
      })
    return found.rowCount > 0
  }

  /** The first call freezes its worker. The call that takes the step over wakes it, and outlasts its stale outcome. */
  async function stall({ run: { id } }) {
    const first = await pool.query('insert into chaos_stalls values ($1, $2) on conflict do nothing', [
      id,
      process.pid,
    ])
    if (first.rowCount > 0) {
      process.kill(process.pid, 'SIGSTOP')
      return void sleep(1000).then(() =>
        pool.query('update chaos_stalls set has_woken = true where run_id = $1', [id]),
      )
    }
    for (; ; await sleep(50)) {
      const [frozen] = (await pool.query('select * from chaos_stalls where run_id = $1', [id])).rows
      if (frozen.has_woken) return
      process.kill(frozen.pid, 'SIGCONT')
    }
  }

  async function act(ctx, config = ctx.config) {
    onCall()
    const { conduct, failures = 1, ms, steps, streams, mark, tokenFor } = config
    const { attempt, idempotencyKey: key, tenantId, item } = ctx
    const { secret } = ctx.trigger.payload
    const data = { key, calledAt: Date.now(), item, saw: Object.keys(ctx.context), mark, queues, secret }
    const planned = `As planned${secret ? `, for ${secret}` : ''}`
    if (secret) ctx.log(secret)
    await ctx.tx?.query('insert into chaos_writes values ($1, $2, $3)', [ctx.run.id, ctx.step.name, key])
    if (streams && ctx.stream) data.streamed = await stream(ctx, streams)
    if (tokenFor) data.token = await ctx.createWaitToken(tokenFor)
    if (ms) await sleep(ms)
    if (conduct === 'fail' || (conduct === 'flaky' && attempt <= failures)) throw new Error(planned)
    if (conduct === 'fatal') throw new NonRetryableError(planned)
    if (conduct === 'broken' && !(await isRepaired(ctx))) throw new Error('Not repaired yet')
    if (conduct === 'postpone' && !ctx.step.scheduledFor) throw new RetryAfterError(20)
    if (conduct === 'stall') await stall(ctx)
    if (conduct === 'hang') await new Promise(() => {})
    if (conduct === 'emit') await ctx.emit({ tenantId, source: 'step', type: 'echo', resourceId: key })
    return { success: true, data: { ...data, hasEmitted: conduct === 'emit' || undefined }, steps }
  }

  engine.registerAction('work', act)
  engine.registerAction('write', act, { transactional: true })
  engine.registerAction('narrow', act, { concurrency: ACTION_CONCURRENCY.narrow })
  engine.registerAction('rated', act, { rateLimit: ACTION_RATES.rated })
  engine.registerAction('fragile', act, { breaker: { ...BREAKER, key: (ctx) => ctx.run.id } })
  engine.registerAction('once', act, { replaySafe: false })
  engine.registerAction('undo', (ctx) => ({ success: !ctx.config.undoFails }))
  engine.registerCondition('ask', (ctx) => ctx.trigger.payload.bits[ctx.config.bit])
  for (const [key, options] of defineFunction ? Object.entries(FUNCTIONS) : [])
    engine.register(defineFunction(key, key, bodyWith(act), options))
}
