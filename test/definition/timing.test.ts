import { describe, expect, test } from 'vitest'
import { nextOccurrences } from '../../src/definition/cron/occurrences.js'
import { countTicks, dueTicks, tickAfterSave } from '../../src/definition/cron/timing.js'

const MINUTE = 60_000
const HOUR = 60 * MINUTE
const NOON = Date.parse('2027-03-26T12:00:00Z')

test.for([
  ['*/20 10,40 8-9 * * 1-5', 'UTC'],
  ['*/15 * * * *', 'Europe/Berlin'],
  ['30 2 * * *', 'Europe/Berlin'],
])(
  'the count of dropped ticks of %s in %s is that of its ticks, across a change of clocks',
  ([cronExpression, timezone]) => {
    const times = nextOccurrences(cronExpression, { timezone, after: new Date(NOON), count: 200 }).map(Number)
    const timing = { cronExpression, cronTimezone: timezone }
    for (const [from, to] of [
      [0, 0],
      [0, 7],
      [5, 199],
    ])
      expect(countTicks(timing, { from: times[from], to: times[to] })).toBe(to - from + 1)
  },
)

test('a schedule that has long waited behind others misses nothing, and gives its ticks in parts', () => {
  const { fire, dropped, next } = dueTicks({ everyMs: 1000, cronCatchUp: 'none' }, NOON, NOON + HOUR, NOON)
  expect([fire.length, fire[0], dropped, next]).toEqual([1000, NOON, undefined, NOON + 1000 * 1000])
})

describe('a save that changes the delay', () => {
  const hourly = (minutes: number) => ({ cronExpression: '@hourly', delayMs: minutes * MINUTE })
  const afterSave = (minutes: number, nextTickAt: number) =>
    tickAfterSave(hourly(minutes), NOON + 10 * MINUTE, {
      timing: hourly((nextTickAt / MINUTE) % 60),
      nextTickAt,
    })

  test('keeps a tick that is still being delayed', () => {
    expect(afterSave(5, NOON + 20 * MINUTE)).toBe(NOON + 5 * MINUTE)
    expect(afterSave(30, NOON + 20 * MINUTE)).toBe(NOON + 30 * MINUTE)
  })

  test('does not repeat one that has fired', () => {
    expect(afterSave(30, NOON + HOUR + 5 * MINUTE)).toBe(NOON + HOUR + 30 * MINUTE)
  })
})

test('a save keeps the overdue ticks of an interval whose other times change', () => {
  const old = { timing: { everyMs: MINUTE }, nextTickAt: NOON }
  expect(tickAfterSave({ everyMs: MINUTE, endAt: NOON + HOUR }, NOON + 5.5 * MINUTE, old)).toBe(NOON)
  expect(tickAfterSave({ everyMs: HOUR }, NOON + 5.5 * MINUTE, old)).toBe(NOON + 65.5 * MINUTE)
})
