import { expect, onTestFinished, test } from 'vitest'
import { hasRedisServer, spawnNode } from '../support/index.js'
import { CHECKS } from './check/features.js'
import { FEATURES } from './features.js'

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
    `--seed 1 --runs 300 --rich 0.2 --featured 0.25 --faults 10 --backend ${backend}`,
  )
  expect(stdout, stderr).toMatch(/^violations: 0$/m)
  expect(stdout).toMatch(/^faults: 10 /m)
  expect(stdout).toMatch(/^streamed: \d+ \(retractions \d+, values \d+\)$/m)
  for (const feature of Object.keys(FEATURES))
    expect(stdout).toMatch(new RegExp(`^featured: .*${feature} \\d`, 'm'))
  expect(code).toBe(0)
})

const DRILLING = `--seed 1 --drills --workers 2 --backend ${backend}`

test('the checker objects to the drill of each safeguard that is taken out', LONG, async () => {
  const rules = {
    fencing: 'outcome: .* kept the result of a claim that was taken back',
    retractions: 'stream: ',
    'outcome-order': 'call: ',
    compensations: 'rollback: ',
    throttles: 'limit: ',
    ...Object.fromEntries(Object.keys(CHECKS).map((feature) => [feature, `${feature}: `])),
  }
  const { code, stdout, stderr } = await chaos(`${DRILLING} --without ${Object.keys(rules)}`)
  for (const rule of Object.values(rules))
    expect(stdout, stderr).toMatch(new RegExp(`^VIOLATION ${rule}`, 'm'))
  expect(code).toBe(1)
})

test('the whole engine passes those drills', LONG, async () => {
  const { code, stdout, stderr } = await chaos(DRILLING)
  expect(stdout, stderr).toMatch(/^violations: 0$/m)
  expect(code).toBe(0)
})

test('the checker objects to an engine without the sweep', LONG, async () => {
  const { code, stdout, stderr } = await chaos(
    `--seed 1 --runs 60 --rich 0 --features none --faults 2 --kinds kill --workers 2 --patience 5 --backend ${backend} --without sweep`,
  )
  expect(stdout, stderr).toMatch(/^VIOLATION unfinished: /m)
  expect(stdout).toMatch(/^VIOLATION leftover: millrace_tasks /m)
  expect(code).toBe(1)
})
