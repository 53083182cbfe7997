import { expect, onTestFinished, test } from 'vitest'
import { hasRedisServer, spawnNode } from '../support/index.js'

const LONG = { timeout: 300_000 }
const backend = hasRedisServer ? 'redis' : 'postgres'

function chaos(flags: string) {
  const child = spawnNode(new URL('./main.ts', import.meta.url), { args: `--minutes 4 ${flags}`.split(' ') })
  // Asked to end, it stops its servers first.
  onTestFinished(async () => void (await child.kill('SIGTERM')))
  return child.exited
}

test('random workflows end as defined through every kind of fault', LONG, async () => {
  const { code, stdout, stderr } = await chaos(
    `--seed 1 --runs 600 --rich 0.25 --faults 8 --backend ${backend}`,
  )
  expect(stdout, stderr).toMatch(/^violations: 0$/m)
  expect(stdout).toMatch(/^faults: 8 /m)
  expect(stdout).toMatch(/^streamed: \d+ \(retractions \d+, values \d+\)$/m)
  expect(code).toBe(0)
})

test('the checker objects to an engine without fencing', LONG, async () => {
  const { code, stdout, stderr } = await chaos(
    `--seed 1 --runs 400 --rich 0 --faults 3 --kinds freeze --workers 2 --patience 10 --backend ${backend} --without fencing`,
  )
  expect(stdout, stderr).toMatch(/^VIOLATION outcome: /m)
  expect(code).toBe(1)
})

test('the checker objects to an engine without the sweep', LONG, async () => {
  const { code, stdout, stderr } = await chaos(
    `--seed 1 --runs 300 --rich 0 --faults 2 --kinds kill --workers 2 --patience 5 --backend ${backend} --without sweep`,
  )
  expect(stdout, stderr).toMatch(/^VIOLATION unfinished: /m)
  expect(stdout).toMatch(/^VIOLATION leftover: millrace_tasks /m)
  expect(code).toBe(1)
})
