// `npm run chaos:long`. It repeats the chaos run with other seeds and settings, on fresh servers each time, and adds up.
import { type ChildProcess, spawn } from 'node:child_process'
import { randomInt } from 'node:crypto'
import { once } from 'node:events'
import { mkdir, writeFile } from 'node:fs/promises'
import { text } from 'node:stream/consumers'
import { fileURLToPath } from 'node:url'
import { parseArgs } from 'node:util'
import { lacksRelease } from '../support/released.js'
import { FEWER_COLLECTIONS } from './fleet.js'
import { tally } from './report.js'

/** More of the runs are plain than in a single chaos run. A round's own flags override these. */
const MIX = '--featured 0.1 --rich 0.04 --costly 0.05'

const USAGE = `npm run chaos:long -- [flags] [-- flags of each round]

  --seed N     of the first round. Each further round has the next (random)
  --runs N     goes on until this many runs have been checked (90000)
  --faults N   and this many faults carried out (300)
  --round N    runs to start in one round (12000)
  --minutes N  begins no round after this long (120)

Each round has ${MIX}, unless its flags say otherwise.`

const MAIN = fileURLToPath(new URL('./main.ts', import.meta.url))
const REPORTS = '.cache/chaos'
const VARIANTS = [
  '--backend redis',
  '--backend postgres',
  '--backend redis --steps-per-job 10',
  '--backend postgres --released',
  '--backend redis --workers 2 --concurrency 64',
  '--backend postgres --steps-per-job 10',
  '--backend redis --released',
].filter((flags) => !flags.includes('--released') || !lacksRelease())

const DEFAULTS = { seed: randomInt(2 ** 30), runs: 90_000, faults: 300, round: 12_000, minutes: 120 }
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    ...Object.fromEntries(Object.keys(DEFAULTS).map((flag) => [flag, { type: 'string' }])),
    help: { type: 'boolean' },
  },
})
const [seed, runs, faults, round, minutes] = Object.keys(DEFAULTS).map((flag) =>
  Number(values[flag] ?? DEFAULTS[flag]),
)
if (values.help || !([runs, round, minutes].every((number) => number > 0) && seed >= 0 && faults >= 0)) {
  console.log(USAGE)
  process.exit(values.help ? 0 : 2)
}

const totals = Object.fromEntries(
  ['rounds', 'runs', 'steps', 'featured', 'erasures', 'erased', 'commands', 'faults', 'violations'].map(
    (name) => [name, new Map()],
  ),
)
const add = (name: string, part: string, count: number) =>
  totals[name].set(part, (totals[name].get(part) ?? 0) + count)
const sum = (name: string) => [...totals[name].values()].reduce((all, count) => all + count, 0)

/** Takes in a report's lines, such as `runs: 3 (completed 2, failed 1)`. */
function addUp(report: string) {
  for (const [, name, parts] of report.matchAll(/^(\w+): \d+ \((.*)\)$/gm))
    for (const [, part, count] of name in totals ? parts.matchAll(/([\w-]+) (\d+)/g) : [])
      add(name, part, Number(count))
}

let child: ChildProcess | undefined
let isStopped = false
for (const signal of ['SIGINT', 'SIGTERM'])
  process.once(signal, () => {
    isStopped = true
    child?.kill('SIGTERM')
  })

const beganAt = Date.now()
const isShort = () => sum('runs') < runs || sum('faults') < faults
let worstCode = 0
await mkdir(REPORTS, { recursive: true })
for (let n = 0; isShort() && !isStopped && Date.now() - beganAt < minutes * 60_000; n++) {
  const variant = VARIANTS[n % VARIANTS.length]
  // A round checks more runs than it starts, so the faults are spread over those that are left.
  const share = Math.min((round * 1.07) / Math.max(runs - sum('runs'), 1), 1)
  const strikes = Math.ceil(Math.max(faults - sum('faults'), 0) * share)
  const flags = [
    ...`--seed ${seed + n} --runs ${round} --faults ${strikes} ${MIX} ${variant}`.split(' '),
    ...positionals,
  ]
  child = spawn(process.execPath, [...process.execArgv, FEWER_COLLECTIONS, MAIN, '--verbose', ...flags])
  const [report, errors, [code]] = await Promise.all([
    text(child.stdout),
    text(child.stderr),
    once(child, 'close'),
  ])
  if (isStopped) break
  addUp(report)
  add('rounds', variant.split(' ')[1], 1)
  console.log(
    `${flags.join(' ')}: ${report.match(/^(runs|seconds|violations): [\d.]+/gm)?.join(', ') ?? 'could not run'}`,
  )
  if (code === 0) continue
  const file = `${REPORTS}/${seed + n}.log`
  await writeFile(file, report + errors)
  console.log(`  See ${file}`)
  worstCode = code === 1 ? 1 : 2
  if (code !== 1) break
}

const seconds = (Date.now() - beganAt) / 1000
for (const [name, counts] of Object.entries(totals)) console.log(`${name}: ${tally(counts)}`)
console.log(`minutes: ${(seconds / 60).toFixed(1)} (${Math.round(sum('runs') / seconds)} runs a second)`)
if (isShort()) console.log('It ended short of its totals.')
process.exitCode = worstCode || (isShort() ? 2 : 0)
