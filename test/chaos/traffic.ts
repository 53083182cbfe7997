import { Application } from './application.js'
import { seededDice } from './dice.js'
import { DRILLS } from './drills.js'
import { FEATURES } from './features.js'
import { TENANTS } from './limits.js'
import { randomPayload } from './workflows.js'

/** Decides what the application does. Each story begins with one signal, and the seed and its number fix all of it. */
export class Traffic {
  readonly app: Application
  /** About as many runs as the stories so far start, children aside. */
  runs = 0
  /** Stories that have not ended. */
  attending = 0
  #stories = 0
  #probes = 0
  /** The features take turns, so that a short run meets them all. */
  readonly #turns: string[]
  readonly #world

  constructor(world, catalog) {
    this.#world = world
    this.app = new Application(world, catalog)
    const { features } = world.settings
    const most = Math.max(0, ...features.map((name) => FEATURES[name].share))
    this.#turns = Array.from({ length: most }, (_, n) =>
      features.filter((name) => FEATURES[name].share > n),
    ).flat()
  }

  /** Resolves when the signal is acknowledged, or at once for a feature. The rest of the story goes on behind. */
  async send() {
    const { app } = this
    const { settings } = this.#world
    const n = this.#stories++
    const dice = seededDice(settings.seed, `signal ${n}`)
    const signal = newSignal(dice, n)
    if (this.#turns.length > 0 && dice.chance(settings.featured)) {
      const feature = this.#turns.shift()
      this.#turns.push(feature)
      this.runs++
      return this.#goOn(n, FEATURES[feature].play(app, dice, signal, app.catalog.own[feature]))
    }
    const isRich = dice.chance(settings.rich)
    const target = dice.pick(isRich ? app.catalog.rich : app.catalog.plain)
    const { length } = app.matching(signal, target)
    this.runs += length
    const emit = () => app.emit(signal, target)
    const emitting = Promise.all(dice.chance(0.02) ? [emit(), emit()] : [emit()])
    const story = emitting.then(async ([stored]) => {
      await app.read(stored, target)
      if (isRich || (length > 0 && dice.chance(0.03))) await app.attend(dice, stored, target)
    })
    this.#goOn(n, story)
    await emitting.catch(() => {})
  }

  /** Begins the drills of these safeguards. */
  drill(safeguards: string[]) {
    for (const safeguard of safeguards) {
      const n = this.#stories++
      const dice = seededDice(0, safeguard)
      this.#goOn(n, DRILLS[safeguard](this.app, dice, newSignal(dice, n)))
    }
  }

  /** Resolves once a new signal has been stored, and its run has ended. */
  async probe() {
    const { app } = this
    const n = --this.#probes
    const [target] = app.catalog.plain
    // A tenant with no backlog gets the next free slot.
    const stored = await app.emit(
      { ...newSignal(seededDice(0, `signal ${n}`), n), tenantId: 'probe' },
      target,
    )
    await app.ended(await app.runOf(stored, target))
  }

  #goOn(n: number, story: Promise<unknown>) {
    this.attending++
    story
      .catch(
        (error) => this.#world.over.aborted || this.app.ledger.surprises.push(`Signal ${n}: ${error.stack}`),
      )
      .finally(() => this.attending--)
  }
}

function newSignal(dice, n: number) {
  const payload = randomPayload(dice, n)
  return {
    tenantId: dice.weighted(TENANTS),
    source: 'chaos',
    resourceId: `r${n}`,
    payload,
    idempotencyKey: `k${n}`,
  }
}
