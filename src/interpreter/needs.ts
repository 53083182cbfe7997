// How the interpreter reads without doing I/O. Its functions are generators, of the type `Flow`. One that needs
// stored data yields a question, and `commit/reader.ts` resumes it with the answer. The reader drives many runs
// together, and answers all their questions of one kind with one query.
import type { Json } from '../base/json.js'
import type { Run, Signal, Step, Version } from './model.js'
import type { Message } from './stored.js'

export interface SignalQuery {
  type: string
  resourceId?: string
  /** Signals numbered after this, by default after the run's own. */
  cursor?: number
  /** Also those that were stored up to this long before the run's own. */
  lookbackMs?: number
  /** One more signal to consider, though its number is before the cursor. */
  triggerId?: string
  /** Considers the signal `triggerId` even if it was numbered before the signal that started the run. */
  late?: boolean
  /**
   * Leaves out the signals that the run has already used. It marks each by a value whose key is this prefix and the
   * id.
   */
  takenPrefix?: string
  /** The number of the signal that counts as the run's own. */
  origin?: number
  /** The ids of more signals to leave out. */
  except?: string[]
  /** The most to read. */
  limit: number
}

/** A run to be read and not changed, with those of its steps that have been loaded. */
export interface RunView {
  readonly run: Run
  readonly version: Version
  readonly signal: Signal
  peek(path: string): Step | undefined
  step(path: string): Step
  parent(step: Step): Step | undefined
}

export interface DueMessage {
  key: string
  message: Message
  dueAt: number
}

/** As many items as one read may bring, and whether there may be more after them. */
interface Portion<Item> {
  items: Item[]
  more: boolean
}

/** What the interpreter can ask for, and what it gets. */
export interface Questions {
  /** The steps at these paths. */
  steps: { ask: string[]; answer: Step[] }
  /** The same, with their inputs however large. Every other question gives `UNREAD_INPUT` for a large one. */
  stepsWithInputs: { ask: string[]; answer: Step[] }
  /** The steps that show a result in these scopes. */
  scopes: { ask: string[]; answer: Step[] }
  /**
   * The last result in each item of the `foreach` at this path, by scope, but for the scopes in `except`. Nothing if
   * they pass `mostBytes`.
   */
  itemResults: {
    ask: { path: string; except: string[]; mostBytes: number }
    answer: Map<string, Json> | undefined
  }
  /**
   * The unfinished steps below this path, or in the whole run. Their tasks are locked, so no worker can claim one
   * before the commit.
   */
  live: { ask: string | undefined; answer: Step[] }
  all: { ask: null; answer: Step[] }
  /** All steps, without their inputs and results. */
  outline: { ask: null; answer: Step[] }
  /** The next of a function's calls after this path, in the order of their paths. */
  calls: { ask: string; answer: Portion<Step> }
  /** The steps that the timeline shows to have changed since this revision of the run. */
  changedSteps: { ask: number; answer: Step[] }
  /** The id of the latest run that has come from this one by `step.restart`. */
  lastRestart: { ask: null; answer: string }
  values: { ask: string[]; answer: Map<string, Json> }
  /** The oldest of the run's messages that are due. `withHeld` includes those that a pause held back. */
  messages: { ask: { withHeld: boolean }; answer: Portion<DueMessage> }
  /** The tenant's workflow with this key or id. */
  workflow: { ask: string; answer: (Version & { isEnabled: boolean }) | undefined }
  /** The tenant's automation with this key or id. */
  automation: Questions['workflow']
  /** Another run, not locked and only to be read, with the step at `path` and that step's ancestors. */
  otherRun: { ask: { runId: string; path: string }; answer: RunView | undefined }
  /** Of these runs, the ones that are not stored. */
  missingRuns: { ask: string[]; answer: string[] }
  /** The id of the unfinished run of this workflow and tenant that has this unique key. */
  keyHolder: { ask: string; answer: string | undefined }
  /** The next matching signals, oldest first. */
  signals: { ask: SignalQuery; answer: Portion<{ signal: Signal; seq: number }> }
  /** The numbers of those of these signals that are stored, by id. */
  signalSeqs: { ask: string[]; answer: Map<string, number> }
  cache: { ask: string; answer: { result: Json | null } | undefined }
  /** Asks nothing, and lets other work run. */
  pause: { ask: null; answer: undefined }
}

export type Need = { [Kind in keyof Questions]: { kind: Kind; ask: Questions[Kind]['ask'] } }[keyof Questions]

/**
 * A piece of interpreter code, which yields its questions and returns `Result`.
 *
 * In code that runs for every step, declare generator functions at the top level of the module. For each one that is
 * made at run time, V8 allocates a prototype in its old generation, and that keeps the whole run in memory until the
 * next full collection.
 */
export type Flow<Result = void> = Generator<Need, Result, unknown>

export function* ask<Kind extends keyof Questions>(
  kind: Kind,
  question: Questions[Kind]['ask'],
): Flow<Questions[Kind]['answer']> {
  return (yield { kind, ask: question } as Need) as Questions[Kind]['answer']
}
