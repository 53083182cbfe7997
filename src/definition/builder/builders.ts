import type { Expression } from '../../base/workflows.js'
import type { Deployable } from './compiled.js'
import type { Flow, Inner, Setting, Within } from './progress.js'
import type { AddedBy, Built, Entry, Maybe } from './results.js'
import type { StepsBuilder } from './steps.js'

/** A workflow that is ready for `engine.deploy`. */
export interface BuiltWorkflow extends Deployable {
  /** What `startRun` and `workflow` steps call it. */
  readonly key: string
}

/** A workflow under construction, which can be deployed after any step. `defineWorkflow` makes one. */
export interface WorkflowBuilder<S extends Setting, Seen extends Entry, Added extends Entry, F extends Flow>
  extends StepsBuilder<S, Seen, Added, F>,
    BuiltWorkflow {
  /** Gives `ctx.services` its type. The value comes from `createEngine`. */
  withServices<Services>(): WorkflowBuilder<
    Setting<'workflow', S['payload'], Services, S['config'], undefined, undefined>,
    Seen,
    Added,
    F
  >

  /** Steps that run each time a started run succeeds, fails or is canceled, so any result may be absent. */
  finally(steps: (steps: Inner<Within<S>, Maybe<Seen>, never>) => Built): BuiltWorkflow
}

/** The nodes of a graph. A step starts at once, unless `after` comes before it. */
export interface GraphBuilder<S extends Setting, Seen extends Entry, Added extends Entry, F extends Flow>
  extends StepsBuilder<S, Seen, Added, F> {
  /** The next step waits for these nodes. It sees their results, and those that they saw. */
  after<Needs extends F['nodes']['name']>(
    ...needs: [Needs, ...Needs[]]
  ): Omit<StepsBuilder<S, Extract<F['nodes'], { name: Needs }>['value'], Added, F>, '~built'>
}

/** The cases of a switch, in the order that they are tried. */
export interface SwitchBuilder<S extends Setting, Seen extends Entry, Added extends Entry> {
  /** For the compiler only: it has no value. */
  readonly '~built': { added: Added; last: unknown }

  /** Steps that run when the expression is true and no earlier one was. */
  case<Body extends Built>(
    when: Expression,
    steps: (steps: Inner<S, Seen, Added['name']>) => Body,
  ): SwitchBuilder<S, Seen, Added | AddedBy<Body>>

  /** Steps that run when no case is true. */
  default<Body extends Built>(
    steps: (steps: Inner<S, Seen, Added['name']>) => Body,
  ): Pick<SwitchBuilder<S, Seen, Added | AddedBy<Body>>, '~built'>
}

/** The states of a machine. */
export interface MachineBuilder<S extends Setting, Seen extends Entry, Added extends Entry, Defined, Wanted> {
  /** For the compiler only: it has no value. */
  readonly '~built': { added: Added; last: unknown }
  /** For the compiler only: it has no value. */
  readonly '~states': { defined: Defined; wanted: Wanted }

  /** After a state's `steps`, the first true `next` is taken. None ends the machine. */
  state<Name extends string, To extends string = never, Body extends Built = never>(
    name: Name extends Defined ? `There is already a state named ${Name}` : Name,
    state?: {
      steps?: (steps: Inner<S, Seen | Maybe<Added>, never>) => Body
      next?: { to: To; when?: Expression }[]
    },
  ): MachineBuilder<S, Seen, Added | AddedBy<Body>, Defined | Name, Wanted | To>
}

/** The fault of a machine in which a transition leads to no state. */
export type StateFault<States extends { defined: string; wanted: string }> = string extends States['wanted']
  ? never
  : `There is no state named ${Exclude<States['wanted'], States['defined']>}`
