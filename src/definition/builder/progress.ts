import type { PoolClient } from 'pg'
import type { GraphBuilder, WorkflowBuilder } from './builders.js'
import type { StepContext, StepOptions } from './options.js'
import type {
  AddedBy,
  Built,
  Entry,
  Failure,
  IfGiven,
  LastOf,
  Maybe,
  Named,
  Results,
  Taken,
} from './results.js'
import type { StepsBuilder } from './steps.js'

// How the type of a builder changes with each step. Its parameters are:
//   S      what stays the same along one list of steps
//   Seen   the entries that the next step can read
//   Added  the entries that this list hands to the steps after it
//   F      what earlier steps of this list mean for the next

/** Conditional only to lose its name in declaration files: see results.ts. */
export type Setting<
  Kind = string,
  Payload = unknown,
  Services = unknown,
  Config = unknown,
  Item = unknown,
  Index = unknown,
> = Kind extends unknown
  ? {
      kind: Kind
      payload: Payload
      services: Services
      config: Config
      item: Item
      index: Index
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

/** The builder that a callback is given. */
export type Inner<S extends Setting, Seen extends Entry, Names> = StepsBuilder<
  S,
  Seen | Taken<Exclude<Names, Seen['name']>>,
  never,
  Start
>

export type ContextOf<
  S extends Setting,
  Seen extends Entry,
  Input = unknown,
  IsTransactional = false,
> = StepContext<
  S['payload'],
  Results<Seen>,
  S['services'],
  S['config'],
  S['item'],
  S['index'],
  Input,
  [IsTransactional] extends [true] ? PoolClient : PoolClient | undefined
>

/** What an expression can read, as far as the compiler knows it. */
export type VariablesOf<S extends Setting, Seen extends Entry> = {
  trigger: { payload: S['payload'] }
  context: Results<Seen>
  config: Record<string, unknown> & S['config']
  item: S['item']
}

export type OptionsOf<
  S extends Setting,
  Seen extends Entry,
  Names,
  Name,
  When,
  OnError,
  Fallback,
> = StepOptions<When, OnError, Inner<Within<S>, Seen | Named<Name, Failure>, Names>, Fallback>

type Fewer = [never, never, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 18, 19]

/** A count that is unknown, or too large for the table, never runs out. */
type CountDown<Skips> = Skips extends number ? (`${Skips}` extends keyof Fewer ? Fewer[Skips] : Skips) : never

type Otherwise<OnError, Fallback extends Built> =
  | ('continue' extends OnError ? Failure : never)
  | IfGiven<Fallback, undefined extends LastOf<Fallback> ? LastOf<Fallback> | Failure : LastOf<Fallback>>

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
