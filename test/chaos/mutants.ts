// Copies of the built package with one safeguard taken out, to show that the checker notices.
import { cp, mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { fileURLToPath, pathToFileURL } from 'node:url'

const ROOT = fileURLToPath(new URL('../..', import.meta.url))

/** Each cut is a file, the code to find in it, and what to put there. */
export const SAFEGUARDS: Record<string, [string, RegExp, string][]> = {
  fencing: [['interpreter/outcomes.js', /=== workerId && task\.holder\.fence === fence/, '!== undefined']],
  retractions: [['runs/retractions.js', / as stands /, ' or true as stands ']],
  sweep: [
    ['worker/sweeper.js', /found\.expired/, '[]'],
    ['worker/sweeper.js', /found\.overdue/, 'false'],
  ],
}

/** The URL of the package's entry point, as built or without a safeguard. */
export async function packageUnderTest(without?: string) {
  if (!without) return { entry: pathToFileURL(join(ROOT, 'dist/index.js')).href, stop: async () => {} }
  // Below node_modules, the copy finds the package's dependencies.
  const cache = join(ROOT, 'node_modules/.cache')
  await mkdir(cache, { recursive: true })
  const copy = await mkdtemp(join(cache, 'millrace-mutant-'))
  const stop = () => rm(copy, { recursive: true, force: true })
  for (const part of ['dist', 'package.json'])
    await cp(join(ROOT, part), join(copy, part), { recursive: true })
  for (const [file, pattern, replacement] of SAFEGUARDS[without]) {
    const path = join(copy, 'dist', file)
    const code = await readFile(path, 'utf8')
    if (!pattern.test(code)) {
      await stop()
      throw new Error(
        `dist/${file} no longer holds ${pattern}. Point test/chaos/mutants.ts at the ${without}.`,
      )
    }
    await writeFile(path, code.replace(pattern, replacement))
  }
  return { entry: pathToFileURL(join(copy, 'dist/index.js')).href, stop }
}
