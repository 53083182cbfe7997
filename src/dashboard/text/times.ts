export const SECOND = 1000
export const MINUTE = 60 * SECOND
export const HOUR = 60 * MINUTE
export const DAY = 24 * HOUR

/** Lengths of time that make good steps on an axis. */
export const ROUND_SPANS = [
  ...[1, 2, 5, 10, 20, 50, 100, 200, 500],
  ...[SECOND, MINUTE].flatMap((unit) => [1, 2, 5, 10, 15, 30].map((n) => n * unit)),
  ...[1, 2, 3, 6, 12].map((n) => n * HOUR),
  ...[1, 2, 5, 10, 30, 100, 365].map((n) => n * DAY),
]

const UNITS = [
  ['d', DAY],
  ['h', HOUR],
  ['m', MINUTE],
  ['s', SECOND],
] as const

function format(options: Intl.DateTimeFormatOptions): (time: string | number) => string {
  const formatter = new Intl.DateTimeFormat('en', { hourCycle: 'h23', ...options })
  return (time) => formatter.format(new Date(time))
}

const date = { month: 'short', day: 'numeric' } as const
const minutes = { hour: '2-digit', minute: '2-digit' } as const

export const dayOf = format(date)
export const minuteOf = format(minutes)
export const dayAndMinuteOf = format({ ...date, ...minutes })
export const clockOf = format({ ...minutes, second: '2-digit', fractionalSecondDigits: 3 })
export const fullMomentOf = format({ dateStyle: 'medium', timeStyle: 'long' })

const momentOfThisYear = format({ ...date, ...minutes, second: '2-digit' })
const momentWithYear = format({ ...date, ...minutes, year: 'numeric' })

/** A time in another year shows that year, in place of its seconds. */
export function momentOf(time: string | number): string {
  return new Date(time).getFullYear() === new Date().getFullYear()
    ? momentOfThisYear(time)
    : momentWithYear(time)
}

/** A length of time in at most two units, such as `340ms`, `1.25s` or `3h 20m`. */
export function span(ms: number): string {
  if (ms < SECOND) return `${Math.max(Math.floor(ms), 0)}ms`
  if (ms < MINUTE) return `${Number((ms / SECOND).toPrecision(3))}s`
  const first = UNITS.findIndex(([, size]) => ms >= size)
  const parts = UNITS.slice(first, first + 2).map(([unit, size], n) => {
    const amount = Math.floor((n === 0 ? ms : ms % (UNITS[first]?.[1] ?? size)) / size)
    return amount > 0 ? `${amount}${unit}` : ''
  })
  return parts.join(' ').trim()
}

/** Such as `in 1d 6h` or `5m ago`. It is rounded, so that two days which have just begun do not read as one. */
export function relative(time: number, now: number): string {
  const distance = Math.abs(time - now)
  if (distance < 2 * SECOND) return time > now ? 'in a moment' : 'just now'
  const precision = distance >= DAY ? HOUR : distance >= 10 * MINUTE ? MINUTE : SECOND
  const amount = span(Math.round(distance / precision) * precision)
  return time < now ? `${amount} ago` : `in ${amount}`
}

/** The value of a `datetime-local` input, which has no zone. */
export function localInputOf(iso: string): string {
  const time = new Date(iso)
  if (Number.isNaN(time.getTime())) return ''
  return new Date(time.getTime() - time.getTimezoneOffset() * MINUTE).toISOString().slice(0, 16)
}
