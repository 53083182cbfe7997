import { execSync } from 'node:child_process'
import { existsSync } from 'node:fs'
import { queryOnce } from '../../test/support/database.js'
import { STEPS_PER_RUN } from '../rig.js'
import { dataOf, type OpenSystem, type SystemOptions } from './system.js'

// The peers are installed in `bench/peers`, and only when a scenario needs them.

const PEERS = new URL('../peers/', import.meta.url)
const POOL_SIZE = 10

export function installPeers(): void {
  if (!existsSync(new URL('node_modules', PEERS)))
    execSync('npm ci --ignore-scripts', { cwd: PEERS, stdio: 'inherit' })
}

function stepOf(options: SystemOptions, onStep: () => void): () => Promise<unknown> {
  const data = dataOf(options)
  return async () => {
    onStep()
    return data
  }
}

async function count(url: string, from: string): Promise<number> {
  return (await queryOnce(url, `select count(*)::int from ${from}`))[0].count
}

/** Queued, it polls every 10 ms. Called directly there is no queue, and each producer runs its workflow to the end. */
function dbos(queued: boolean): OpenSystem {
  return async ({ db }, options, onStep) => {
    const { DBOS } = await import(new URL('dbos.js', PEERS).href)
    const step = stepOf(options, onStep)
    const payload = dataOf(options)
    const run = async (_payload: unknown): Promise<void> => {
      for (let n = 0; n < STEPS_PER_RUN; n++) await DBOS.runStep(step, { name: `work${n}` })
    }
    const workflow = DBOS.registerWorkflow(run, { name: 'standard' })
    DBOS.setConfig({
      name: 'bench',
      systemDatabaseUrl: db,
      systemDatabasePoolSize: POOL_SIZE,
      runAdminServer: false,
      logLevel: 'error',
    })
    await DBOS.launch()
    if (queued)
      await DBOS.registerQueue('runs', { workerConcurrency: options.concurrency, minPollingIntervalMs: 10 })
    return {
      submit: () =>
        queued ? DBOS.startWorkflow(workflow, { queueName: 'runs' })(payload) : workflow(payload),
      completed: () => count(db, "dbos.workflow_status where status = 'SUCCESS'"),
    }
  }
}

export const dbosQueued = dbos(true)
export const dbosDirect = dbos(false)

export const openWorkflow: OpenSystem = async ({ db }, options, onStep) => {
  const { BackendPostgres, OpenWorkflow } = await import(new URL('openworkflow.js', PEERS).href)
  const client = new OpenWorkflow({ backend: await BackendPostgres.connect(db) })
  const work = stepOf(options, onStep)
  const payload = dataOf(options)
  const workflow = client.defineWorkflow(
    { name: 'standard' },
    async ({ step }: { step: { run(named: object, fn: unknown): Promise<unknown> } }) => {
      for (let n = 0; n < STEPS_PER_RUN; n++) await step.run({ name: `work${n}` }, work)
    },
  )
  await client.newWorker({ concurrency: options.concurrency }).start()
  return {
    submit: () => workflow.run(payload),
    completed: () => count(db, "openworkflow.workflow_runs where status in ('completed', 'succeeded')"),
  }
}
