// A cursor records what a reader has had of one stream. As text it is the `id` of an entry.
//
// That is mostly just the entry's position. But a reader may pass the place of values that are retracted already,
// while their retraction lies further on, as when parallel steps write. It must not get that retraction, also after
// it has resumed, so until then its ids list those retractions' positions too: `12-40` is position 12, without 40.
import { invalidOption, quote } from '../base/errors.js'
import type { StreamEntry } from '../types/records.js'
import type { StreamPage } from './streams-sql.js'

/**
 * The most retractions that an id lists, so that it stays short. Past that, a reader who resumes may get the
 * retraction of a writer whose values it has not had.
 */
const SKIPS_KEPT = 32
const FORMAT = /^\d{1,15}(?:-\d{1,15})*$/

export class StreamCursor {
  /** The reader has had all that it is to get up to here. */
  position: number
  /** The positions of the retractions ahead that are not for this reader. */
  readonly #skips: Set<number>
  readonly #refusal: () => Error

  /** `field` names the option or the header that `id` was given in. */
  constructor(id = '0', field = 'after') {
    this.#refusal = () =>
      invalidOption(
        field,
        `${quote(id)} is not the id of an entry of this stream. Leave it out to begin at the first.`,
      )
    if (!FORMAT.test(id)) throw this.#refusal()
    const [position = 0, ...skips] = id.split('-').map(Number)
    this.position = position
    this.#skips = new Set(skips)
  }

  /** Returns the entries of the next page that are for this reader, and moves past that page. */
  take({ chunks, gaps, through }: StreamPage): StreamEntry[] {
    if (through < this.position) throw this.#refusal()
    const entries: StreamEntry[] = []
    const ahead = gaps.toReversed()
    const moveTo = (position: number): void => {
      this.position = position
      for (let gap = ahead.at(-1); gap && gap[0] <= position; gap = ahead.at(-1)) {
        this.#skips.add(gap[1])
        ahead.pop()
      }
    }
    for (const [last, writer, values] of chunks.copy()) {
      if (values === null) {
        moveTo(last)
        if (!this.#skips.delete(last)) entries.push({ id: this.#id(), writer, retracted: true })
        continue
      }
      for (const [n, value] of values.entries()) {
        const position = last - values.length + 1 + n
        if (position <= this.position) continue
        moveTo(position)
        entries.push({ id: this.#id(), writer, value })
      }
    }
    moveTo(through)
    return entries
  }

  #id(): string {
    const parts = [this.position]
    for (const skip of this.#skips) if (parts.push(skip) > SKIPS_KEPT) break
    return parts.join('-')
  }
}
