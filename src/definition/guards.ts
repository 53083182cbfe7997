// Decides which reads of a definition are protected by a test such as `has()`. Each test is noted at the part of the
// definition that it protects, so that a read costs one walk down its own path, however many tests an author writes.
import type { ExpressionSite } from './review.js'
import type { Path } from './step-description.js'

/** Everything under the path `within`. With `from`, that is a list, and only its items from that position on count. */
interface Region {
  within: Path
  from?: number
}

/**
 * What a test in this expression protects. A `when`, a `while` or a `filter` protects all of its step, case or workflow,
 * and a condition protects the steps after it. A transition protects all of its machine, and a case that tests for
 * absence protects the later cases and the default.
 */
function regionsOf({ at, inTemplate }: Omit<ExpressionSite, 'text'>, isNegated: boolean): Region[] {
  const field = inTemplate ? undefined : at.at(-1)
  const onwards = { within: at.slice(0, -2), from: Number(at.at(-2)) }
  if (field === 'expression') return [onwards]
  if (field !== 'when' && field !== 'while' && field !== 'filter') return [{ within: at }]
  if (at.at(-3) === 'next') return [{ within: at.slice(0, -4) }]
  if (at.at(-3) === 'cases' && isNegated) return [onwards, { within: [...at.slice(0, -3), 'default'] }]
  return [{ within: at.slice(0, -1) }]
}

interface Part {
  inner: Map<Path[number], Part>
  /** By the path that is tested, the first of this part's items that is protected, or `WHOLE`. */
  tested: Map<string, number>
}

const WHOLE = -1

const newPart = (): Part => ({ inner: new Map(), tested: new Map() })

/** The tests of one definition. A path that is tested or read is given as text. */
export class Guards {
  readonly #root = newPart()

  add(tested: string, site: Omit<ExpressionSite, 'text'>, isNegated: boolean): void {
    for (const { within, from = WHOLE } of regionsOf(site, isNegated)) {
      let part = this.#root
      for (const key of within) {
        const next = part.inner.get(key) ?? newPart()
        part.inner.set(key, next)
        part = next
      }
      part.tested.set(tested, Math.min(from, part.tested.get(tested) ?? from))
    }
  }

  addEverywhere(tested: string): void {
    this.#root.tested.set(tested, WHOLE)
  }

  protect(read: string, at: Path): boolean {
    let part: Part | undefined = this.#root
    for (let depth = 0; part; part = part.inner.get(at[depth++] as Path[number])) {
      const from = part.tested.get(read)
      if (from === WHOLE || (from !== undefined && Number(at[depth]) >= from)) return true
    }
    return false
  }
}
