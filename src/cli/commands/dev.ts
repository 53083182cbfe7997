import { describeAddress } from '../../dispatch/address.js'
import { findApp } from '../app.js'
import { type Connection, withEngine } from '../connect.js'
import { DEMO_TABLE_PREFIX, demoTraffic } from '../demo.js'
import { demoApp } from '../demo-app.js'
import { DEV_FOLDER, startDevDatabase } from '../dev-folder.js'
import { fired, interruption } from '../interrupt.js'
import { forward } from '../reload/forward.js'
import { Reloader } from '../reload/reloader.js'
import { type RunningServer, type ServerFlags, type ServerOptions, startServer } from '../server.js'
import { type Line, printJson, styled, tell, warn } from '../terminal/output.js'
import { ignoreFailedOutput } from '../terminal/streams.js'
import { columns } from '../terminal/table.js'
import { noteEnding } from '../views/ending.js'
import { address } from '../views/words.js'
import { DRAINING, drain, type WorkerFlags } from './worker.js'

type DevFlags = WorkerFlags & Pick<ServerFlags, 'port'>

/** A row of the banner. */
type About = [label: string, text: string]

/** What `dev` runs: the user's app, or the demo. */
interface Program {
  about: About[]
  server?: ServerOptions
  /** Resolves once its worker is up. */
  start(token: string): Promise<void>
  stop(): Promise<void>
}

function demo({ engine }: Connection, flags: DevFlags): Program {
  let starting: Promise<() => Promise<void>> | undefined
  const start = async (): Promise<() => Promise<void>> => {
    await demoApp(engine)
    await engine.start({ queues: flags.queues })
    return demoTraffic(engine)
  }
  return {
    about: [
      ['App', 'the built-in demo (run your own with: millrace dev app.ts)'],
      ['Traffic', 'an order about every second'],
    ],
    async start() {
      starting = start()
      await starting
    },
    async stop() {
      const stopTraffic = await starting?.catch(() => undefined)
      if (!stopTraffic) return
      await stopTraffic()
      await drain(engine, flags)
    },
  }
}

/**
 * The app runs in a process of its own, whose engine knows its signals' schemas. So that one answers the API while it
 * is up, and this process does meanwhile.
 */
function reloading(file: string, flags: DevFlags): Program {
  const reloader = new Reloader()
  return {
    about: [['App', `${file}, reloaded when it or a file that it imports changes`]],
    server: {
      intercept(request, response) {
        if (reloader.port !== undefined) forward(reloader.port, request, response)
        return reloader.port !== undefined
      },
    },
    start: (token) => reloader.start({ file, flags, token }),
    stop() {
      if (reloader.port !== undefined) tell(DRAINING)
      return reloader.stop()
    },
  }
}

/** If the port is in use it takes another, so that `dev` still runs. */
function startDashboard(
  { engine }: Connection,
  { port }: DevFlags,
  options?: ServerOptions,
): Promise<RunningServer> {
  return startServer(engine, { port }, options).catch((error) => {
    if (error.cause !== 'EADDRINUSE') throw error
    if (port !== undefined) warn(`Port ${port} is in use, so the dashboard is on another.`)
    return startServer(engine, { port: 0 }, options)
  })
}

function banner(about: About[], suggestions: string[]): Line[] {
  return [
    [styled('green', 'Millrace is ready.'), ' Ctrl-C stops it.'],
    '',
    ...columns(about.map(([label, text]) => [styled('dim', `  ${label}`), text])),
    '',
    'Try, in a second terminal:',
    ...suggestions.map((command) => styled('cyan', `  npx millrace ${command}`)),
    '',
  ]
}

export async function dev(given: DevFlags, file: string | undefined): Promise<void> {
  ignoreFailedOutput()
  const isDemo = file === undefined
  if (!isDemo) await findApp(file)
  // The demo has tables of its own, so that its made-up orders never mix with an application's data.
  const tablePrefix = given.tablePrefix ?? (isDemo ? DEMO_TABLE_PREFIX : undefined)
  const stop = interruption()
  const embedded = given.db ? undefined : await startDevDatabase()
  const flags = { ...given, tablePrefix, db: embedded?.url ?? given.db }
  const { db = '', redis, queuePrefix, schema } = flags
  const place = !embedded && tablePrefix ? ` --table-prefix ${tablePrefix}` : ''
  const suggestions = isDemo
    ? [`runs list${place}`, `emit order.placed --tenant acme --payload '{"total":120}' --wait${place}`]
    : [`apply <workflow file> --tenant acme${place}`, `emit <type> --tenant acme --wait${place}`]
  // A line for each of the demo's runs would soon push the dashboard's link off the screen, and its
  // failures are staged.
  const onRunComplete = isDemo ? undefined : noteEnding
  try {
    await withEngine({ ...flags, onRunComplete, omitsFailedSteps: isDemo }, async (connection) => {
      const { engine, runtime } = connection
      await engine.migrate()
      await embedded?.announce({ db, redis, tablePrefix, queuePrefix, schema })
      const program = isDemo ? demo(connection, flags) : reloading(file, flags)
      const dashboard = await startDashboard(connection, flags, program.server)
      const about: About[] = [
        ...program.about,
        ['Database', embedded ? `embedded PostgreSQL, with its data in ${DEV_FOLDER}/` : address(db)],
        ['Queue', describeAddress(runtime.address)],
        ['Dashboard', dashboard.link],
      ]
      try {
        await Promise.race([program.start(dashboard.token), fired(stop)])
        if (stop.aborted) return
        if (flags.json) printJson({ url: dashboard.url, token: dashboard.madeToken }, 2)
        tell(...banner(about, suggestions))
        await fired(stop)
      } finally {
        await dashboard.stop()
        await program.stop()
      }
    })
  } finally {
    await embedded?.stop()
  }
  tell('Stopped.')
}
