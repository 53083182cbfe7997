import { MillraceError, quote } from '../base/errors.js'
import { Json } from '../base/json.js'
import { hasEnded } from '../base/records.js'
import { findCancelSignal, isCancelRule } from './cancel-on.js'
import { STAY } from './kind.js'
import { sceneOf } from './lists.js'
import { dequeue, enqueue } from './marks.js'
import { ask, type Flow } from './needs.js'
import { announce, conclude, refreshStatus, reportToCaller, requestStart, unpause } from './phases.js'
import { reopen } from './retry.js'
import type { Message } from './state.js'
import { kindOf } from './steps/index.js'
import type { Tree } from './tree.js'
import { act, begin } from './walk.js'

// What can happen to a run from outside: commands from its users, and its stored messages.

/** How long a parent's retry waits before it asks again of a child that is still cleaning up. */
const REVIVE_AGAIN_MS = 250

/** Applies one event, and all that follows from it. */
export function* apply<Result>(tree: Tree, event: Flow<Result>): Flow<Result> {
  const result = yield* event
  yield* tree.catchUp()
  refreshStatus(tree)
  return result
}

function refuseEnded({ run }: Tree, verb: string): void {
  if (hasEnded(run.status)) {
    throw new MillraceError(
      'INVALID_STATE',
      `Run ${run.id} is already ${run.status}, so it cannot be ${verb}.`,
    )
  }
}

export function* cancel(tree: Tree, reason?: string): Flow {
  refuseEnded(tree, 'canceled')
  const { run } = tree
  const { phase, paused } = run.memory
  run.cancelReason = reason ?? null
  unpause(tree)
  if (phase === 'pending' || phase === 'main') {
    yield* conclude(tree, 'canceled')
  } else {
    run.memory.outcome = 'canceled'
    run.output = null
    announce(tree, 'canceled')
  }
  if (paused) yield* deliverDue(tree)
}

export function* pause(tree: Tree): Flow {
  refuseEnded(tree, 'paused')
  if (tree.run.memory.paused)
    throw new MillraceError('INVALID_STATE', `Run ${tree.run.id} is already paused.`)
  tree.run.memory.paused = true
  tree.record('run_paused')
  for (const step of yield* tree.live()) {
    if (!step.task || step.task.startedAt !== undefined) continue
    dequeue(tree, step)
    enqueue(tree, step)
  }
}

export function* resume(tree: Tree): Flow {
  const { id, status, memory } = tree.run
  if (!memory.paused)
    throw new MillraceError('INVALID_STATE', `Run ${id} is ${status}. Only a paused run can be resumed.`)
  unpause(tree)
  tree.record('run_resumed')
  yield* deliverDue(tree)
}

/** Delivers the run's due messages in order. A paused run keeps them, except those that would cancel it. */
export function* deliverDue(tree: Tree): Flow {
  const due = yield* ask('messages', { withHeld: !tree.run.memory.paused })
  yield* tree.read(
    due.flatMap(({ message }) => ('path' in message && !isCancelRule(message.path) ? [message.path] : [])),
  )
  for (const { key, message } of due) {
    const change = tree.changes.messages.get(key)
    // An earlier message has withdrawn or replaced this one.
    if (change !== undefined && change !== 'hold') continue
    const cancels = message.type === 'cancel' || (message.type === 'look' && isCancelRule(message.path))
    if (tree.run.memory.paused && !cancels) {
      tree.changes.messages.set(key, 'hold')
    } else {
      tree.forget(key)
      yield* apply(tree, deliver(tree, message))
    }
  }
}

function* deliver(tree: Tree, message: Message): Flow {
  const { run, version } = tree
  switch (message.type) {
    case 'start':
      if (run.memory.phase === 'pending') yield* requestStart(tree)
      return
    case 'timeout':
      if (run.memory.phase !== 'main') return
      return yield* conclude(tree, 'failed', {
        code: 'RUN_TIMEOUT',
        message: `The run did not end within its timeoutMs of ${version.spec.timeoutMs} ms.`,
      })
    case 'cancel':
      if (!hasEnded(run.status)) yield* cancel(tree, message.reason)
      return
    case 'revive':
      return yield* revive(tree, message)
    case 'look':
      return yield* isCancelRule(message.path) ? cancelOnSignal(tree, message) : wake(tree, message)
    case 'timer':
    case 'childEnded':
      return yield* wake(tree, message)
    case 'begin':
    case 'enqueue': {
      const step = tree.step(message.path)
      if (step.task || (step.status !== 'pending' && step.status !== 'scheduled')) return
      return message.type === 'begin' ? yield* begin(tree, step) : enqueue(tree, step)
    }
  }
}

function* wake(tree: Tree, message: Message & { path: string }): Flow {
  const step = tree.step(message.path)
  if (step.status !== 'scheduled') return
  yield* act(tree, step, () => kindOf(step.type).woken?.(sceneOf(tree, step), message) ?? STAY)
}

function* cancelOnSignal(tree: Tree, message: Message & { type: 'look' }): Flow {
  const signal = yield* findCancelSignal(tree, message)
  if (!signal) return
  // A retry from a step must not be canceled by the same signal again.
  tree.setValue(`canceled:${signal.id}`, Json.of(true))
  yield* cancel(tree, `Canceled by the signal ${quote(signal.type)} (${signal.id}).`)
}

/** The parent was retried, and waits for this run again. */
function* revive(tree: Tree, message: Message & { type: 'revive' }): Flow {
  const { status, memory } = tree.run
  if (!memory.caller || message.call < memory.caller.call) return
  memory.caller.call = message.call
  if (status === 'completed') return yield* reportToCaller(tree)
  if (memory.phase === 'done') return yield* reopen(tree)
  if (memory.outcome && memory.outcome !== 'completed') {
    // Its present ending answers the earlier call, and not this one.
    memory.caller.call--
    tree.remind('revive', message, { afterMs: REVIVE_AGAIN_MS })
  }
}
