import { notFound } from '../../base/errors.js'
import type { Engine } from '../../engine/api.js'
import { hasEnded, LIVE_STATUSES, type WorkflowRun } from '../../types/records.js'
import { withEngine } from '../connect.js'
import { Failure, UsageError } from '../failures.js'
import { type FilterFlags, runFilterOf } from '../filters.js'
import type { GlobalFlags } from '../flags.js'
import { drained, print, printJson, printJsonWithList, report, tell } from '../terminal/output.js'
import { runDetails, runTable, stepsOf, timelineLine } from '../views/run.js'
import { statusWord } from '../views/words.js'
import { warnIfNoWorker } from '../waiting.js'
import { type BulkFlags, changeMatching, namesOneRun } from './runs-bulk.js'

interface ListFlags extends GlobalFlags, FilterFlags {
  limit?: number
  cursor?: string
}

async function find(engine: Engine, id: string): Promise<WorkflowRun> {
  const run = await engine.getRun(id)
  if (!run) throw notFound('run', id)
  return run
}

export function list(flags: ListFlags): Promise<void> {
  const { limit, cursor } = flags
  return withEngine(flags, async (connection) => {
    const page = await connection.engine.listRuns({
      ...(await runFilterOf(connection, flags)),
      limit,
      cursor,
    })
    if (flags.json) return printJson(page, 2)
    if (page.items.length === 0) return tell('No runs found.')
    print(await runTable(connection.engine, page.items))
    if (page.nextCursor) tell(`For older runs, add: --cursor ${page.nextCursor}`)
  })
}

export function show(flags: GlobalFlags & { all?: boolean }, id: string): Promise<void> {
  return withEngine(flags, async ({ engine }) => {
    const run = await find(engine, id)
    if (flags.json) await printJsonWithList(run, 'steps', stepsOf(engine, id))
    else print(await runDetails(engine, run, flags.all))
  })
}

export function watch(flags: GlobalFlags, id: string): Promise<void> {
  return withEngine(flags, async (connection) => {
    const { engine } = connection
    if (!hasEnded((await find(engine, id)).status)) await warnIfNoWorker(connection)
    for await (const entry of engine.watchRun(id)) {
      if (flags.json) printJson(entry)
      else print([timelineLine(entry)])
      await drained()
    }
    const { status } = await find(engine, id)
    if (status !== 'completed') throw new Failure(`${id} did not complete: it is ${status}.`)
  })
}

async function steer(flags: GlobalFlags, change: (engine: Engine) => Promise<WorkflowRun>): Promise<void> {
  const run = await withEngine(flags, ({ engine }) => change(engine))
  report(flags, run, () => [[`${run.id} is `, statusWord(run.status), run.isDryRun ? ' (dry run).' : '.']])
}

export function cancel(flags: BulkFlags & { reason?: string }, id?: string): Promise<void> {
  if (namesOneRun(flags, id)) return steer(flags, (engine) => engine.cancelRun(id, flags.reason))
  return changeMatching(flags, {
    statuses: LIVE_STATUSES,
    noun: 'unfinished run',
    end: 'to',
    question: 'Cancel?',
    done: 'Canceled',
    change: (engine, filter) => engine.cancelRuns(filter, flags.reason),
  })
}

export function retry(
  flags: BulkFlags & { fromStep?: string; latest?: boolean },
  id?: string,
): Promise<void> {
  const { fromStep } = flags
  const version = flags.latest ? 'latest' : undefined
  if (namesOneRun(flags, id)) return steer(flags, (engine) => engine.retryRun(id, { fromStep, version }))
  if (fromStep !== undefined)
    throw new UsageError('--from-step is for one run. Give its id, or leave the flag out.')
  return changeMatching(flags, {
    statuses: ['failed'],
    noun: 'failed run',
    end: 'endedTo',
    question: 'Retry?',
    done: 'Retried',
    change: (engine, filter) => engine.retryRuns(filter, { version }),
  })
}

export function pause(flags: GlobalFlags, id: string): Promise<void> {
  return steer(flags, (engine) => engine.pauseRun(id))
}

export function resume(flags: BulkFlags, id?: string): Promise<void> {
  if (namesOneRun(flags, id)) return steer(flags, (engine) => engine.resumeRun(id))
  return changeMatching(flags, {
    statuses: ['paused'],
    noun: 'paused run',
    end: 'to',
    question: 'Resume?',
    done: 'Resumed',
    change: (engine, filter) => engine.resumeRuns(filter),
  })
}
