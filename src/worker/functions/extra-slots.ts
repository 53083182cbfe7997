// The slots that one execution of a body holds beside its own. A slot is taken from the worker at once, and may be used
// once the database has recorded it against the tenant (see `limits/extra-slots.ts`).
import type { SlotGrant } from '../../limits/extra-slots.js'
import type { Slots } from '../slots.js'

/** After a refusal, it does not ask again for this long. */
const ASK_AGAIN_MS = 100

export class ExtraSlots {
  /** How many steps it may run beside the one in its own slot. */
  granted = 0
  /** The database's time when it was last granted a further slot. */
  grantedAt = 0
  readonly #slots: Slots
  readonly #ask: (count: number) => Promise<SlotGrant | undefined>
  readonly #onAnswer: () => void
  readonly #fences: number[] = []
  #recorded = 0
  #isAsking = false
  #askAfter = 0

  constructor(slots: Slots, ask: (count: number) => Promise<SlotGrant | undefined>, onAnswer: () => void) {
    this.#slots = slots
    this.#ask = ask
    this.#onAnswer = onAnswer
  }

  get held(): number {
    return this.#fences.length
  }

  /** Whether the database's count is not, or not yet, the number that it holds. */
  get isOutOfDate(): boolean {
    return this.#recorded !== this.held
  }

  /** The worker must have room for any that this adds. While an earlier request is under way, it does nothing. */
  resize(count: number): void {
    if (this.#isAsking) return
    this.keepAtMost(count)
    if ((count === this.granted && !this.isOutOfDate) || performance.now() < this.#askAfter) return
    while (this.held < count) this.#fences.push(this.#slots.take(1))
    void this.#record(count)
  }

  keepAtMost(count: number): void {
    this.granted = Math.min(this.granted, count)
    for (const fence of this.#fences.splice(count)) this.#slots.close(fence)
  }

  async #record(count: number): Promise<void> {
    this.#isAsking = true
    const grant = await this.#ask(count)
    this.#isAsking = false
    if (grant) {
      if (grant.extraSlots > this.granted) this.grantedAt = grant.now
      this.#recorded = grant.extraSlots
      this.granted = Math.min(grant.extraSlots, this.held)
    }
    if (grant?.extraSlots !== count) this.#askAfter = performance.now() + ASK_AGAIN_MS
    this.keepAtMost(this.granted)
    this.#onAnswer()
  }
}
