// The builders at run time. Their types are in `builders.ts`. A chain is an immutable list of parts, one for each
// step, and each method returns a longer chain. Compiling calls each part to write its step's definition. Most
// mistakes of a caller without types are passed on to validation, which reports them with their paths.
import { quote } from '../../base/errors.js'
import { isRecord } from '../../base/shapes.js'
import type { StepType } from '../../types/workflows.js'
import { type Draft, type Fields, misuse } from './draft.js'
import { type SignalType, typeOf } from './trigger.js'

/** Writes a part of the definition, and hands its handlers to the draft. */
export type Part<Written = Fields> = (draft: Draft) => Written

/** Runs a callback now, so that it sees variables as they are now, and checks that it gave its builder back. */
function build<Builder extends object>(step: string, callback: unknown, empty: Builder): Builder {
  const built: unknown = typeof callback === 'function' ? callback(empty) : undefined
  if (built instanceof empty.constructor) return built as Builder
  throw misuse(step, 'needs a callback that returns its builder, as in (steps) => steps.action(…)')
}

export function nested(step: string, callback: unknown): Part<Fields[]> {
  const { parts } = build(step, callback, new Chain([]))
  return (draft) => parts.map((part) => part(draft))
}

class Cases {
  readonly cases: Part[]
  readonly otherwise: Part<Fields[]> | undefined
  readonly #step: string

  constructor(step: string, cases: Part[] = [], otherwise?: Part<Fields[]>) {
    this.#step = step
    this.cases = cases
    this.otherwise = otherwise
  }

  case(when: unknown, callback: unknown): Cases {
    const steps = nested(this.#step, callback)
    return new Cases(this.#step, [...this.cases, (draft) => ({ when, steps: steps(draft) })], this.otherwise)
  }

  default(callback: unknown): Cases {
    return new Cases(this.#step, this.cases, nested(this.#step, callback))
  }
}

class States {
  readonly states: [string, Part][]
  readonly #step: string

  constructor(step: string, states: [string, Part][] = []) {
    this.#step = step
    this.states = states
  }

  state(name: string, { steps: callback, ...fields }: Fields = {}): States {
    if (this.states.some(([known]) => known === name))
      throw misuse(this.#step, `has two states named ${quote(name)}`)
    const steps = callback === undefined ? undefined : nested(this.#step, callback)
    const state: Part = (draft) => ({ ...fields, ...(steps && { steps: steps(draft) }) })
    return new States(this.#step, [...this.states, [name, state]])
  }
}

export class Chain implements Record<StepType, unknown> {
  readonly parts: Part[]
  readonly #needs: string[] | undefined

  constructor(parts: Part[], needs?: string[]) {
    this.parts = parts
    this.#needs = needs
  }

  protected extend(parts: Part[]): Chain {
    return new Chain(parts)
  }

  #add(
    type: StepType,
    name: string,
    options: Fields = {},
    own: (draft: Draft, options: Fields) => Fields,
  ): Chain {
    if (!isRecord(options)) throw misuse(name, `has ${quote(options)} for its options. Pass an object`)
    const { fallback: callback, compensate, ...rest } = options
    const fallback = callback === undefined ? undefined : nested(name, callback)
    const part: Part = (draft) => ({
      type,
      name,
      ...own(draft, rest),
      ...(this.#needs && { needs: this.#needs }),
      ...(fallback && { fallback: fallback(draft) }),
      ...(compensate !== undefined && {
        compensate: draft.compensation(name, compensate, rest),
      }),
    })
    return this.extend([...this.parts, part])
  }

  after(...needs: string[]): Chain {
    return new Chain(this.parts, needs)
  }

  action(name: string, handler: unknown, options?: Fields): Chain {
    return this.#add('action', name, options, (draft, rest) => draft.action(name, handler, rest))
  }

  condition(name: string, test: unknown, options?: Fields): Chain {
    return this.#add('condition', name, options, (draft, rest) => ({
      ...draft.condition(name, test),
      ...rest,
    }))
  }

  delay(name: string, time: unknown, options?: Fields): Chain {
    const at = isRecord(time) && time.at instanceof Date ? { at: time.at.toJSON() } : time
    return this.#add('delay', name, options, (_, rest) => ({
      ...(isRecord(at) ? at : { delayMs: time }),
      ...rest,
    }))
  }

  parallel(name: string, callbacks: unknown, options?: Fields): Chain {
    const branches = [callbacks].flat().map((callback) => nested(name, callback))
    return this.#add('parallel', name, options, (draft, rest) => ({
      ...rest,
      branches: branches.map((branch) => branch(draft)),
    }))
  }

  switch(name: string, callback: unknown, options?: Fields): Chain {
    const { cases, otherwise } = build(name, callback, new Cases(name))
    return this.#add('switch', name, options, (draft, rest) => ({
      ...rest,
      cases: cases.map((each) => each(draft)),
      ...(otherwise && { default: otherwise(draft) }),
    }))
  }

  foreach(name: string, items: unknown, callback: unknown, options?: Fields): Chain {
    const steps = nested(name, callback)
    return this.#add('foreach', name, options, (draft, rest) => ({ ...rest, items, steps: steps(draft) }))
  }

  loop(name: string, callback: unknown, options?: Fields): Chain {
    const steps = nested(name, callback)
    return this.#add('loop', name, options, (draft, rest) => ({ ...rest, steps: steps(draft) }))
  }

  graph(name: string, callback: unknown, options?: Fields): Chain {
    const nodes = nested(name, callback)
    return this.#add('graph', name, options, (draft, rest) => ({ ...rest, nodes: nodes(draft) }))
  }

  machine(name: string, callback: unknown, options?: Fields): Chain {
    const { states } = build(name, callback, new States(name))
    return this.#add('machine', name, options, (draft, rest) => ({
      ...rest,
      initial: states[0]?.[0],
      states: Object.fromEntries(states.map(([state, write]) => [state, write(draft)])),
    }))
  }

  wait(name: string, options?: Fields): Chain {
    return this.#add('wait', name, options, (_, { signal, ...rest }) => ({
      ...(signal !== undefined && { signal: typeOf(signal as SignalType) }),
      ...rest,
    }))
  }

  workflow(name: string, child: unknown, options?: Fields): Chain {
    return this.#add('workflow', name, options, (_, rest) => ({
      workflow: isRecord(child) ? child.key : child,
      ...rest,
    }))
  }
}
