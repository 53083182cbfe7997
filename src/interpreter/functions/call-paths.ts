// A function's call is identified by its name, and by how many calls of that name came before it. Its path says just
// that: `.0/k<digest of the name>.<count>`. So the path is known before anything is stored, and no change to the code
// or crash of a worker can give the call another.
import { createHash } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import { BODY_PATH, placeOf, SEQUENCE } from '../paths.js'

const DIGEST_HEX_DIGITS = 18

const prefixes = new LRUCache<string, string>({
  max: 10_000,
  memoMethod(name) {
    const hex = createHash('sha256').update(name).digest('hex').slice(0, DIGEST_HEX_DIGITS)
    return `${BODY_PATH}/${SEQUENCE.call}${BigInt(`0x${hex}`)}.`
  },
})

/** What the paths of all calls of this name begin with. */
export function callPrefix(name: string): string {
  return prefixes.memo(name)
}

export function callPath(name: string, earlierCalls: number): string {
  return callPrefix(name) + earlierCalls
}

export function isCallPath(path: string): boolean {
  return placeOf(path).sequence.kind === SEQUENCE.call
}
