// The types of the builders, which `chain.ts` implements. They share a file because each method returns another
// builder, so they all refer to one another. A builder's type parameters record the steps so far, which is how a
// handler's `ctx.context` gets its type. They are explained above `Setting`.
import type { PoolClient } from 'pg'
import type { UnannotatedTransaction } from '../../types/transactions.js'
import type { Duration, Expression } from '../../types/workflows.js'
import type { Startable } from './compiled.js'
import type {
  ActionStepOptions,
  ChildOptions,
  ConditionOptions,
  FanOutOptions,
  LoopFault,
  LoopOptions,
  NamesGiven,
  ParallelOptions,
  Registered,
  StepContext,
  StepOptions,
  TxOf,
  Undoing,
  WaitOptions,
} from './options.js'
import type {
  AddedBy,
  AddedByBranch,
  BranchFault,
  Built,
  Entry,
  Failure,
  Fresh,
  IfGiven,
  ItemOf,
  LastOf,
  ListPath,
  Maybe,
  Named,
  Results,
  Taken,
  Unless,
} from './results.js'
import type { Stored } from './stored.js'

type Policy = 'fail' | 'continue'

type Joined<Join> = Join extends 'settled'
  ? { statuses: ('completed' | 'failed')[] }
  : Join extends 'any' | 'race'
    ? { winner: number }
    : undefined

type Answer<Payload, OnTimeout> = 'continue' extends OnTimeout
  ? { payload: Payload; triggerId?: string; timedOut?: undefined } | { timedOut: true; payload?: undefined }
  : { payload: Payload; triggerId?: string }

type ItemResult<Last> = Last extends undefined ? null : Last

/** A list of steps. Each method returns a new builder with one more step, and leaves this one as it is. */
export interface StepsBuilder<S extends Setting, Seen extends Entry, Added extends Entry, F extends Flow> {
  /** For the compiler only: it has no value. */
  readonly '~built': { added: Added; last: F['last'] }

  /** Does work. The handler returns its data, which becomes `context[name]`, and throws to fail. */
  action<
    Name extends string,
    Data = unknown,
    Input = unknown,
    IsReplaySafe extends boolean = true,
    IsTransactional extends boolean = false,
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
    Tx = UnannotatedTransaction,
    Given extends PropertyKey = never,
  >(
    name: Fresh<Name, Used<Seen, Added>>,
    handler:
      | ((ctx: ContextOf<S, Seen, Stored<Input>, TxOf<Given, Tx, IsTransactional>>) => Data)
      | Registered,
    options?: ActionStepOptions<S['services'], IsReplaySafe, IsTransactional, Input, Tx> &
      NamesGiven<Given> &
      Undoing<ContextOf<S, Seen, Stored<Awaited<Data>>, TxOf<Given, Tx, IsTransactional>>> &
      OptionsOf<S, Seen, Used<Seen, Added>, Name, When, OnError, Fallback>,
  ): Then<
    S,
    Seen,
    Added,
    F,
    Name,
    When,
    OnError,
    Fallback,
    Stored<Awaited<Data>> | (false extends IsReplaySafe ? undefined : never)
  >

  /** Asks a handler or an expression. By default, false ends this list of steps with success. */
  condition<
    Name extends string,
    OnFalse extends 'complete' | 'skip' | number = 'complete',
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Fresh<Name, Used<Seen, Added>>,
    test: ((ctx: ContextOf<S, Seen>) => boolean | Promise<boolean>) | Expression | Registered,
    options?: ConditionOptions<OnFalse> &
      OptionsOf<S, Seen, Used<Seen, Added>, Name, When, OnError, Fallback>,
  ): Then<S, Seen, Added, F, Name, When, OnError, Fallback, undefined, never, OnFalse>

  /** Waits for a duration such as `'3d'`, or until the ISO time that the template `at` gives. */
  delay<
    Name extends string,
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Fresh<Name, Used<Seen, Added>>,
    time: Duration | { at: string | Date },
    options?: OptionsOf<S, Seen, Used<Seen, Added>, Name, When, OnError, Fallback>,
  ): Then<S, Seen, Added, F, Name, When, OnError, Fallback, undefined>

  /** Runs two or more branches at once. None sees another's results. */
  parallel<
    Name extends string,
    const Branches extends readonly ((branch: Inner<Within<S>, Seen, Used<Seen, Added> | Name>) => Built)[],
    Join extends 'all' | 'settled' | 'any' | 'race' = 'all',
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Unless<BranchFault<Branches>, Fresh<Name, Used<Seen, Added>>>,
    branches: Branches,
    options?: ParallelOptions<Join> &
      Undoing<ContextOf<S, Seen>> &
      OptionsOf<
        S,
        Seen,
        Used<Seen, Added> | AddedByBranch<Branches[number]>['name'],
        Name,
        When,
        OnError,
        Fallback
      >,
  ): Then<
    S,
    Seen,
    Added,
    F,
    Name,
    When,
    OnError,
    Fallback,
    Joined<Join>,
    Maybe<AddedByBranch<Branches[number]>, IfGiven<Exclude<Join, 'all'>, undefined>>
  >

  /** Runs the first case that is true, else the default, else nothing. */
  switch<
    Name extends string,
    Body extends Built,
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Fresh<Name, Used<Seen, Added>>,
    cases: (cases: SwitchBuilder<Within<S>, Seen | Taken<Added['name'] | Name>, never>) => Body,
    options?: Undoing<ContextOf<S, Seen>> &
      OptionsOf<S, Seen, Used<Seen, Added> | AddedBy<Body>['name'], Name, When, OnError, Fallback>,
  ): Then<S, Seen, Added, F, Name, When, OnError, Fallback, undefined, Maybe<AddedBy<Body>>>

  /** Runs steps for each item. `ctx.item` has its type when `items` is a path such as `'context.load.rows'`. */
  foreach<
    Name extends string,
    Items extends Expression,
    Body extends Built,
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Fresh<Name, Used<Seen, Added>>,
    items: ListPath<VariablesOf<S, Seen>, Items>,
    steps: (
      each: Inner<
        Within<S, 'list', ItemOf<VariablesOf<S, Seen>, Items>, number>,
        Seen,
        Used<Seen, Added> | Name
      >,
    ) => Body,
    options?: FanOutOptions &
      Undoing<ContextOf<S, Seen>> &
      OptionsOf<S, Seen, Used<Seen, Added> | AddedBy<Body>['name'], Name, When, OnError, Fallback>,
  ): Then<
    S,
    Seen,
    Added,
    F,
    Name,
    When,
    OnError,
    Fallback,
    { results: ItemResult<LastOf<Body>>[] },
    Taken<AddedBy<Body>['name']>
  >

  /** Repeats steps `while` or `until` an expression is true. */
  loop<
    Name extends string,
    Body extends Built,
    While extends string = never,
    Until extends string = never,
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Unless<LoopFault<While, Until>, Fresh<Name, Used<Seen, Added>>>,
    steps: (pass: Inner<Within<S, 'list', S['item'], number>, Seen, Used<Seen, Added> | Name>) => Body,
    options: LoopOptions<While, Until> &
      Undoing<ContextOf<S, Seen>> &
      OptionsOf<S, Seen, Used<Seen, Added> | AddedBy<Body>['name'], Name, When, OnError, Fallback>,
  ): Then<
    S,
    Seen,
    Added,
    F,
    Name,
    When,
    OnError,
    Fallback,
    { iterations: number },
    Maybe<AddedBy<Body>, IfGiven<While, undefined>>
  >

  /** Starts each step as soon as those that it comes `after` have ended. */
  graph<
    Name extends string,
    Body extends Built,
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Fresh<Name, Used<Seen, Added>>,
    nodes: (
      graph: GraphBuilder<
        Within<S, 'graph'>,
        Seen | Taken<Added['name'] | Name>,
        never,
        Start<Seen | Taken<Added['name'] | Name>>
      >,
    ) => Body,
    options?: FanOutOptions &
      Undoing<ContextOf<S, Seen>> &
      OptionsOf<S, Seen, Used<Seen, Added> | AddedBy<Body>['name'], Name, When, OnError, Fallback>,
  ): Then<S, Seen, Added, F, Name, When, OnError, Fallback, undefined, AddedBy<Body>>

  /** Moves between named states, beginning with the first. */
  machine<
    Name extends string,
    Body extends Built & { '~states': { defined: string; wanted: string } },
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Unless<StateFault<Body['~states']>, Fresh<Name, Used<Seen, Added>>>,
    states: (
      machine: MachineBuilder<Within<S>, Seen | Taken<Added['name'] | Name>, never, never, never>,
    ) => Body,
    options?: { maxTransitions?: number } & Undoing<ContextOf<S, Seen>> &
      OptionsOf<S, Seen, Used<Seen, Added> | AddedBy<Body>['name'], Name, When, OnError, Fallback>,
  ): Then<
    S,
    Seen,
    Added,
    F,
    Name,
    When,
    OnError,
    Fallback,
    { state: Body['~states']['defined'] },
    Maybe<AddedBy<Body>>
  >

  /** Waits for a signal or, without one, for `resolveWait` or `resolveToken`. */
  wait<
    Name extends string,
    Payload = Record<string, unknown>,
    OnTimeout extends Policy = never,
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Fresh<Name, Used<Seen, Added>>,
    options?: WaitOptions<Payload, OnTimeout> &
      Undoing<ContextOf<S, Seen>> &
      OptionsOf<S, Seen, Used<Seen, Added>, Name, When, OnError, Fallback>,
  ): Then<S, Seen, Added, F, Name, When, OnError, Fallback, Answer<Stored<Payload>, OnTimeout>>

  /** Runs another workflow, which is deployed by itself, as a child. */
  workflow<
    Name extends string,
    When extends string = never,
    OnError extends Policy = never,
    Fallback extends Built = never,
  >(
    name: Fresh<Name, Used<Seen, Added>>,
    child: BuiltWorkflow | string,
    options?: ChildOptions &
      Undoing<ContextOf<S, Seen>> &
      OptionsOf<S, Seen, Used<Seen, Added>, Name, When, OnError, Fallback>,
  ): Then<S, Seen, Added, F, Name, When, OnError, Fallback, { runId: string; output?: unknown }>
}

/** A workflow that is ready for `engine.deploy`. */
export interface BuiltWorkflow<Payload = unknown, Output = unknown> extends Startable<Payload, Output> {}

/** The run's context, unless the workflow has an `output` template, whose type the compiler cannot know. */
export type OutputOf<S extends Setting, Added extends Entry> = S['output'] extends 'context'
  ? Results<Added>
  : unknown

/** A workflow under construction, which can be deployed after any step. `defineWorkflow` makes one. */
export interface WorkflowBuilder<S extends Setting, Seen extends Entry, Added extends Entry, F extends Flow>
  extends StepsBuilder<S, Seen, Added, F>,
    BuiltWorkflow<S['given'], OutputOf<S, Added>> {
  /** Gives `ctx.services` its type. The value comes from `createEngine`. */
  withServices<Services>(): WorkflowBuilder<
    Setting<'workflow', S['payload'], Services, S['config'], undefined, undefined, S['given'], S['output']>,
    Seen,
    Added,
    F
  >

  /** Steps that run each time a started run succeeds, fails or is canceled, so any result may be absent. */
  finally(
    steps: (steps: Inner<Within<S>, Maybe<Seen>, never>) => Built,
  ): BuiltWorkflow<S['given'], OutputOf<S, Added>>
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

// How the type of a builder changes with each step. Its parameters are:
//   S      what stays the same along one list of steps
//   Seen   the entries that the next step can read
//   Added  the entries that this list hands to the steps after it
//   F      what earlier steps of this list mean for the next

/**
 * What stays the same along one list of steps. It is a conditional type only so that users' declaration files spell
 * it out and do not refer to it by name: see `results.ts`.
 */
export type Setting<
  Kind = string,
  Payload = unknown,
  Services = unknown,
  Config = unknown,
  Item = unknown,
  Index = unknown,
  Given = unknown,
  Output = unknown,
> = Kind extends unknown
  ? {
      kind: Kind
      payload: Payload
      services: Services
      config: Config
      item: Item
      index: Index
      /** The payload as `startRun` takes it, before it is stored. */
      given: Given
      /** `'context'` for a workflow that has no `output`. */
      output: Output
    }
  : never

/**
 * `skips` holds how many more steps each earlier condition may skip. `ended` is `undefined` once a
 * condition may have ended the list. In a graph, `nodes` holds what needing each node lets a step read.
 */
export type Flow<
  Skips = number,
  Ended = unknown,
  Last = unknown,
  Nodes = Entry<string, Entry>,
  Outer = Entry,
> = [
  {
    skips: Skips
    ended: Ended
    last: Last
    nodes: Nodes
    outer: Outer
  },
][0]

export type Start<Outer = never> = [Flow<never, never, undefined, never, Outer>][0]

export type Used<Seen extends Entry, Added extends Entry> = Seen['name'] | Added['name']

export type Within<S extends Setting, Kind = 'list', Item = S['item'], Index = S['index']> = Setting<
  Kind,
  S['payload'],
  S['services'],
  S['config'],
  Item,
  Index
>

export type ContextOf<
  S extends Setting,
  Seen extends Entry,
  Input = unknown,
  Tx = PoolClient | undefined,
> = StepContext<S['payload'], Results<Seen>, S['services'], S['config'], S['item'], S['index'], Input, Tx>

/** What an expression can read, as far as the compiler knows it. */
export type VariablesOf<S extends Setting, Seen extends Entry> = {
  trigger: { payload: S['payload'] }
  context: Results<Seen>
  config: Record<string, unknown> & S['config']
  item: S['item']
}

/** The builder that a callback is given. */
export type Inner<S extends Setting, Seen extends Entry, Names> = StepsBuilder<
  S,
  Seen | Taken<Exclude<Names, Seen['name']>>,
  never,
  Start
>

export type OptionsOf<
  S extends Setting,
  Seen extends Entry,
  Names,
  Name,
  When,
  OnError,
  Fallback,
> = StepOptions<When, OnError, Inner<Within<S>, Seen | Named<Name, Failure>, Names>, Fallback>

/** A table for subtracting one: `Fewer[n]` is `n - 1`, or `never` when nothing is left. */
type Fewer = [never, never, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]

/** A count that is unknown, or too large for the table, never runs out. */
type CountDown<Skips> = Skips extends number ? (`${Skips}` extends keyof Fewer ? Fewer[Skips] : Skips) : never

/** What a step's result can be after a failure, under its `onError` and `fallback`. */
export type Otherwise<OnError, Fallback extends Built> =
  | ('continue' extends OnError ? Failure : never)
  | IfGiven<Fallback, undefined extends LastOf<Fallback> ? LastOf<Fallback> | Failure : LastOf<Fallback>>

/**
 * The last result of a list after one more step. If that step may give none, an earlier or a nested one may be last.
 */
type Latest<Before, Value, Inside extends Entry> = unknown extends Value
  ? unknown
  : undefined extends Value
    ? Before | Exclude<Value | Inside['value'], undefined>
    : Value

type Extended<
  S extends Setting,
  Seen extends Entry,
  Added extends Entry,
  F extends Flow,
  Name,
  Value,
  Inside extends Entry,
  OnFalse,
> = S['kind'] extends 'graph'
  ? GraphBuilder<
      S,
      F['outer'],
      Added | Named<Name, Value> | Inside,
      Flow<
        never,
        never,
        unknown,
        F['nodes'] | Entry<Name & string, Seen | Named<Name, Value> | Inside>,
        F['outer']
      >
    >
  : Listed<
      S,
      Seen | Named<Name, Value> | Inside,
      Added | Maybe<Named<Name, Value> | Inside, F['ended']>,
      Flow<
        CountDown<F['skips']> | (OnFalse extends 'skip' ? 1 : OnFalse extends number ? OnFalse : never),
        F['ended'] | ('complete' extends OnFalse ? undefined : never),
        Latest<F['last'], Value | F['ended'], Inside>,
        never,
        never
      >
    >

type Listed<
  S extends Setting,
  Seen extends Entry,
  Added extends Entry,
  F extends Flow,
> = S['kind'] extends 'workflow' ? WorkflowBuilder<S, Seen, Added, F> : StepsBuilder<S, Seen, Added, F>

/** The builder after one more step, whose own result is `Value` and whose nested steps add `Inside`. */
export type Then<
  S extends Setting,
  Seen extends Entry,
  Added extends Entry,
  F extends Flow,
  Name,
  When,
  OnError,
  Fallback extends Built,
  Value,
  Inside extends Entry = never,
  OnFalse = never,
> = Extended<
  S,
  Seen,
  Added,
  F,
  Name,
  Value | IfGiven<When | F['skips'], undefined> | Otherwise<OnError, Fallback>,
  | Maybe<Inside, IfGiven<When | F['skips'] | Extract<OnError, 'continue'> | Fallback, undefined>>
  | Maybe<AddedBy<Fallback>>,
  OnFalse
>
