// The contract between the interpreter and the step types in `steps/`. The interpreter tells a step's type of each
// event: the step was reached, one of its sequences ended, or a message came. The type answers with a `Move`, which
// `walk.ts` carries out.
import type { Json } from '../base/json.js'
import type { DefinitionOf } from '../definition/step-description.js'
import type { RunError, SkipReason } from '../types/records.js'
import type { StepType } from '../types/workflows.js'
import type { Instant, Step } from './model.js'
import type { Flow } from './needs.js'
import type { Sequence } from './paths.js'
import type { RunState } from './run-state.js'
import type { Message } from './stored.js'

/** What a step does next. A step type answers each event with one, and the interpreter carries it out. */
export type Move =
  /** Hand the step to a worker. */
  | { to: 'work' }
  /** Start these sequences of child steps. Given none, go on waiting for those that are open. */
  | { to: 'open'; sequences: Sequence[] }
  /** Wait for a message, and with `until` for a timer too. */
  | { to: 'sleep'; until?: Instant }
  /** Change nothing. */
  | { to: 'stay' }
  /** From `begin` only: the step has done part of its preparation, and is to be begun again in a later transition. */
  | { to: 'later' }
  /** `stopRest` stops the children that are still going. */
  | { to: 'complete'; result?: Json; stopRest?: boolean }
  | { to: 'fail'; error: RunError }
  | { to: 'skip'; reason: SkipReason }

export const STAY: Move = { to: 'stay' }

export interface StepContext<Type extends StepType> {
  runState: RunState
  step: Step
  definition: DefinitionOf<Type>
}

/** A step type with no need to read anything returns its move directly. Either may throw a `StepFailure`. */
export type Answer = Move | Flow<Move>

/** The behaviour of one type of step. */
export interface StepKind<Type extends StepType> {
  /** The step was reached. After a retry this is called again, with the step's state as it was. */
  begin(stepContext: StepContext<Type>): Answer
  /** One of its sequences ended, with `error` if it failed. */
  sequenceEnded?(stepContext: StepContext<Type>, sequence: Sequence, error?: RunError): Answer
  /** A message came while it was asleep, or while its sequences were running. */
  woken?(stepContext: StepContext<Type>, message: Message): Answer
  /**
   * The run was upgraded while the step was asleep or its sequences were running. `before` is its earlier definition.
   * A `StepFailure` from here refuses the upgrade.
   */
  upgraded?(stepContext: StepContext<Type>, before: DefinitionOf<Type>): Answer
  /**
   * The step ended, for whatever reason, and should give up what it waited for, such as a subscription or a child
   * run. `stopped` is true if something else ended it, such as a cancel or the failure of a sibling.
   */
  release?(stepContext: StepContext<Type>, stopped: boolean): void
}

/** For containers that have one sequence open at a time, and end with it. */
export function endWithSequence(_stepContext: unknown, _sequence: Sequence, error?: RunError): Move {
  return error ? { to: 'fail', error } : { to: 'complete' }
}
