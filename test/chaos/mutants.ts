// Copies of the built package with safeguards taken out, to show that the checker notices.
import { cp, mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))

/** Each cut is a file, the code to find in it, and what to put there. */
export const SAFEGUARDS: Record<string, [string, RegExp, string][]> = {
  fencing: [['interpreter/outcomes.js', /=== workerId && task\.holder\.fence === fence/, '!== undefined']],
  retractions: [['runs/retractions.js', / as stands /, ' or true as stands ']],
  'outcome-order': [['worker/functions/ledger.js', /\?\? 0\) > order/, '?? 0) < order']],
  'kept-calls': [['interpreter/functions/retry.js', /step\.status !== 'failed' \|\| /, '']],
  compensations: [['interpreter/functions/checkpoint.js', /state\.dynamicUndo = true/, '']],
  upgrades: [['interpreter/upgrade/move.js', /target\.version !== run\.definitionVersion/, 'false']],
  caches: [['interpreter/steps/action.js', /digest\(runState\.run\.tenantId, /, 'digest(']],
  tokens: [
    ['interpreter/answers.js', /if \(yield\* runState\.value\(answerKey\(waitKey\)\)\)/, 'if (false)'],
  ],
  throttles: [['interpreter/run-limiter.js', /window\.starts >= limit \|\| /, '']],
  debounces: [['interpreter/run-limiter.js', /\(earlier\.dueAt \?\? 0\) <= arrivedAt/, 'true']],
  breakers: [['worker/action-limits.js', /return hasFailed \?/, 'return false ?']],
  replays: [['worker/attempt.js', /found\.options\.replaySafe === false/, 'false']],
  // The worker that asked for one queue takes them all, and no other competes with it.
  queues: [
    ['worker/worker.js', /registry, queues, bullmq/, "registry, queues ? undefined : ['default'], bullmq"],
  ],
  'unique-keys': [['signals/unique-start.js', /onDuplicate === 'keep'/, "onDuplicate !== 'keep'"]],
  expiry: [['interpreter/deadline.js', /function expiryOf\(.*\{/, '$& return undefined;']],
  schedules: [['schedules/ticks.js', /\.\.\.taken\.map\(/, '...taken.filter((at) => at % 2000 < 1000).map(']],
  erasures: [['maintenance/erase/signals-sql.js', /\$\{deletionsOfOwned\(tx\)\},/, '']],
  failover: [['db/errors.js', /25006/g, '00000']],
  pooler: [['db/errors.js', /severity === 'FATAL'/, 'false']],
  sweep: [
    ['worker/sweeper.js', /found\.expired/, '[]'],
    ['worker/sweeper.js', /found\.overdue/, 'false'],
  ],
}

/** The URL of the package's entry point, as built or without some safeguards. */
export async function packageUnderTest(without: string[]) {
  if (without.length === 0)
    return { entry: pathToFileURL(join(ROOT, 'dist/index.js')).href, stop: async () => {} }
  // Below node_modules, the copy finds the package's dependencies.
  const cache = join(ROOT, 'node_modules/.cache')
  await mkdir(cache, { recursive: true })
  const copy = await mkdtemp(join(cache, 'millrace-mutant-'))
  const stop = () => rm(copy, { recursive: true, force: true })
  for (const part of ['dist', 'package.json'])
    await cp(join(ROOT, part), join(copy, part), { recursive: true })
  for (const [file, pattern, replacement] of without.flatMap((name) => SAFEGUARDS[name])) {
    const path = join(copy, 'dist', file)
    const code = await readFile(path, 'utf8')
    if (code.search(pattern) < 0) {
      await stop()
      throw new Error(
        `dist/${file} no longer holds ${pattern}. Point test/chaos/mutants.ts at its new place.`,
      )
    }
    await writeFile(path, code.replace(pattern, replacement))
  }
  return { entry: pathToFileURL(join(copy, 'dist/index.js')).href, stop }
}
