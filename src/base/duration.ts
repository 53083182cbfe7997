import { MAX_DURATION_MS } from './limits.js'

const UNIT_MS = { ms: 1n, s: 1000n, m: 60_000n, h: 3_600_000n, d: 86_400_000n, w: 604_800_000n }

/** The longest wait between attempts under a retry policy that has no `maxBackoffMs`. */
export const DEFAULT_MAX_BACKOFF_MS = 3_600_000

export const DURATION_PATTERN = /^(\d{1,15})(?:\.(\d{1,15}))? ?(ms|s|m|h|d|w)$/

/** Whole milliseconds, rounded up so that nothing ends early, or `undefined` for what is not a duration. */
export function parseDuration(value: unknown): number | undefined {
  const ms = typeof value === 'string' ? fromText(value) : value
  if (typeof ms !== 'number' || !(ms >= 0 && ms <= MAX_DURATION_MS)) return undefined
  return Math.abs(Math.ceil(ms))
}

/** Whole milliseconds as text that `parseDuration` reads, in the largest unit up to days that fits exactly. */
export function formatDuration(ms: number): string {
  const fits = (unit: keyof typeof UNIT_MS): boolean => ms > 0 && ms % Number(UNIT_MS[unit]) === 0
  const unit = (['d', 'h', 'm', 's'] as const).find(fits) ?? 'ms'
  return `${ms / Number(UNIT_MS[unit])}${unit}`
}

/** Computes with integers, because 1.1 * 3,600,000 in floating point would round up to one millisecond too many. */
function fromText(text: string): number | undefined {
  const match = DURATION_PATTERN.exec(text)
  if (!match) return undefined
  const [, whole, fraction = '', unit] = match
  const scale = 10n ** BigInt(fraction.length)
  const scaled = BigInt(`${whole}${fraction}`) * UNIT_MS[unit as keyof typeof UNIT_MS]
  return Number((scaled + scale - 1n) / scale)
}
