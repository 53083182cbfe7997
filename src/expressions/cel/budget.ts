// Bounds the time and memory of an expression by counting its work. Every operation pays from a `Budget` before it
// allocates anything, and evaluation stops when the budget is spent. No clock is involved, so an expression succeeds
// or fails alike on every machine.

/** The whole budget. One unit pays for about one operator, one list item or 16 characters. */
const WORK_UNITS = 3_000_000

const CHARACTERS_PER_UNIT = 16

/**
 * Why an expression has no value. `||`, `&&`, `all` and `exists` may absorb thousands of these, so it
 * is not an `Error` and captures no stack.
 */
export class Fault {
  readonly message: string

  constructor(message: string) {
    this.message = message
  }
}

/** The fault of reading a key that a map does not have. */
export class MissingKey extends Fault {
  readonly map: unknown
  readonly key: unknown

  constructor(message: string, map: unknown, key: unknown) {
    super(message)
    this.map = map
    this.key = key
  }
}

/** The budget ran out. Unlike a `Fault`, this is never absorbed by `||`, `&&`, `all` or `exists`. */
export class BudgetSpent extends Error {
  constructor() {
    super('it needs too much time or memory. Move this work into an action')
  }
}

/** The work that one expression, or all the expressions of one template, may still do. */
export class Budget {
  #left = WORK_UNITS
  #paid: Set<string> | undefined

  get spent(): number {
    return WORK_UNITS - Math.max(this.#left, 0)
  }

  spend(units: number): void {
    this.#left -= units
    if (this.#left < 0) throw new BudgetSpent()
  }

  spendOnText(characters: number): void {
    this.spend(characters / CHARACTERS_PER_UNIT)
  }

  /**
   * Pays once in this budget for work that is cached across evaluations. It pays even if the cache has the result, so
   * that the outcome does not depend on what ran before.
   */
  spendOnce(key: string, units: number): void {
    this.#paid ??= new Set()
    if (this.#paid.has(key)) return
    this.#paid.add(key)
    this.spend(units)
  }
}
