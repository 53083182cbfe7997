const ISO_TIME = /^(\d{4}-\d\d-\d\d)(?:[Tt ](\d\d:\d\d)(?::(\d\d)(?:\.(\d{1,9}))?)?([Zz]|[+-]\d\d:?\d\d)?)?$/

/**
 * The instant of an ISO 8601 date or time, or `undefined`. Unlike `Date.parse`, it reads a time
 * without an offset as UTC and not as the machine's, and refuses 30 February.
 */
export function parseIsoTime(value: unknown): number | undefined {
  const match = typeof value === 'string' ? ISO_TIME.exec(value) : null
  if (!match) return undefined
  const [, date, time = '00:00', seconds = '00', fraction = '', offset = 'Z'] = match
  if (new Date(`${date}T00:00:00Z`).getUTCDate() !== Number(date?.slice(8))) return undefined
  const zone = offset.toUpperCase().replace(/(\d\d)(\d\d)$/, '$1:$2')
  const ms = Date.parse(`${date}T${time}:${seconds}.${fraction.padEnd(3, '0').slice(0, 3)}${zone}`)
  return Number.isNaN(ms) ? undefined : ms
}
