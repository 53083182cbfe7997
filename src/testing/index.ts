// The test kit. It runs the real engine in a schema of its own, with a clock that only the test moves. The worker is
// started at once but rests, and works only while `drain()` or `clock.advance()` drives it (`clock-driver.ts`), unless
// the test calls `engine.start()`.
import { randomBytes } from 'node:crypto'
import { duration, parseArgument } from '../base/arguments.js'
import { MillraceError } from '../base/errors.js'
import { dropSchema } from '../db/migrator/migrate.js'
import type { Startable } from '../definition/builder/compiled.js'
import type { Job } from '../definition/builder/job.js'
import type { Engine } from '../engine/api.js'
import type { EngineConfig } from '../engine/config.js'
import { assemble } from '../engine/engine.js'
import type { NoServices, WorkflowContext } from '../types/handlers.js'
import type { Duration } from '../types/workflows.js'
import type { Worker } from '../worker/worker.js'
import { ClockDriver } from './clock-driver.js'
import { mock } from './mock.js'
import { borrowServer } from './server.js'
import { TestDriver } from './test-driver.js'

/** Options of `createTestEngine`: those of `createEngine`, of which `redis` and `schema` are ignored. */
export interface TestEngineOptions<Services = NoServices> extends Partial<EngineConfig<Services>> {
  /** The real time for which one step may keep `drain()` or `advance()` from ending. 4 s by default. */
  drainTimeoutMs?: Duration
}

/** The engine's time. It begins at the real time, and then moves only when it is told to. */
export interface TestClock {
  now(): Date
  /** Stops at each delay, backoff, timeout, limit and cron tick on the way, and drains. */
  advance(by: Duration): Promise<void>
}

/** The type of a step's result, where the builder knows it. */
type MockResult<Workflow, Name> = Workflow extends { readonly '~built': { added: infer Steps } }
  ? Extract<Steps, { name: Name }> extends { value: infer Value }
    ? [Extract<Steps, { name: Name }>] extends [never]
      ? unknown
      : AsGiven<Value>
    : unknown
  : Workflow extends Job<infer _Payload, infer Output>
    ? AsGiven<Output>
    : unknown

/** A result as a handler may return it, before it is stored: text may still be a `Date`, and nothing may be `void`. */
type AsGiven<Value> = Value extends undefined
  ? // biome-ignore lint/suspicious/noConfusingVoidType: a mock with no return statement must be assignable
    undefined | void
  : string extends Value
    ? Value | Date
    : Value extends object
      ? { [Key in keyof Value]: AsGiven<Value[Key]> }
      : Value

/** What `createTestEngine` returns. */
export interface TestEngine<Services = NoServices> {
  /** Migrated. It works only during `drain()` and `clock.advance()`, unless it is started. */
  engine: Engine<Services>
  clock: TestClock
  /** Runs all that is due, until nothing is. Rejects with `TIMEOUT` if a handler keeps it from ending. */
  drain(): Promise<void>
  /**
   * Replaces an action of a workflow, or a function's `step.run` or `step.action`, in this engine. `fn` gives the step's
   * result. It rejects if the workflow is no function and has no such action.
   */
  mock<Workflow extends Startable | string, Name extends string>(
    workflow: Workflow,
    stepName: Name,
    fn: (ctx: WorkflowContext<Services>) => MockResult<Workflow, Name> | Promise<MockResult<Workflow, Name>>,
  ): Promise<void>
  /** Stops the engine and drops its tables. */
  close(): Promise<void>
}

/** Below the 5 s after which most test runners give up with a less helpful message. */
const DRAIN_TIMEOUT_MS = 4000

/** Makes the real engine in a schema of its own, on `db` or else an embedded PostgreSQL, with a clock that the test moves. */
export async function createTestEngine<Services = NoServices>(
  options: TestEngineOptions<Services> = {},
): Promise<TestEngine<Services>> {
  const { drainTimeoutMs = DRAIN_TIMEOUT_MS, ...config } = options
  const timeoutMs = parseArgument(duration(1), drainTimeoutMs, ['drainTimeoutMs'])
  const server = config.db === undefined ? await borrowServer() : undefined
  let kit: TestEngine<Services> | undefined
  try {
    const built = build({ ...config, db: server?.url ?? (config.db as string) }, timeoutMs, () =>
      server?.release(),
    )
    kit = built.kit
    await built.prepare()
    return kit
  } catch (error) {
    if (kit) await kit.close().catch(() => {})
    else server?.release()
    throw error
  }
}

function build<Services>(
  config: EngineConfig<Services>,
  timeoutMs: number,
  release: () => void,
): { kit: TestEngine<Services>; prepare(): Promise<void> } {
  const schema = `millrace_test_${randomBytes(8).toString('hex')}`
  const time = { now: Date.now() }
  const { engine, runtime, registry } = assemble(
    { ...config, schema, redis: undefined },
    { now: () => time.now, isDisposable: true },
  )
  let driver: TestDriver | undefined
  let isStarted = false
  let isDriven = false
  let last: Promise<unknown> = Promise.resolve()
  let closing: Promise<void> | undefined

  async function start(...given: Parameters<Engine['start']>): Promise<TestDriver> {
    if (closing) throw new MillraceError('INVALID_STATE', 'This test engine is closed. Make another.')
    await engine.start(...given)
    const { parts } = runtime.worker as Worker
    if (driver?.parts !== parts) driver = new TestDriver(parts)
    driver.rest(!isStarted && !isDriven)
    return driver
  }

  /**
   * Advances the clock by `ms`, and drains. Calls run one after another, so that none moves the clock during another.
   */
  function drive(ms: number): Promise<void> {
    const turn = last.then(async () => {
      isDriven = true
      try {
        const started = await start()
        await new ClockDriver(started, time, timeoutMs).runUntil(time.now + ms)
        if (ms > 0) await started.prune()
      } finally {
        isDriven = false
        driver?.rest(!isStarted)
      }
    })
    last = turn.catch(() => {})
    return turn
  }

  async function close(): Promise<void> {
    try {
      await engine.stop({ timeoutMs: 0 })
      await last
      await dropSchema(runtime.database.pool, schema)
    } finally {
      await runtime.database.close()
      release()
    }
  }

  const kit: TestEngine<Services> = {
    engine: {
      ...engine,
      async start(given) {
        isStarted = true
        await start(given)
      },
      stop(given) {
        isStarted = false
        return engine.stop(given)
      },
    },
    clock: {
      now: () => new Date(time.now),
      advance: async (by) => drive(parseArgument(duration(), by, ['by'])),
    },
    drain: () => drive(0),
    mock: (workflow, stepName, fn) => mock(engine, registry, workflow, stepName, fn),
    close: () => (closing ??= close()),
  }
  return { kit, prepare: () => engine.migrate().then(async () => void (await start())) }
}
