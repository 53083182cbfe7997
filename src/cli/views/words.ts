import { type Span, type Style, styled } from '../terminal/output.js'

const UNITS: [name: string, ms: number][] = [
  ['d', 86_400_000],
  ['h', 3_600_000],
  ['m', 60_000],
  ['s', 1000],
]

const STATUS_STYLES: Record<string, Style> = {
  completed: 'green',
  failed: 'red',
  running: 'cyan',
  canceled: 'dim',
  skipped: 'dim',
}

export function number(value: number): string {
  return String(value).replace(/\B(?=(\d{3})+$)/g, ',')
}

export function counted(value: number, noun: string): string {
  return `${number(value)} ${noun}${value === 1 ? '' : 's'}`
}

/** `340ms`, `2.5s`, `3m 20s`, `2d 4h`. */
export function span(ms: number): string {
  if (ms < 1000) return `${Math.max(Math.round(ms), 0)}ms`
  if (ms < 60_000) return `${Math.floor(ms / 100) / 10}s`
  const first = UNITS.findIndex(([, size]) => ms >= size)
  const [[name, size], [nextName, nextSize]] = UNITS.slice(first) as [[string, number], [string, number]]
  const rest = Math.floor((ms % size) / nextSize)
  return `${Math.floor(ms / size)}${name}${rest > 0 ? ` ${rest}${nextName}` : ''}`
}

/** In UTC, as `--from` and `--to` read it. */
export function moment(time: Date): string {
  return `${time.toISOString().slice(0, 19).replace('T', ' ')}Z`
}

export function timeOfDay(time: Date): string {
  return time.toISOString().slice(11, 23)
}

export function statusStyle(status: string): Style {
  return STATUS_STYLES[status] ?? 'yellow'
}

export function statusWord(status: string): Span {
  return styled(statusStyle(status), status)
}

/** A server, without its credentials. */
export function address(url: string): string {
  return url.replace(/\/\/[^/]*@/, '//').replace(/\?.*/, '')
}
