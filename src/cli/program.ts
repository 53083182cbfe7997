// Declares the commands and their flags. Each command's code is imported only when it runs, so that help and usage
// errors appear without loading any of it.
import { createRequire } from 'node:module'
import { Command, Option } from 'commander'
import { type Filter, RUN_FILTERS, SIGNAL_FILTERS } from '../base/filters.js'
import { count, duration, filterOptions, host, jsonObject, laterTime, names, port, renamed } from './flags.js'
import { hasColour } from './terminal/output.js'
import { printable } from './terminal/text.js'

function define(parent: Command, usage: string, summary: string, ...examples: string[]): Command {
  const lines = examples.map((example) => `  $ ${example.includes('millrace ') ? '' : 'millrace '}${example}`)
  return parent
    .command(usage)
    .description(summary)
    .addHelpText('after', `\nExamples:\n${lines.join('\n')}`)
}

/** Calls a command's function with all flags, the global ones included, and then its arguments. */
function run(load: () => Promise<(flags: never, ...args: never[]) => Promise<void>>): () => Promise<void> {
  return async function (this: Command) {
    await (await load())(this.optsWithGlobals() as never, ...(this.processedArgs as never[]))
  }
}

function withWorkerFlags(command: Command): Command {
  return command
    .option('--concurrency <n>', 'handlers running at once (default: 5)', count)
    .option('--queues <names>', 'take only these queues, such as video,mail', names)
    .option('--drain-timeout <duration>', 'how long a stop waits for handlers (default: 30s)', duration)
}

function withServerFlags(command: Command): Command {
  return command
    .option('--port <n>', 'the port to listen on; 0 is any free one (default: 4700)', port)
    .option('--host <address>', 'the address to listen on (default: 127.0.0.1)', host)
}

function withFilterFlags(filters: Record<string, Filter>, command: Command): Command {
  for (const option of filterOptions(filters).values()) command.addOption(option)
  return command
}

const EXPIRES_AT = 'begin no handler after this time, or after a duration such as 10m'

function timeoutOption(): Option {
  return new Option('--timeout <duration>', 'wait, but no longer than this')
    .argParser(duration)
    .implies({ wait: true })
}

function addProcesses(root: Command): void {
  withWorkerFlags(
    define(
      root,
      'dev [app]',
      'run a database, a worker and the dashboard for development',
      'dev',
      'dev app.ts',
    ),
  )
    .option('--port <n>', "the dashboard's port, on loopback (default: 4700, or any free one)", port)
    .action(run(async () => (await import('./commands/dev.js')).dev))
  withWorkerFlags(
    define(
      root,
      'worker <app>',
      "run an app's handlers until stopped",
      'worker app.ts',
      'worker dist/app.js --concurrency 20 --queues video',
    ),
  ).action(run(async () => (await import('./commands/worker.js')).worker))
  withServerFlags(
    define(
      root,
      'serve [app]',
      'serve the HTTP API and the dashboard',
      'serve',
      'MILLRACE_TOKEN=… millrace serve app.ts --host 0.0.0.0 --port 8080',
    ),
  ).action(run(async () => (await import('./commands/serve.js')).serve))
  define(
    root,
    'migrate',
    'create or upgrade the tables',
    'migrate',
    'migrate --print --schema jobs > millrace.sql',
  )
    .option('--print', 'print the SQL for a new installation, and change nothing')
    .action(run(async () => (await import('./commands/migrate.js')).migrate))
}

function addWorkflows(root: Command): void {
  define(
    root,
    'validate <file...>',
    'check workflow files, without a database',
    'validate workflows/*.yaml',
  ).action(run(async () => (await import('./commands/validate.js')).validate))
  define(
    root,
    'apply <file...>',
    'save the workflows in files, all or none',
    'apply workflows/*.yaml',
    'apply dunning.yaml --tenant acme',
  )
    .option('--tenant <id>', "save them for this tenant, whatever the files say; '*' is every tenant")
    .action(run(async () => (await import('./commands/apply.js')).apply))
  define(
    root,
    'graph <file>',
    'print a workflow file as a Mermaid chart',
    'graph dunning.yaml > dunning.mmd',
  ).action(run(async () => (await import('./commands/validate.js')).graph))
}

function addSignals(root: Command): void {
  const ofOneSignal = ['payload', 'resourceId', 'idempotencyKey', 'expiresAt', 'wait', 'timeout']
  define(
    root,
    'emit [type]',
    'emit one signal, or a file of them',
    `emit invoice.sent --tenant acme --payload '{"total":42}' --wait`,
    'emit --file signals.jsonl',
    'gunzip -c signals.jsonl.gz | millrace emit --file -',
  )
    .option('--tenant <id>', "the signal's tenant")
    .option('--payload <json>', 'a JSON object', jsonObject)
    .option('--source <name>', 'where it came from', 'cli')
    .option('--resource-type <type>', 'the kind of thing that it is about')
    .option('--resource-id <id>', 'the thing that it is about')
    .option('--environment <name>', 'such as production')
    .option('--idempotency-key <key>', 'store it once, however often this is run')
    .option('--expires-at <time>', EXPIRES_AT, laterTime)
    .option('--wait', 'show its runs when they end; fail unless all complete')
    .addOption(timeoutOption())
    .addOption(new Option('--file <path>', 'JSON Lines or a JSON array; - is stdin').conflicts(ofOneSignal))
    .action(run(async () => (await import('./commands/emit.js')).emit))
  withFilterFlags(
    SIGNAL_FILTERS,
    define(
      root,
      'replay [id]',
      'start new runs for one stored signal, or for a range',
      'replay trg_01kf3b7c9d0000x4m2p8q5r6s7 --skip-delays',
      'replay --type invoice.sent --from 2026-03-01 --to 2026-03-02 --dry-run',
    ),
  )
    .option('--workflow <id>', 'start only the workflow with this id or key')
    .option('--dry-run', 'make the runs, and skip every action')
    .option('--skip-delays', 'skip every delay')
    .option('--skip-waits', 'skip every wait that no stored signal answers')
    .option('-y, --yes', 'do not ask before replaying a range')
    .action(run(async () => (await import('./commands/replay.js')).replay))
}

function addStoredSignals(root: Command): void {
  const commands = (): Promise<typeof import('./commands/signals.js')> => import('./commands/signals.js')
  const showing = 'signals show trg_01kf3b7c9d0000x4m2p8q5r6s7'
  const listing = 'signals list --tenant acme --started false --from 2h'
  const signals = define(root, 'signals', 'list signals, and see why one started no run', listing, showing)
  withFilterFlags(SIGNAL_FILTERS, define(signals, 'list', 'list signals, newest first', listing))
    .option('--limit <n>', 'signals on a page, up to 1000 (default: 50)', count)
    .option('--cursor <cursor>', 'go on after an earlier page')
    .action(run(async () => (await commands()).list))
  define(signals, 'show <id>', 'show a signal, and what each workflow did with it', showing).action(
    run(async () => (await commands()).show),
  )
}

function addRuns(root: Command): void {
  const commands = (): Promise<typeof import('./commands/runs.js')> => import('./commands/runs.js')
  const id = 'run_01kf3b7c9d0000x4m2p8q5r6s7'
  const runs = define(
    root,
    'runs',
    'start, list, inspect and steer runs',
    'runs list --status failed',
    `runs show ${id}`,
  )
  withFilterFlags(
    RUN_FILTERS,
    define(runs, 'list', 'list runs, newest first', 'runs list --tenant acme --status failed --from 2h'),
  )
    .option('--limit <n>', 'runs on a page, up to 1000 (default: 50)', count)
    .option('--cursor <cursor>', 'go on after an earlier page')
    .action(run(async () => (await commands()).list))
  define(
    runs,
    'start <workflow>',
    'start a run of the workflow with this key or id',
    `runs start report --tenant acme --payload '{"month":"2026-03"}' --wait`,
    'runs start remind --tenant acme --start-at 3d --unique-key in_7 --on-duplicate replace',
  )
    .requiredOption('--tenant <id>', "the run's tenant")
    .option('--payload <json>', 'a JSON object', jsonObject)
    .option('--resource-id <id>', 'the thing that it is about')
    .option('--idempotency-key <key>', 'start it once, however often this is run')
    .option('--unique-key <key>', 'let only one unfinished run have this key')
    .addOption(
      new Option('--on-duplicate <policy>', 'for a run that has the key (default: keep)').choices([
        'keep',
        'replace',
      ]),
    )
    .option('--start-at <time>', 'hold it until this time, or for a duration such as 3d', laterTime)
    .option('--expires-at <time>', EXPIRES_AT, laterTime)
    .option('--priority <n>', 'from 1 to 10, higher first', count)
    .option('--wait', 'show the run when it ends; fail unless it completes')
    .addOption(timeoutOption())
    .action(run(async () => (await import('./commands/start.js')).start))
  define(runs, 'show <id>', "draw a run's steps, with times and errors", `runs show ${id}`)
    .option('--all', 'leave out no item or iteration of a long step')
    .action(run(async () => (await commands()).show))
  define(
    runs,
    'watch <id>',
    'follow a run until it ends; fail unless it completes',
    `runs watch ${id}`,
  ).action(run(async () => (await commands()).watch))
  withFilterFlags(
    RUN_FILTERS,
    define(
      runs,
      'cancel [id]',
      'cancel a run, or all unfinished runs that match',
      `runs cancel ${id} --reason "Order withdrawn"`,
      'runs cancel --tenant acme --workflow dunning --definition-version 3',
    ),
  )
    .option('--reason <text>', 'kept with the run')
    .option('-y, --yes', 'do not ask before canceling by a filter')
    .action(run(async () => (await commands()).cancel))
  withFilterFlags(
    RUN_FILTERS,
    define(
      runs,
      'retry [id]',
      'go on with a failed run, or with all that match',
      `runs retry ${id}`,
      `runs retry ${id} --from-step charge`,
      'runs retry --error-message "answered 503" --ended-from 2h',
    ),
  )
    .option('-y, --yes', 'do not ask before retrying by a filter')
    .option(
      '--from-step <name>',
      'run any ended run again from this top-level step, or this step of a function',
    )
    .option('--latest', 'upgrade to the latest version of the workflow first')
    .action(run(async () => (await commands()).retry))
  withFilterFlags(
    RUN_FILTERS,
    define(
      runs,
      'upgrade',
      'move unfinished and failed runs to another version of their workflow',
      'runs upgrade --workflow dunning --dry-run',
      'runs upgrade --tenant acme --workflow dunning --rename remnd=remind',
    ),
  )
    .option('--to-version <n>', 'the version to move them to (default: the latest)', count)
    .option('--rename <old=new>', 'match a step that was renamed; may be repeated', renamed)
    .option('--dry-run', 'tell what would happen, and change nothing')
    .option('-y, --yes', 'do not ask before upgrading')
    .action(run(async () => (await import('./commands/runs-upgrade.js')).upgrade))
  define(runs, 'pause <id>', 'start no further step of a run', `runs pause ${id}`).action(
    run(async () => (await commands()).pause),
  )
  withFilterFlags(
    RUN_FILTERS,
    define(
      runs,
      'resume [id]',
      'let a paused run go on, or all that match',
      `runs resume ${id}`,
      'runs resume --workflow dunning --paused-by-fault true',
    ),
  )
    .option('-y, --yes', 'do not ask before resuming by a filter')
    .action(run(async () => (await commands()).resume))
}

function addSchedules(root: Command): void {
  const commands = (): Promise<typeof import('./commands/schedules.js')> => import('./commands/schedules.js')
  const schedules = define(
    root,
    'schedules',
    'list, save and delete schedules',
    'schedules list --tenant acme',
  )
  const ofOne = (usage: string, summary: string, ...examples: string[]): Command =>
    define(schedules, usage, summary, ...examples).requiredOption('--tenant <id>', "the schedule's tenant")
  define(schedules, 'list', 'list schedules, newest first', 'schedules list --tenant acme --workflow digest')
    .option('--tenant <id>', "only this tenant's")
    .option('--workflow <id>', 'only those of the workflow with this id or key')
    .option('--limit <n>', 'schedules on a page, up to 1000 (default: 50)', count)
    .option('--cursor <cursor>', 'go on after an earlier page')
    .action(run(async () => (await commands()).list))
  ofOne('show <key>', 'show a schedule, with its next tick', 'schedules show digest:u_42 --tenant acme')
    .alias('get')
    .action(run(async () => (await commands()).show))
  ofOne(
    'upsert <key>',
    'create or replace a schedule',
    `schedules upsert digest:u_42 --tenant acme --workflow digest --cron '0 8 * * 1-5' --timezone Asia/Tokyo`,
    `schedules upsert sync --tenant acme --workflow sync --every 15m --payload '{"full":false}'`,
  )
    .requiredOption('--workflow <id>', 'the id or key of the workflow that each tick starts')
    .option('--cron <expression>', 'when it ticks')
    .option('--timezone <zone>', 'of the expression (default: UTC)')
    .addOption(
      new Option('--every <duration>', 'an interval, in place of --cron')
        .argParser(duration)
        .conflicts('cron'),
    )
    .addOption(
      new Option('--catch-up <policy>', 'which missed ticks fire (default: latest)').choices([
        'none',
        'latest',
        'all',
      ]),
    )
    .option('--jitter <duration>', 'delay its ticks by a fixed amount up to this', duration)
    .option('--start-at <time>', 'no tick before this time', laterTime)
    .option('--end-at <time>', 'no tick after this time', laterTime)
    .option('--payload <json>', "a JSON object, for each tick's signal", jsonObject)
    .option('--resource-type <type>', 'the kind of thing that it is about')
    .option('--resource-id <id>', 'the thing that it is about')
    .option('--enabled', 'switch it on')
    .option('--no-enabled', 'switch it off')
    .action(run(async () => (await commands()).upsert))
  ofOne('delete <key>', 'delete a schedule', 'schedules delete digest:u_42 --tenant acme').action(
    run(async () => (await commands()).remove),
  )
}

function addUpkeep(root: Command): void {
  define(root, 'prune', 'delete old ended runs, and signals that nothing needs', 'prune --older-than 30d')
    .requiredOption('--older-than <duration>', 'such as 12h or 30d', duration)
    .option('--tenant <id>', "delete only this tenant's")
    .action(run(async () => (await import('./commands/prune.js')).prune))
  define(
    root,
    'erase',
    "delete for good a tenant's data, or one resource's",
    'erase --tenant acme --resource-type user --resource-id u_42',
    'erase --tenant acme --all',
  )
    .requiredOption('--tenant <id>', 'the tenant whose data it is')
    .option('--resource-id <id>', 'erase this resource')
    .option('--resource-type <type>', 'only where the resource has this type')
    .option('--all', 'erase the whole tenant, with its workflows')
    .option('--dry-run', 'only show the counts')
    .option('-y, --yes', 'do not ask first')
    .action(run(async () => (await import('./commands/erase.js')).erase))
  define(root, 'stats', 'count runs, queued steps and workers', 'stats', 'stats --tenant acme --json')
    .option('--tenant <id>', "count only this tenant's runs and steps")
    .action(run(async () => (await import('./commands/stats.js')).stats))
  define(root, 'doctor', 'check the servers, tables, workers and handlers', 'doctor').action(
    run(async () => (await import('./commands/doctor.js')).doctor),
  )
}

const FIRST_STEPS = `
Examples:
  $ millrace dev                     # a demo, with nothing to set up
  $ millrace dev app.ts              # your handlers; then, in a second terminal:
  $ millrace apply dunning.yaml --tenant acme
  $ millrace emit invoice.sent --tenant acme --wait
  $ millrace help emit`

export function program(): Command {
  const { version } = createRequire(import.meta.url)('../../package.json') as { version: string }
  const root = new Command('millrace')
    .description('Durable jobs and workflows on PostgreSQL and BullMQ.')
    .addOption(new Option('--db <url>', 'PostgreSQL').env('DATABASE_URL'))
    .addOption(new Option('--redis <url>', 'Redis, if the queue is on it').env('REDIS_URL'))
    .option('--table-prefix <prefix>', 'of the tables (default: millrace_)')
    .option('--queue-prefix <prefix>', 'of the Redis keys (default: millrace)')
    .option('--schema <name>', "of the tables (default: the connection's)")
    .option('--strict', 'refuse a probable mistake, which otherwise gets a warning')
    .option('--json', 'print the result as JSON')
    .version(version)
    .addHelpText('after', FIRST_STEPS)
    .configureHelp({
      showGlobalOptions: true,
      subcommandTerm: (command) => `${command.name()} ${command.usage().replace('[options]', '').trim()}`,
    })
    .configureOutput({
      getOutHasColors: () => hasColour(process.stdout),
      getErrHasColors: () => hasColour(process.stderr),
      // Commander's messages quote the arguments, which may hold a password or an escape code.
      outputError: (message, write) => write(message.split('\n').map(printable).join('\n')),
    })
    .showHelpAfterError('Add --help for the usage and examples.')
    .exitOverride()
  for (const add of [
    addProcesses,
    addWorkflows,
    addSignals,
    addStoredSignals,
    addRuns,
    addSchedules,
    addUpkeep,
  ])
    add(root)
  return root
}
