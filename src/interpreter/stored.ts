// The shapes of the JSON that the engine stores. Each property's name is a stored key, which parked runs hold and
// workers of 0.1.0 read. A key may be added, and never renamed or retyped: `test/upgrade/stored-json.ts` pins them.
// Where a key is an older word for its subject, its comment gives the word that the rest of the code uses.
import type { FailureCode } from '../base/errors.js'
import type {
  CallKind,
  EndedStatus,
  ErrorDetails,
  PauseReason,
  SkipReason,
  StepProgress,
} from '../types/records.js'
import type { TriggerOutcome } from '../types/reports.js'
import type { StoredStep } from '../types/workflows.js'
import type { SequenceKind } from './paths.js'

export interface StepError {
  code: FailureCode
  message: string
  details?: ErrorDetails
}

export interface ReplayMode {
  dryRun?: boolean
  skipDelays?: boolean
  skipWaits?: boolean
}

/** What a run hands on to the runs that it starts. */
export interface Lineage {
  /** How many runs, each started by the one before, lead to this one. */
  depth: number
  replay?: ReplayMode
  /** The run emits no `millrace.run.*` signal when it ends. It is set when such a signal began the chain of runs. */
  quiet?: boolean
  /** The span that its steps are traced under. Set only where a tracing SDK is registered. */
  trace?: string
}

/** What only the interpreter reads of a run. It is the property `state`, stored in the column `memory`. */
export interface StoredRunState extends Lineage {
  /** See `phases.ts`. A run whose status is `canceled` may still be in any of the phases of its clean-up. */
  phase: 'pending' | 'main' | 'settling' | 'undo' | 'finally' | 'done'
  outcome?: EndedStatus
  /** How many steps have been created. It gives the next step its `seq`. */
  steps: number
  /** A counter that goes up when a step ends or records a result. It gives steps their `ordinal`. */
  endings: number
  /** Steps that wait for a worker or are on one. */
  active: number
  /** Handlers that were aborted and have not returned, and stopped children whose ending is waited for. */
  aborting: number
  /** Set while a run that has succeeded waits for stopped children. It counts the checks so far, for their backoff. */
  rechecks?: number
  /** Bytes of all results ever recorded: an upper bound for any context. */
  resultBytes: number
  retries: number
  paused?: boolean
  /** The time of its `expire` timer. */
  expiresAt?: number
  /** That time has passed: see `expiry.ts`. */
  expired?: boolean
  /** The run has a compensation that its workflow does not show: of a returned step, a call, or a step that an upgrade removed. */
  dynamicUndo?: boolean
  /** An action returned a wait for a signal, or a function called one, which pruning cannot learn from the workflow. */
  dynamicWait?: boolean
  /** Some loop or machine has had so many iterations that it keeps `shown`. */
  longLoop?: boolean
  /** In a dry run, the names of the results that are missing, and of those that may lack parts. See `dry-run.ts`. */
  withheld?: { missing: string[]; partial: string[] }
  /** Compensations still to run. */
  undoLeft?: number
  /** For each `cancelOn` rule, its resource and how far signals were read. */
  cancelOn?: SignalSearch[]
  /** The step that waits for this run. */
  caller?: {
    path: string
    /** Counts the parent's retries, so that an earlier ending is not taken for the answer to a later one. */
    call: number
    /** It waits only for this run to start. */
    detached?: boolean
    /** The parent was retried while this run was cleaning up, so this run is retried once the clean-up has ended. */
    awaitsRetry?: boolean
    /** The parent, or a run above it, has clean-up that must wait until nothing of this run is running. */
    cleansUp?: boolean
    /** The earliest time at which an ancestor's `timeoutMs` can stop this run, or null if none can. 0.1.0 stored neither. */
    deadline?: number | null
  }
  /** Has a run limit entry: the run waits for a place under its workflow's limits, or holds one. */
  ticketed?: boolean
  /** Why the engine paused the run. It holds only while the run is `paused`. */
  pauseReason?: PauseReason
  /** Bytes of the results of a function's calls, all of which a replay of its body reads. */
  callBytes?: number
  /** How many of a function's calls were forgotten by a retry, and made again. */
  repeatedCalls?: number
  /** The log lines that a function's body writes up to the outcome with this place in the order are stored. */
  logged?: number
  /**
   * Set on a run that `step.restart` began. `origin` is the number of the signal that started its chain, and `originAt`
   * its time. `previous` is the number of the previous run's signal. `awaited` has each type of signal that the chain
   * has waited for, with the number after which pruning must keep them.
   */
  inherits?: { origin: number; originAt: number; previous?: number; awaited: [type: string, after: number][] }
  /** The run whose `step.restart` began this one. */
  restartedFrom?: string
  /** For the workflow's `steps` and `finally`. */
  layouts?: Layout[]
  /** For each wait that an upgrade has renamed, its name, and the one that its keys still use. */
  waitNames?: [name: string, inKeys: string][]
}

/** An upgraded run's own list of steps, for its sequences of one kind with these numbers. See `layouts.ts`. */
export interface Layout {
  kind: SequenceKind
  from: number
  to: number
  /** Each is the name of a step in the run's version, or a definition where that version has none that would do. */
  steps: (string | StoredStep)[]
  /** For a branch or a node, its number in the run's version, or -1 if that has none. */
  branch?: number
}

export type { CallKind }

/** What makes a step the call of a function. */
export interface StoredCall {
  kind: CallKind
  /** The step's definition, but for its name and type. */
  fields?: Record<string, unknown>
  /** The highest `ordinal` among the outcomes that the body had been given when it made the call. */
  after: number
  /**
   * Its place in the order of outcomes, where that is not its `ordinal`. A call that was compensated and runs afresh keeps
   * the place of its first outcome, and a wait that of the offer which it accepted.
   */
  place?: number
  /** Its place in the order in which calls began. That is its `seq` until the run has made a forgotten call again. */
  position?: number
  /** It followed a failure that a retry has set aside, so the body need not come back to it. */
  isDetour?: boolean
  /** The key of the run's value that lists the calls with which it races. */
  race?: string
  /** It lost a race. */
  hasLost?: boolean
  /** It is a wait whose schema is in the body, so an answer is only offered until the body has checked it. */
  hasSchema?: boolean
  /** The results that such a wait would have, oldest first, each with its place in the order of outcomes. */
  offers?: { payload: unknown; triggerId?: string; place: number }[]
  /** How many offers the schema has refused. */
  refused?: number
  /** Its timeout came while an offer was waiting. */
  isOverdue?: boolean
}

/** The first answer of `step.patched` for one name. */
export interface Patch {
  name: string
  answer: boolean
  /** The position of the run's latest call by then. */
  steps: number
}

export interface SignalSearch {
  resourceId?: string
  /** The number of the last signal read. */
  cursor?: number
  /** For a `cancelOn` rule that has gone on through `step.restart`, the number of the signal after which it listens. */
  origin?: number
  /** The id of the signal that a function's wait took. */
  taken?: string
}

/** What only the interpreter reads of a step. It is the property `state`, stored in the column `memory`. */
export interface StoredStepState {
  /** The run has gone on past this step, so a retry of the run does not repeat it. */
  settled?: boolean
  /** Goes up each time that a retry discards the step's ending. The step then gets a new idempotency key. */
  epoch?: number
  /** Its compensation has run. */
  undone?: boolean
  /** There is nothing to compensate: a retry set its ending aside, or a replay took its result from the cache. */
  void?: boolean
  crashes?: number
  /** How often in a row its handler has thrown a `RetryAfterError` with next to no wait. */
  shortWaits?: number
  /** How often this attempt has been interrupted, and how often while the database was otherwise well. */
  interruptions?: { all: number; isolated: number }
  /** Step limits: the keys of the action's limits, kept for the step's later attempts. */
  gates?: string[]
  /**
   * `stopped`: the step was stopped, and its handler or child run has not ended yet. `revived`: a retry of the run
   * reached the step while that handler was still running, so the handler's success will count after all.
   */
  abort?: 'stopped' | 'revived'
  progress?: StepProgress
  /** The attempt that succeeded, if it wrote to a stream. Its values stand for as long as it is named here. */
  writer?: string
  skipReason?: SkipReason
  /** For the sequences inside it. */
  layouts?: Layout[]
  /** An upgrade has changed its definition since it began, so it begins again before its next attempt. */
  outdated?: boolean
  /** Its `when` was true, and is not evaluated again when a retry reaches the step. */
  begun?: boolean
  /** It has failed, and its fallback is running. */
  fallingBack?: boolean
  /** Its fallback succeeded, and gave it its result. */
  fellBack?: boolean
  /** A condition's answer. */
  passed?: boolean
  /** What an action returned to run as its children. */
  steps?: StoredStep[]
  /** The value of the run's `endings` when the action returned `steps`. It orders the action's compensation. */
  returnedAt?: number
  /** That action's result, kept for its compensation when its children fail. */
  undoInput?: unknown
  cacheKey?: string
  /** The case that a switch chose. */
  chosen?: number
  /** Items of a foreach, or iterations that a loop has begun. */
  total?: number
  /** How many items of a foreach have begun, and how many items, or iterations of a loop, have ended. */
  opened?: number
  closed?: number
  /** How far a foreach has got with storing a long list of items. It holds only while the run has this many `retries`. */
  storing?: { retries: number; stored: number; total: number }
  /** The size of the results of a foreach's ended items. It may be less than the true sum. */
  itemBytes?: number
  /**
   * Of a loop's or a machine's iterations with numbers `before` this, the only ones that show a result. It holds only
   * while the run has this many `retries`.
   */
  shown?: { retries: number; before: number; iterations: number[] }
  /** Sequences: how each branch of a `parallel`, or each node of a `graph`, stands. */
  lanes?: ('idle' | 'open' | 'completed' | 'failed')[]
  /** The names of the states that a machine has visited, one for each iteration. */
  route?: string[]
  /** Empty iterations: how many of a machine's latest iterations ran no step. */
  emptyPasses?: number
  search?: SignalSearch
  /** Wait key: where a wait without a signal finds its answer. */
  slot?: string
  /**
   * The child run of a `workflow` step. `call` counts the step's retries, and `payload` is a digest of the child's
   * payload. After a rollback the child is `inDoubt`, and a retry keeps it only if its payload would be the same.
   */
  child?: { runId: string; call: number; payload: string; inDoubt?: boolean; isFunction?: boolean }
  call?: StoredCall
  /** On a function's body, like the next two. */
  patches?: Patch[]
  /** The path of the call whose error ended the body. */
  culprit?: string
  /** The path of the call that the body had yet to come back to when its own error paused the run. */
  missed?: string
}

/**
 * A stored message to a run, delivered at or after a set time. Timers are messages, and so is all that one run tells
 * another.
 */
export type Message =
  /** `unfiltered` means that the process which made the run was too old to evaluate the workflow's filter. */
  | { type: 'start'; unfiltered?: boolean }
  | { type: 'timeout' }
  | { type: 'expire' }
  | { type: 'begin'; path: string }
  | { type: 'enqueue'; path: string; queue?: string }
  | { type: 'timer'; path: string }
  /**
   * A signal or an answer may have come. `late` marks a signal whose transaction was still open when the wait began.
   * With `from`, the message stands for all signals from that number on.
   */
  | { type: 'look'; path: string; triggerId?: string; late?: boolean; from?: number }
  | { type: 'childStarted'; runId: string; path: string; call: number }
  | {
      type: 'childEnded'
      runId: string
      path: string
      call: number
      status: EndedStatus
      output?: unknown
      error?: string
      refused?: boolean
    }
  /** For the `path` of these two, see `tellChild` in `steps/child.ts`. */
  | { type: 'cancel'; reason: string; cleansUp?: boolean; path?: null }
  /** The parent was retried, and waits for this run again. A run also sends itself this, to retry or report later. */
  | { type: 'revive'; call: number; path?: null }

/** A timeline entry as it is stored, many to a row. Without `at` it happened at the commit. */
export interface StoredEntry {
  type: string
  /** The step's `seq`, its index in its list, its name and its type. */
  step?: [number, number, string, string]
  detail?: Record<string, unknown>
  /** Shown as `detail.details`. It is stored apart, because 0.1.0 would serve its stack with `detail` to any caller. */
  errorDetails?: ErrorDetails
  at?: number
}

/**
 * What a run limit entry stores about its run: the lineage and priority to make the run with, if it has none yet.
 * `retried` marks a retried run, to which `onLimit` does not apply. `deferred` marks a signal from a caller's
 * transaction, which may have committed long after it was stored. `scheduleId` marks a tick, whose schedule counts it
 * if it is skipped.
 */
export type RunLimitTerms = Partial<Lineage> & {
  priority?: number
  retried?: boolean
  deferred?: boolean
  scheduleId?: string
}

/** Why a signal started no run of one workflow. */
export interface Miss {
  definitionId: string
  version: number
  outcome: Exclude<TriggerOutcome, 'started' | 'pending' | 'unknown'>
  detail?: string
  /** A run that was made before a limit refused it, such as a child. */
  runId?: string
}

/** One key of one limit on an action. */
export interface StepLimit {
  /** Its kind, a colon, and a digest of the steps that share it. */
  key: string
  kind: 'concurrency' | 'rateLimit' | 'breaker'
  /** Handlers at once, starts in a window, or failures in a row. */
  limit: number
  /** The window, or the time for which an open breaker lets nothing through. */
  ms: number
  /** The name under which several handlers share it. */
  name?: string
  /** The tenant whose quota of that name, if it has one, replaces `limit`. */
  tenantId?: string
}

/** What the overview's counts of failures keep of a failed run. */
export interface Failure {
  runId: string
  definitionId: string
  version: number
  code: string
  message: string
  stepName?: string
  /** 0.1.0 stored none. */
  fingerprint?: string
}
