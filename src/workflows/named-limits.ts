// Limits of one kind and name share one count, so every handler that uses the name must give the same numbers.
// Otherwise what the limit allows would depend on which handler asked. Reloaded code is registered one handler at a
// time, so one that already uses a name may bring other numbers, and newcomers must then agree with those.
import { formatDuration } from '../base/duration.js'
import { invalidOption, quote } from '../base/errors.js'
import type { ActionOptions } from '../types/handlers.js'

const KINDS = ['concurrency', 'rateLimit', 'breaker'] as const
const COMPARED = ['limit', 'windowMs', 'failures', 'resetMs', 'scope'] as const

type Numbers = { [Field in (typeof COMPARED)[number]]?: number | string }

/** A handler's use of a name. */
interface Use {
  kind: (typeof KINDS)[number]
  name: string
  handlerName: string
  numbers: Numbers
}

type Named = { name: string; options: ActionOptions }

const idOf = ({ kind, name }: Use): string => `${kind}:${name}`

function usesOf({ name: handlerName, options }: Named): Use[] {
  return KINDS.flatMap((kind) => {
    const { name, scope = 'tenant', ...numbers } = options[kind] ?? {}
    return name === undefined ? [] : { kind, name, handlerName, numbers: { ...numbers, scope } }
  })
}

function refuseOtherNumbers(use: Use, earlier: Use): void {
  const field = COMPARED.find((each) => use.numbers[each] !== earlier.numbers[each])
  if (!field) return
  const shown = ({ numbers }: Use): string =>
    quote(field.endsWith('Ms') ? formatDuration(numbers[field] as number) : numbers[field])
  throw invalidOption(
    `${use.kind}.${field}`,
    `is ${shown(use)}, and the action ${quote(earlier.handlerName)} has registered the ${use.kind} ${quote(use.name)} with ${shown(earlier)}. Give both the same, or use another name.`,
  )
}

/** The named limits of one process's handlers. */
export class NamedLimits {
  /** By kind and name, and then by registrant. */
  readonly #uses = new Map<string, Map<string, Use>>()
  readonly #byRegistrant = new Map<string, Use[]>()

  /**
   * Records the limits of one registrant, which is a handler or a deployment, in place of those that it had. Throws
   * if they disagree with each other, or join a name with other numbers. Returns a function that undoes the change.
   */
  register(registrant: string, handlers: Named[]): () => void {
    const uses = handlers.flatMap(usesOf)
    for (const use of uses) {
      const earlier = this.#standard(use, registrant) ?? uses.find((own) => idOf(own) === idOf(use))
      refuseOtherNumbers(use, earlier ?? use)
    }
    const before = this.#byRegistrant.get(registrant) ?? []
    this.#set(registrant, uses)
    return () => this.#set(registrant, before)
  }

  /** The latest use of the name, unless this is a replacement of one of its uses. */
  #standard(use: Use, registrant: string): Use | undefined {
    const uses = this.#uses.get(idOf(use))
    return !uses || uses.has(registrant) ? undefined : [...uses.values()].at(-1)
  }

  #set(registrant: string, uses: Use[]): void {
    for (const use of this.#byRegistrant.get(registrant) ?? []) this.#uses.get(idOf(use))?.delete(registrant)
    for (const use of uses)
      this.#uses.set(idOf(use), (this.#uses.get(idOf(use)) ?? new Map()).set(registrant, use))
    if (uses.length > 0) this.#byRegistrant.set(registrant, uses)
    else this.#byRegistrant.delete(registrant)
  }
}
