// How a function's body leaves its worker: for a while, or for good.
import type { Json } from '../../base/json.js'
import type { PauseReason, RunError } from '../../types/records.js'
import { cancelOnAnySignal, heedsCancelOn } from '../cancel-on.js'
import { pause } from '../control.js'
import type { Holder, Outcome, Step } from '../model.js'
import type { Flow } from '../needs.js'
import { report } from '../outcomes.js'
import { conclude } from '../phases.js'
import type { RunState } from '../run-state.js'
import { dequeue, noteStart, stop } from '../step-changes.js'
import type { StepError } from '../stored.js'
import { act } from '../walk.js'
import { restart } from './restart.js'

/** How an execution of the body has ended. */
export type BodyEnding =
  | { to: 'return'; output?: Json }
  | { to: 'restart'; payload: Json }
  /** `culprit` is the path of the call whose error it is, or has as its cause. */
  | { to: 'fail'; error: RunError; culprit?: string }
  /** `missed` is the path of the recorded call that it has not come back to. */
  | { to: 'pause'; reason: PauseReason; missed?: string }

export type Leaving =
  /** It waits for its calls. If one has news, it keeps its claim, or with `orRelease` goes back to the backlog. */
  | { to: 'setAside'; orRelease: boolean }
  /** It could go on, but gives way. */
  | { to: 'release' }
  | (BodyEnding & {
      hasOpenCalls: boolean
      /** Inline calls are still running. The run ends now, and the body keeps its claim to report how they end. */
      isBusy: boolean
    })

function* release(runState: RunState, body: Step, outcome: Outcome = { kind: 'released' }): Flow {
  yield* report(runState, { path: body.path, holder: body.task?.holder as Holder, outcome })
}

function* pauseForFault(runState: RunState, body: Step, reason: PauseReason): Flow {
  const { state } = runState.run
  if (!state.paused) yield* pause(runState, reason)
  state.pauseReason = reason
  runState.changes.fault = reason
  yield* release(runState, body)
}

function* complete(runState: RunState, body: Step, leaving: Leaving & { to: 'return' | 'restart' }): Flow {
  if (!leaving.isBusy) dequeue(runState, body)
  if (leaving.hasOpenCalls) yield* stop(runState, leaving.isBusy ? undefined : body)
  if (leaving.to === 'restart') yield* restart(runState, leaving.payload)
  else runState.run.output = leaving.output ?? null
  yield* leaving.isBusy ? conclude(runState, 'completed') : act(runState, body, () => ({ to: 'complete' }))
}

function* fail(runState: RunState, body: Step, { error, culprit, isBusy }: Leaving & { to: 'fail' }): Flow {
  body.state.culprit = culprit
  if (!isBusy) {
    dequeue(runState, body)
    return yield* act(runState, body, () => ({ to: 'fail', error }))
  }
  const { stepName, ...own } = error
  body.error = own as StepError
  if (stepName === body.name) runState.changes.failures.push({ step: body, error, isHandled: false })
  yield* conclude(runState, 'failed', error)
}

export function* leave(runState: RunState, body: Step, leaving: Leaving, hasNews: boolean): Flow {
  noteStart(runState, body)
  const isEnding = 'isBusy' in leaving
  if (isEnding && heedsCancelOn(runState)) yield* cancelOnAnySignal(runState)
  if (body.state.abort) {
    if (isEnding && leaving.isBusy) return
    const hasReturned = body.state.abort === 'stopped' && runState.run.state.outcome === 'completed'
    return yield* release(runState, body, hasReturned ? { kind: 'succeeded' } : undefined)
  }
  runState.touch(body)
  body.state.missed = leaving.to === 'pause' ? leaving.missed : undefined
  switch (leaving.to) {
    case 'setAside':
      if (hasNews) return leaving.orRelease ? yield* release(runState, body) : undefined
      dequeue(runState, body)
      body.state.crashes = undefined
      return yield* act(runState, body, () => ({ to: 'sleep' }))
    case 'release':
      return yield* release(runState, body)
    case 'pause':
      return yield* pauseForFault(runState, body, leaving.reason)
    case 'return':
    case 'restart':
      return yield* complete(runState, body, leaving)
    case 'fail':
      return yield* fail(runState, body, leaving)
  }
}
