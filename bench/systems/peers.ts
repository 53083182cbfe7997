import { queryOnce } from '../../test/support/database.js'
import { PEERS } from './install-peers.js'
import { dataOf, type Input, inputOf, type OpenSystem } from './system.js'

const POOL_SIZE = 10
/** Twice Millrace's, because DBOS polls and listens on connections from its pool. */
const SERVICE_POOL_SIZE = 20
const DBOS_COMPLETED = "dbos.workflow_status where status = 'SUCCESS'"

async function count(url: string, from: string): Promise<number> {
  return (await queryOnce(url, `select count(*)::int from ${from}`))[0].count
}

/** Queued, it polls every 10 ms. Called directly there is no queue, and each producer runs its workflow to the end. */
function dbos(queued: boolean, poolSize = POOL_SIZE): OpenSystem {
  return async ({ db }, options, onStep) => {
    const { DBOS } = await import(new URL('dbos.js', PEERS).href)
    const data = dataOf(options)
    const run = async (input?: Input): Promise<void> => {
      const step = async (): Promise<unknown> => {
        await onStep(input?.run)
        return data
      }
      for (let n = 0; n < options.steps; n++) await DBOS.runStep(step, { name: `work${n}` })
    }
    const workflow = DBOS.registerWorkflow(run, { name: 'standard' })
    DBOS.setConfig({
      name: 'bench',
      systemDatabaseUrl: db,
      systemDatabasePoolSize: poolSize,
      runAdminServer: false,
      logLevel: 'error',
    })
    await DBOS.launch()
    if (queued)
      await DBOS.registerQueue('runs', { workerConcurrency: options.concurrency, minPollingIntervalMs: 10 })
    return {
      submit: (run) =>
        (queued ? DBOS.startWorkflow(workflow, { queueName: 'runs' }) : workflow)(inputOf(data, run)),
      completed: () => count(db, DBOS_COMPLETED),
    }
  }
}

export const dbosQueued = dbos(true)
export const dbosDirect = dbos(false)

/** DBOS's client, which enqueues without launching DBOS, and so neither polls nor runs anything. */
const dbosClient: OpenSystem = async ({ db }, options) => {
  const { DBOSClient } = await import(new URL('dbos.js', PEERS).href)
  const client = await DBOSClient.create({ systemDatabaseUrl: db, systemDatabasePoolSize: SERVICE_POOL_SIZE })
  const data = dataOf(options)
  return {
    submit: (run) => client.enqueue({ workflowName: 'standard', queueName: 'runs' }, inputOf(data, run)),
    completed: () => count(db, DBOS_COMPLETED),
  }
}

/** Queued DBOS in two processes. All runs share one queue, so it pays nothing for fairness between tenants. */
export const dbosService: OpenSystem = (site, options, onStep) =>
  (options.emitOnly ? dbosClient : dbos(true, SERVICE_POOL_SIZE))(site, options, onStep)

export const openWorkflow: OpenSystem = async ({ db }, options, onStep) => {
  const { BackendPostgres, OpenWorkflow } = await import(new URL('openworkflow.js', PEERS).href)
  const client = new OpenWorkflow({ backend: await BackendPostgres.connect(db) })
  const data = dataOf(options)
  const workflow = client.defineWorkflow(
    { name: 'standard' },
    async ({
      input,
      step,
    }: {
      input?: Input
      step: { run(named: object, fn: unknown): Promise<unknown> }
    }) => {
      const work = async (): Promise<unknown> => {
        await onStep(input?.run)
        return data
      }
      for (let n = 0; n < options.steps; n++) await step.run({ name: `work${n}` }, work)
    },
  )
  await client.newWorker({ concurrency: options.concurrency }).start()
  return {
    submit: (run) => workflow.run(inputOf(data, run)),
    completed: () => count(db, "openworkflow.workflow_runs where status in ('completed', 'succeeded')"),
  }
}
