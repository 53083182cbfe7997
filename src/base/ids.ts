import { createHash, randomFillSync } from 'node:crypto'

const DIGITS = '0123456789abcdefghjkmnpqrstvwxyz'
const entropy = Buffer.alloc(12)

let lastTime = 0
let count = 0
let head = ''
let tail = ''

function base32(value: number, width: number): string {
  let text = ''
  for (let rest = value; text.length < width; rest = Math.floor(rest / 32)) text = DIGITS[rest % 32] + text
  return text
}

/** Time, a counter and 60 random bits. The ids of one process sort in the order in which they were made. */
export function newId(prefix: 'trg' | 'wfd' | 'sch' | 'run' | 'log' | 'wrk' | 'msg' | 'wtr'): string {
  const now = Date.now()
  if (now > lastTime || ++count === 32 ** 4) {
    lastTime = Math.max(now, lastTime + 1)
    count = 0
    head = base32(lastTime, 10)
    tail = Array.from(randomFillSync(entropy), (byte) => DIGITS[byte % 32]).join('')
  }
  return `${prefix}_${head}${base32(count, 4)}${tail}`
}

/** Sorts before every id that is made at this time or later. */
export function firstIdAt(prefix: 'trg', time: number): string {
  return `${prefix}_${base32(time, 10)}`
}

/** A step run's id follows from its run and its number in that run, so it needs no column and no index. */
export function stepRunId(runId: string, seq: number | string): string {
  return `stp_${runId.slice('run_'.length)}_${seq}`
}

/** A short, fixed-length key for parts of any length and content. */
export function digest(...parts: (string | number | null | undefined)[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('base64url').slice(0, 32)
}
