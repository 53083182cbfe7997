// Gathers, while an upgrade is planned, which results a run would have and which its later expressions need. There is
// one `Outlook` for each scope (see `../paths.ts`), since a step may be ahead of one `foreach` item and behind another.
import { quote } from '../../base/errors.js'
import type { Need } from '../../definition/needed-results.js'
import { UpgradeRefusal } from './refusal.js'

export class Outlook {
  readonly #outer: Outlook[]
  readonly #passedOver = new Set<string>()
  readonly #available = new Set<string>()
  readonly #needs: Need[][] = []
  readonly #items: Outlook[] = []

  constructor(outer: Outlook[] = []) {
    this.#outer = outer
  }

  /** Makes the outlook of one item of a `foreach` in this scope. */
  ofItem(): Outlook {
    const item = new Outlook([this, ...this.#outer])
    this.#items.push(item)
    return item
  }

  /** Notes steps that the run would not run here. One that it has elsewhere in the scope is still available. */
  passOver(names: string[]): void {
    for (const name of names) this.#passedOver.add(name)
  }

  /** Notes steps that have run, or are still to. */
  provide(names: string[]): void {
    for (const name of names) this.#available.add(name)
  }

  need(needs: Need[]): void {
    this.#needs.push(needs)
  }

  refuseUnmetNeeds(): void {
    const unmet = this.#needs.flat().find(({ name }) => this.#lacks(name))
    if (unmet) {
      const { name, by, field } = unmet
      const reader = by === undefined ? `The workflow's ${field}` : `The step ${quote(by)}`
      throw new UpgradeRefusal(
        `${reader} needs the result of ${quote(name)}, a step that the run would not run.`,
      )
    }
    for (const item of this.#items) item.refuseUnmetNeeds()
  }

  /** Whether a step of this scope would find no such result, in this scope or in one around it. */
  #lacks(name: string): boolean {
    const seen = [this, ...this.#outer]
    return (
      seen.some((scope) => scope.#passedOver.has(name)) && !seen.some((scope) => scope.#available.has(name))
    )
  }
}
