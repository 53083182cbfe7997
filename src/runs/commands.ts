// The commands on a single run: cancel, retry, pause, resume, and answering a wait. Each checks its arguments and
// applies one interpreter event to the run with `steer`.
import { eq } from 'drizzle-orm'
import { name, oneOf, options, parseArgument, text } from '../base/arguments.js'
import { MillraceError } from '../base/errors.js'
import { digest } from '../base/ids.js'
import { ALL_TENANTS } from '../base/limits.js'
import { payloadOf } from '../base/payload.js'
import { readableText } from '../base/readable.js'
import { lastOfChain } from '../commit/chains.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import type { Row } from '../db/schema/index.js'
import { answerToken, answerWait } from '../interpreter/answers.js'
import { cancel, pause, resume } from '../interpreter/control.js'
import type { Flow } from '../interpreter/needs.js'
import { retry } from '../interpreter/retry.js'
import type { RunState } from '../interpreter/run-state.js'
import { UpgradeRefusal } from '../interpreter/upgrade/refusal.js'
import { settleRunLimits } from '../limits/run-limits.js'
import { lookupId } from '../queries/parse.js'
import type { WorkflowRun } from '../types/records.js'
import { readRuns, viewOf } from './read.js'
import { cancelChildren, steer } from './steer.js'
import { moveBeforeRetry, upgraderFor } from './upgrader.js'

const retryOptions = options({ fromStep: name, version: oneOf(['latest']) }).partial()

export function tokenHash(token: string): string {
  return digest('token', token)
}

async function findToken(db: Db, hash: string): Promise<Row<'tokens'> | undefined> {
  const { tokens } = db.t
  return (await db.build((orm) => orm.select().from(tokens).where(eq(tokens.hash, hash))))[0]
}

/** Commands on runs. With a `tenantId`, the runs of other tenants are treated as missing. */
export class RunCommands {
  readonly #runtime: Runtime
  readonly #tenantId: string | undefined

  constructor(runtime: Runtime, tenantId?: string) {
    this.#runtime = runtime
    this.#tenantId = tenantId
  }

  async cancel(id: unknown, reason: unknown): Promise<WorkflowRun> {
    const why = parseArgument(text.optional(), reason, ['reason'])
    return this.#steerLast(lookupId(id), (runState) => cancel(runState, why && readableText(why)))
  }

  async retry(id: unknown, given: unknown): Promise<WorkflowRun> {
    const { fromStep, version } = parseArgument(retryOptions, given ?? {})
    const upgrader = version && (await upgraderFor(this.#runtime, [lookupId(id)]))
    const run = await this.#steer(id, (runState) =>
      retry(runState, fromStep, moveBeforeRetry(upgrader, runState, fromStep)),
    ).catch((error) => {
      if (!(error instanceof UpgradeRefusal)) throw error
      throw new MillraceError('INVALID_STATE', `Run ${id} was not retried. ${error.message}`)
    })
    if (run.status !== 'pending') return run
    const db = await this.#runtime.database.open()
    // The retried run is pending, as it is while it waits under a run limit. Start it now if the limit has room.
    // Its entry is in its tenant's group, or under a global limit in that of all tenants.
    await settleRunLimits(this.#runtime, db, [run, { ...run, tenantId: ALL_TENANTS }])
    return (await readRuns(this.#runtime, db, { id: run.id }))[0] ?? run
  }

  pause(id: unknown): Promise<WorkflowRun> {
    return this.#steer(id, pause)
  }

  resume(id: unknown): Promise<WorkflowRun> {
    return this.#steer(id, resume)
  }

  async resolveWait(id: unknown, step: unknown, payload: unknown): Promise<WorkflowRun> {
    const nameOrId = parseArgument(name, step, ['step'])
    const answer = payloadOf(payload ?? {}, ['payload'], this.#runtime.limits, 'INVALID_SIGNAL')
    return this.#steer(id, (runState) => answerWait(runState, nameOrId, answer))
  }

  async resolveToken(token: unknown, payload: unknown): Promise<WorkflowRun> {
    const hash = tokenHash(parseArgument(text, token, ['token']))
    const answer = payloadOf(payload ?? {}, ['payload'], this.#runtime.limits, 'INVALID_SIGNAL')
    const unknownToken = new MillraceError(
      'NOT_FOUND',
      'There is no such token. Check that it was copied whole.',
    )
    const found = await findToken(await this.#runtime.database.open(), hash)
    if (!found) throw unknownToken
    return this.#steer(found.runId, function* (runState): Flow {
      if (((yield* runState.find(found.path))?.state.epoch ?? 0) !== found.epoch) {
        throw new MillraceError(
          'INVALID_STATE',
          'This token has lapsed, since the step that made it was run afresh. Use the newer one.',
        )
      }
      yield* answerToken(runState, found.waitKey, answer)
    }).catch((error) => {
      throw error instanceof MillraceError && error.code === 'NOT_FOUND' ? unknownToken : error
    })
  }

  /** As `#steer`, but goes on to the last run of the chain if this one has restarted, or has been pruned since. */
  async #steerLast(id: string, event: (runState: RunState) => Flow): Promise<WorkflowRun> {
    try {
      return await this.#steer(id, event)
    } catch (error) {
      const mayHaveRestarted =
        error instanceof MillraceError && ['INVALID_STATE', 'NOT_FOUND'].includes(error.code)
      const lastId = mayHaveRestarted ? await lastOfChain(await this.#runtime.database.open(), id) : undefined
      if (lastId === undefined || lastId === id) throw error
      return this.#steerLast(lastId, event).catch((next) => {
        throw next instanceof MillraceError && next.code === 'NOT_FOUND' ? error : next
      })
    }
  }

  async #steer(id: unknown, event: (runState: RunState) => Flow): Promise<WorkflowRun> {
    const { runState, commits } = await steer(this.#runtime, lookupId(id), this.#tenantId, event)
    // Copy the run before awaiting anything, since a worker in this process may go on changing the same `RunState`.
    const run = viewOf(runState)
    await cancelChildren(this.#runtime, commits)
    return run
  }
}
