import { quote, StepFailure } from '../../base/errors.js'
import { Json } from '../../base/json.js'
import { evaluateCondition } from '../../definition/expression.js'
import { type Move, type Scene, STAY, type StepKind } from '../kind.js'
import type { Flow } from '../needs.js'
import { signalVariable, variables } from '../scope.js'
import { findSignal, subscribe } from '../search.js'
import { answerKey, CLOSED, slotOf } from '../slots.js'
import type { Message } from '../state.js'

function* takeSignal({ tree, step, definition }: Scene<'wait'>, message: Message): Flow<Move | undefined> {
  const { signal: type, filter } = definition
  const { search } = step.memory
  if (type === undefined || !search) return undefined
  const seen = filter === undefined ? {} : yield* variables(tree, step, definition.config)
  const takenPrefix = `taken:${step.name}:`
  const signal = yield* findSignal(search, { type, takenPrefix }, message, (candidate) => {
    if (tree.hasRead(takenPrefix + candidate.id)) return false
    return filter === undefined || evaluateCondition(filter, { ...seen, signal: signalVariable(candidate) })
  })
  if (!signal) return undefined
  tree.setValue(takenPrefix + signal.id, Json.of(true))
  return { to: 'complete', result: new Json(`{"payload":${signal.payload.text},"triggerId":"${signal.id}"}`) }
}

export const wait: StepKind<'wait'> = {
  *begin({ tree, step, definition }): Flow<Move> {
    if (definition.signal === undefined) {
      step.memory.slot = slotOf(tree, step)
      const early = yield* tree.value(answerKey(step.memory.slot))
      if (early && early.text !== CLOSED.text) return { to: 'complete', result: early }
      if (early) tree.setValue(answerKey(step.memory.slot), null)
    } else {
      const seen = yield* variables(tree, step, definition.config)
      step.memory.search = subscribe(tree, step.path, definition.signal, definition.resourceId, seen)
    }
    return {
      to: 'sleep',
      until: definition.timeoutMs === undefined ? undefined : { afterMs: definition.timeoutMs },
    }
  },

  *woken(scene, message): Flow<Move> {
    // A signal that was stored in time wins over the timeout, even if word of it has not come yet.
    const taken = yield* takeSignal(scene, message)
    if (taken || message.type !== 'timer') return taken ?? STAY
    const { onTimeout, signal, timeoutMs } = scene.definition
    if (onTimeout === 'continue') return { to: 'complete', result: Json.of({ timedOut: true }) }
    const awaited = signal === undefined ? 'answer' : `${quote(signal)} signal`
    throw new StepFailure('WAIT_TIMEOUT', `No ${awaited} came within ${timeoutMs} ms.`)
  },

  release({ tree, step }) {
    const { slot, search } = step.memory
    if (slot !== undefined) tree.setValue(answerKey(slot), CLOSED)
    if (search) tree.changes.subscriptions.set(step.path, null)
  },
}
