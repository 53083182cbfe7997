import { quote } from '../../base/errors.js'
import { describeAddress } from '../../dispatch/address.js'
import { liveTransports } from '../../dispatch/mismatch.js'
import type { Engine } from '../../engine/api.js'
import { listWorkers, waitingHandlers } from '../../queries/stats.js'
import type { WorkflowSpec } from '../../types/workflows.js'
import { handlerUses } from '../../workflows/handler-names.js'
import { missingForRuns, type NeededHandler, neededFor } from '../../workflows/needed-handlers.js'
import { describeHandler } from '../../workflows/registry.js'
import type { Connection } from '../connect.js'
import { counted } from '../views/words.js'
import type { Check } from './servers.js'

interface Need extends NeededHandler {
  by: string
}

export async function checkWorkers({ runtime }: Connection): Promise<Check> {
  const name = 'Workers'
  const db = await runtime.database.open()
  const { length } = await listWorkers(db)
  if (length === 0) {
    const status = (await waitingHandlers(db)).length > 0 ? 'failed' : 'warning'
    const found = status === 'failed' ? 'None is up, and steps are waiting.' : 'None is up.'
    return { name, status, message: `${found} Start one with "millrace worker <app>".` }
  }
  const ours = describeAddress(runtime.address)
  const others = (await liveTransports(db)).filter((transport) => transport !== ours)
  if (others.length === 0) return { name, status: 'ok', message: `${length} up` }
  const message = `${length} up, with a queue on ${others.join(' and ')}. This command was given ${ours}. Give every process the same --redis and --queue-prefix.`
  return { name, status: 'warning', message }
}

async function* needsOfWorkflows(engine: Engine): AsyncGenerator<Need> {
  let cursor: string | undefined
  do {
    const page = await engine.listWorkflows({ cursor, limit: 200 })
    for (const workflow of page.items.filter(({ isEnabled }) => isEnabled)) {
      const by = `the workflow ${quote(workflow.key ?? workflow.name)}`
      for (const use of handlerUses(workflow as WorkflowSpec)) yield { ...neededFor(use), by }
    }
    cursor = page.nextCursor
  } while (cursor)
}

/** Unfinished runs count too, since they may follow an older version or have steps that an action returned. */
export async function checkHandlers({ engine, runtime }: Connection): Promise<Check> {
  const name = 'Handlers'
  const db = await runtime.database.open()
  const workers = await listWorkers(db)
  const missing = new Map<string, string>()
  const isMissing = ({ handler, queue }: NeededHandler): boolean =>
    !workers.some(({ handlers, queues }) => handlers.includes(handler) && (queues?.includes(queue) ?? true))
  const note = ({ handler, queue, by }: Need): void => {
    if (!isMissing({ handler, queue })) return
    const what = `${describeHandler(handler)}${queue === 'default' ? '' : ` on the queue ${quote(queue)}`}`
    if (!missing.has(what)) missing.set(what, `${what}, for ${by}`)
  }
  for await (const need of needsOfWorkflows(engine)) note(need)
  for (const waiting of await waitingHandlers(db)) note({ ...waiting, by: 'steps that are waiting' })
  for (const { runId, workflow, version, ...needed } of await missingForRuns(runtime, isMissing))
    note({ ...needed, by: `unfinished runs of version ${version} of ${quote(workflow)}, such as ${runId}` })
  if (missing.size === 0) return { name, status: 'ok', message: 'none is missing' }
  const details = [...missing.values()]
  const message = `No worker has ${counted(missing.size, 'handler')}. Register each in an app that is running:`
  return { name, status: workers.length > 0 ? 'failed' : 'warning', message, details }
}
