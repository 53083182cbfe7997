import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { nextOccurrences } from '../../src/definition/cron/occurrences.js'
import { dueTicks } from '../../src/definition/cron/timing.js'

const short = (time) => new Date(time).toISOString().slice(5, 16)
const ticks = (expression, timezone, after, count) =>
  nextOccurrences(expression, { timezone, after: new Date(after), count }).map(short)

describe('nextOccurrences', () => {
  it('gives five ticks in UTC by default, after and never at the given time', () => {
    const found = nextOccurrences('@daily', { after: new Date('2027-01-01T00:00Z') })
    expect(found.map(short)).toEqual([
      '01-02T00:00',
      '01-03T00:00',
      '01-04T00:00',
      '01-05T00:00',
      '01-06T00:00',
    ])
  })

  it('reads six fields with seconds first', () => {
    const found = nextOccurrences('*/20 * * * * *', { after: new Date(19_999), count: 2 })
    expect(found.map(Number)).toEqual([20_000, 40_000])
  })

  it.each([
    ['a skipped time once, after the gap', '30 2 * * *', '2027-03-13T12:00Z', ['03-14T07:30', '03-15T06:30']],
    [
      'a skipped time when asked after the gap',
      '30 2 * * *',
      '2027-03-14T07:10Z',
      ['03-14T07:30', '03-15T06:30'],
    ],
    [
      'a skipped time and its twin as one',
      '30 2,3 * * *',
      '2027-03-14T00:00Z',
      ['03-14T07:30', '03-15T06:30'],
    ],
    ['a repeated time once', '30 1 * * *', '2027-11-07T00:00Z', ['11-07T05:30', '11-08T06:30']],
    ['no repeat when asked inside it', '30 1 * * *', '2027-11-07T06:10Z', ['11-08T06:30']],
    [
      'hourly through a repeat',
      '30 * * * *',
      '2027-11-07T05:00Z',
      ['11-07T05:30', '11-07T06:30', '11-07T07:30'],
    ],
    [
      'hourly through a gap',
      '30 * * * *',
      '2027-03-14T06:00Z',
      ['03-14T06:30', '03-14T07:30', '03-14T08:30'],
    ],
    ['by the offset of a distant day', '0 9 1 1,7 *', '2027-01-02T00:00Z', ['07-01T13:00', '01-01T14:00']],
    ['on a day named THU', '0 9 * * THU', '2027-01-01T00:00Z', ['01-07T14:00']],
  ])('fires %s', (_, expression, after, expected) => {
    expect(ticks(expression, 'America/New_York', after, expected.length)).toEqual(expected)
  })

  it('agrees with a reading of the clock every quarter hour, around clock changes', () => {
    const changes = [
      ['America/New_York', '2027-03-14'],
      ['America/New_York', '2027-11-07'],
      ['Australia/Lord_Howe', '2027-04-03'],
      ['Australia/Lord_Howe', '2027-10-02'],
      ['America/Santiago', '2027-04-04'],
      ['America/Santiago', '2027-09-05'],
    ]
    const quarter = 900_000
    const clocks = changes.map(([timeZone, day]) => {
      const format = new Intl.DateTimeFormat('sv', { timeZone, dateStyle: 'short', timeStyle: 'short' })
      const readings = Array.from({ length: 5 * 96 }, (_, step) => {
        const at = Date.parse(day) + (step - 2 * 96) * quarter
        return { at, wall: Date.parse(`${format.format(at).replace(' ', 'T')}Z`) }
      })
      return { timeZone, readings }
    })
    const hoursOrAll = fc.option(fc.subarray([0, 1, 2, 3, 23], { minLength: 1 }), { freq: 3 })
    const minutesOf = fc.subarray([0, 15, 30, 45], { minLength: 1 })

    const agrees = ({ timeZone, readings }, hours, minutes, offset) => {
      const matches = (wall) =>
        minutes.includes(new Date(wall).getUTCMinutes()) &&
        (!hours || hours.includes(new Date(wall).getUTCHours()))
      const expected = new Set()
      let latest = readings[0].wall - quarter
      for (const { at, wall } of readings) {
        if (matches(wall) && (!hours || wall > latest)) expected.add(at)
        for (let skipped = latest + quarter; hours && skipped < wall; skipped += quarter)
          if (matches(skipped)) expected.add(at + skipped - latest - quarter)
        latest = Math.max(latest, wall)
      }
      const after = readings[96].at + offset
      const wanted = [...expected]
        .filter((at) => at > after)
        .sort((a, b) => a - b)
        .slice(0, 40)
      const options = { timezone: timeZone, after: new Date(after), count: wanted.length }
      expect(nextOccurrences(`${minutes} ${hours ?? '*'} * * *`, options).map(Number)).toEqual(wanted)
    }
    const offsets = fc.integer({ min: 0, max: 2 * 96 * 3 }).map((steps) => steps * 300_000)
    fc.assert(fc.property(fc.constantFrom(...clocks), hoursOrAll, minutesOf, offsets, agrees), {
      seed: 1,
      numRuns: 300,
    })
  })

  it.each(['', ' ', '* * * *', '* * * * * * *', '61 * * * *', '0 0 30 2 *', 'H * * * *', '@reboot', 5])(
    'refuses the expression %j',
    (expression) =>
      expect(() => nextOccurrences(expression)).toThrow(
        expect.objectContaining({ code: 'INVALID_DEFINITION' }),
      ),
  )

  it.each(['Mars/Olympus', '', '+01:00', 'local'])('refuses the zone %j', (timezone) => {
    expect(() => nextOccurrences('@daily', { timezone })).toThrow(/is not a time zone/)
  })

  it.each([{ count: -1 }, { count: 1e9 }, { after: new Date(Number.NaN) }, { tz: 'UTC' }, null])(
    'refuses the options %j',
    (options) =>
      expect(() => nextOccurrences('@daily', options)).toThrow(
        expect.objectContaining({ code: 'INVALID_OPTIONS' }),
      ),
  )
})

describe('catching up', () => {
  const start = Date.parse('2027-01-01T00:00Z')
  const hour = 3_600_000
  const hourly = (cronCatchUp, now) => dueTicks({ cronExpression: '@hourly', cronCatchUp }, start, now)

  it('fires nothing early', () => expect(hourly('all', start - 1)).toEqual({ fire: [], next: start }))

  it('counts a tick as missed from 60 s late', () => {
    expect(hourly('none', start + 59_999)).toEqual({ fire: [start], next: start + hour })
    expect(hourly('none', start + 60_000)).toEqual({
      fire: [],
      dropped: { from: start, to: start },
      next: start + hour,
    })
  })

  it('fires the last missed tick by default', () => {
    expect(hourly(undefined, start + 3.5 * hour)).toEqual({
      fire: [start + 3 * hour],
      dropped: { from: start, to: start + 2 * hour },
      next: start + 4 * hour,
    })
  })

  it('fires every missed tick in order with "all"', () => {
    const fire = Array.from({ length: 51 }, (_, n) => start + n * hour)
    expect(hourly('all', start + 50 * hour)).toEqual({ fire, next: start + 51 * hour })
  })

  it('fires the last 1,000 of a year of seconds, and those on time', () => {
    const now = start + 365 * 24 * hour
    const schedule = { cronExpression: '* * * * * *', cronTimezone: 'Europe/Paris', cronCatchUp: 'all' }
    expect(dueTicks(schedule, start, now)).toEqual({
      fire: Array.from({ length: 1060 }, (_, n) => now - (1059 - n) * 1000),
      dropped: { from: start, to: now - 1_060_000 },
      next: now + 1000,
    })
  })

  it('finds the last of a burst of ticks that ended long ago', () => {
    const { fire } = dueTicks({ cronExpression: '* * * * 1 *' }, start, Date.parse('2027-12-01'))
    expect(fire).toEqual([Date.parse('2027-01-31T23:59:59Z')])
  })
})
