// What the tests of faults share: servers that end with the test, and handlers that show what they did.
import { expect, onTestFinished } from 'vitest'
import {
  action,
  capturedLog,
  gate,
  queryOnce,
  type Sandbox,
  sandbox,
  signal,
  until,
  workflow,
} from '../support/index.js'

/** Faults take seconds to be noticed, and more on a busy machine. */
export const PATIENT = { timeout: 90_000 }
export const LEASE_MS = 1000

/** Stops a server when the test ends, after all that was made later. */
export async function own<Server extends { stop(): unknown }>(starting: Promise<Server>) {
  const server = await starting
  onTestFinished(async () => {
    await server.stop()
  })
  return server
}

/** A sandbox whose engines log to `lines`, since faults make them complain. */
export async function quietSandbox(options = {}) {
  const { logger, lines } = capturedLog()
  // On a busy machine a sound server is sometimes slow enough to be warned of.
  const complaints = () => lines.filter((line) => !/did not answer|no connection came|timeout/.test(line))
  return { ...(await sandbox({ logger, ...options })), lines, complaints }
}

/** Registers `note`, and `hold`, which also waits for `release()`. Both list their calls. */
export function handlers(engine) {
  const calls: { run: string; step: string; attempt: number }[] = []
  const held = gate()
  const note = (ctx) => void calls.push({ run: ctx.run.id, step: ctx.step.name, attempt: ctx.attempt })
  engine.registerAction('note', note)
  engine.registerAction('hold', (ctx) => note(ctx) ?? held.opened)
  return { calls, release: held.open, steps: () => calls.map(({ step }) => step) }
}

export const note = (name: string) => action(name, { handler: 'note' })

/** A worker that is not started yet, with `handlers` and a workflow of `steps` that `signal()` starts. */
export async function workerOf(box: Pick<Sandbox, 'engine'>, steps = [note('a'), note('b')], options = {}) {
  const engine = await box.engine(options)
  await engine.upsertWorkflow(workflow(steps, { key: 'flow' }))
  return { engine, ...handlers(engine) }
}

export const emitSome = (engine, count: number) =>
  Promise.all(Array.from({ length: count }, () => engine.emit(signal())))

/** Waits until there are exactly `count` runs and all have ended, and expects that they completed. */
export async function allComplete(engine, count: number, timeoutMs = 40_000) {
  const runs = await until(async () => {
    const { items } = await engine.listRuns({ limit: 1000 })
    return items.every(({ status }) => ['completed', 'failed', 'canceled'].includes(status)) && items
  }, timeoutMs)
  expect(runs.map((run) => run.error ?? run.status)).toEqual(Array(count).fill('completed'))
  return runs
}

/** Expects `count` calls, each of another step and each a first attempt. */
export function expectEachOnce(calls, count: number) {
  expect(calls.filter(({ attempt }) => attempt !== 1)).toEqual([])
  expect(new Set(calls.map(({ run, step }) => `${run} ${step}`)).size).toBe(count)
  expect(calls).toHaveLength(count)
}

/** A table for transactional actions to write to. Its key makes a second writer wait for an open first. */
export async function ledgerIn(box: Pick<Sandbox, 'schema' | 'options'>, url = box.options.db as string) {
  const table = `${box.schema}.ledger`
  await queryOnce(url, `create table ${table} (key text primary key, author text)`)
  return {
    book: (ctx, author = 'test') =>
      ctx.tx.query(`insert into ${table} values ($1, $2)`, [ctx.idempotencyKey, author]),
    authors: async () => (await queryOnce(url, `select author from ${table}`)).map((row) => row.author),
  }
}

/** Starts programs/worker.js, and waits until it works. */
export async function spawnWorker(box: Pick<Sandbox, 'spawn'>, env = {}, options = {}) {
  const child = box.spawn(
    new URL('programs/worker.js', import.meta.url),
    { ...options, logger: undefined },
    env,
  )
  await child.printed('ready')
  return { ...child, tell: (line: string) => child.process.stdin.write(`${line}\n`) }
}

/** The times of a schedule's stored ticks, oldest first, once there are `count`. */
export function ticksOf(engine, count = 0, type = 'tick'): Promise<number[]> {
  return until(async () => {
    const { items } = await engine.listTriggers({ type, limit: 1000 })
    return items.length >= count && items.map(({ payload }) => Date.parse(payload.scheduledFor)).sort()
  })
}

export const everySecond = (steps = [note('a')], fields = {}) =>
  workflow(steps, { triggerType: 'tick', cronExpression: '* * * * * *', ...fields })

export function expectNoGapOrRepeat(ticks: number[]) {
  expect(ticks).toEqual(ticks.map((_, n) => ticks[0] + n * 1000))
}
