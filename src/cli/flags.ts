import { InvalidArgumentError, Option } from 'commander'
import { parseDuration } from '../base/duration.js'
import type { Filter, FilterValue } from '../base/filters.js'
import { parseIsoTime } from '../base/iso-time.js'
import { isRecord } from '../base/shapes.js'
import { didYouMean } from '../base/suggest.js'
import { RUN_STATUSES, type WorkflowStatus } from '../types/records.js'
import { parseJson } from './files/json.js'

/** The flags that every command takes. */
export interface GlobalFlags {
  db?: string
  redis?: string
  tablePrefix?: string
  queuePrefix?: string
  schema?: string
  json?: boolean
  strict?: boolean
}

export function count(text: string): number {
  if (/^[1-9]\d{0,8}$/.test(text)) return Number(text)
  throw new InvalidArgumentError('Use a whole number from 1.')
}

function boolean(text: string): boolean {
  if (text === 'true' || text === 'false') return text === 'true'
  throw new InvalidArgumentError('Use true or false.')
}

export function port(text: string): number {
  if (/^\d{1,5}$/.test(text) && Number(text) <= 65_535) return Number(text)
  throw new InvalidArgumentError('Use a number up to 65535, or 0 for any free port.')
}

/** An empty one would mean every address of the machine. */
export function host(text: string): string {
  if (text.trim() !== '') return text.replace(/^\[(.*)\]$/, '$1')
  throw new InvalidArgumentError('Use an address such as 127.0.0.1 or 0.0.0.0.')
}

/** A bare number is refused: `--older-than 30`, read as milliseconds, would delete everything. */
export function duration(text: string): number {
  const ms = parseDuration(text)
  if (ms !== undefined) return ms
  throw new InvalidArgumentError('Use a number with a unit, such as 90s, 15m, 12h or 30d.')
}

export function time(text: string): Date {
  const ago = parseDuration(text)
  const ms = ago === undefined ? parseIsoTime(text) : Date.now() - ago
  if (ms !== undefined) return new Date(ms)
  throw new InvalidArgumentError('Use a time such as 2026-03-01 or 2026-03-01T09:30Z, or an age such as 2h.')
}

/** A time, or a duration from now. */
export function laterTime(text: string): Date {
  const ahead = parseDuration(text)
  const ms = ahead === undefined ? parseIsoTime(text) : Date.now() + ahead
  if (ms !== undefined) return new Date(ms)
  throw new InvalidArgumentError('Use a time such as 2026-03-01T09:30Z, or a duration from now such as 10m.')
}

export function names(text: string, earlier: string[] = []): string[] {
  const given = text.split(',').map((name) => name.trim())
  if (given.includes('')) throw new InvalidArgumentError('Use names with commas between them.')
  return [...earlier, ...given]
}

export function renamed(text: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, old, name] = /^([^=]+)=(.+)$/s.exec(text) ?? []
  if (old === undefined || name === undefined)
    throw new InvalidArgumentError('Use old=new, such as remnd=remind.')
  if (Object.hasOwn(earlier, old)) throw new InvalidArgumentError('That step is renamed twice.')
  return { ...earlier, [old]: name }
}

export function statuses(text: string, earlier: WorkflowStatus[] = []): WorkflowStatus[] {
  const given = names(text).map((name) => {
    const status = RUN_STATUSES.find((known) => known === name)
    if (status) return status
    throw new InvalidArgumentError(didYouMean(name, RUN_STATUSES) ?? `Use ${RUN_STATUSES.join(', ')}.`)
  })
  return [...earlier, ...given]
}

export function jsonObject(text: string): Record<string, unknown> {
  const parsed = parseJson(text)
  if ('fault' in parsed) throw new InvalidArgumentError(parsed.fault)
  if (isRecord(parsed.value)) return parsed.value
  throw new InvalidArgumentError(`Use a JSON object, such as '{"total":42}'.`)
}

const FILTER_PARSERS: Record<FilterValue, (text: string, earlier: never) => unknown> = {
  name: String,
  key: String,
  object: jsonObject,
  time,
  statuses,
  phrase: String,
  number: count,
  ids: names,
  workflow: String,
  boolean,
}

/** The options of those filters that have a flag, by the filter's name. */
export function filterOptions(filters: Record<string, Filter>): Map<string, Option> {
  const options = new Map<string, Option>()
  for (const [name, { flag, value }] of Object.entries(filters))
    if (flag)
      options.set(name, new Option(...flag).argParser(FILTER_PARSERS[value] as (text: string) => unknown))
  return options
}
