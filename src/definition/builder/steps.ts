import type { Duration, Expression } from '../../base/workflows.js'
import type { BuiltWorkflow, GraphBuilder, MachineBuilder, StateFault, SwitchBuilder } from './builders.js'
import type {
  ActionStepOptions,
  ChildOptions,
  ConditionOptions,
  FanOutOptions,
  LoopFault,
  LoopOptions,
  ParallelOptions,
  Registered,
  Undoing,
  WaitOptions,
} from './options.js'
import type {
  ContextOf,
  Flow,
  Inner,
  OptionsOf,
  Setting,
  Start,
  Then,
  Used,
  VariablesOf,
  Within,
} from './progress.js'
import type {
  AddedBy,
  AddedByBranch,
  BranchFault,
  Built,
  Entry,
  Fresh,
  IfGiven,
  ItemOf,
  LastOf,
  ListPath,
  Maybe,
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
  >(
    name: Fresh<Name, Used<Seen, Added>>,
    handler: ((ctx: ContextOf<S, Seen, Stored<Input>, IsTransactional>) => Data) | Registered,
    options?: ActionStepOptions<S['services'], IsReplaySafe, IsTransactional, Input> &
      Undoing<ContextOf<S, Seen, Stored<Awaited<Data>>, IsTransactional>> &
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
