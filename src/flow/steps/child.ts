import { quote, StepFailure } from '../../base/errors.js'
import { newId } from '../../base/ids.js'
import { isRecord, Json } from '../../base/json.js'
import { newRun } from '../create.js'
import { type Move, type Scene, STAY, type StepKind } from '../kind.js'
import { ask, type Flow } from '../needs.js'
import { type Message, NOW, type Signal } from '../state.js'
import type { Tree } from '../tree.js'

export function tell(tree: Tree, runId: string, message: Message): void {
  tree.changes.letters.push({ runId, key: newId('msg'), message, dueAt: NOW })
}

function* startChild({ tree, step, definition }: Scene<'workflow'>): Flow<string> {
  const { run, limits } = tree
  const version = yield* ask('workflow', definition.workflow)
  if (!version?.isEnabled) {
    const state = version ? 'is disabled' : 'does not exist for this tenant'
    throw new StepFailure('CHILD_FAILED', `The workflow ${quote(definition.workflow)} ${state}.`)
  }
  if (run.memory.depth >= limits.chainDepth) {
    throw new StepFailure(
      'LIMIT_EXCEEDED',
      `This run is the last of ${limits.chainDepth} started one by another. Check for a workflow that starts itself, or raise limits.chainDepth.`,
    )
  }
  const payload = step.input ?? Json.of({})
  if (!isRecord(payload.shared)) {
    throw new StepFailure(
      'INVALID_INPUT',
      `input: a child's payload must be an object, not ${quote(payload.shared)}.`,
    )
  }
  const { resourceType, resourceId, environment, createdAt } = tree.signal
  const signal: Signal = {
    id: newId('trg'),
    tenantId: run.tenantId,
    source: 'workflow',
    type: version.spec.triggerType ?? 'millrace.start',
    resourceType,
    resourceId,
    environment,
    payload: payload as Signal['payload'],
    createdAt,
  }
  const { depth, replay, quiet } = run.memory
  const child = newRun(version, signal, limits, { depth: depth + 1, replay, quiet, priority: run.priority })
  child.run.parentRunId = run.id
  if (!definition.detach) child.run.memory.caller = { path: step.path, call: 0 }
  child.remind('start', { type: 'start' }, NOW)
  tree.changes.children.push({ signal, tree: child })
  return child.run.id
}

export const child: StepKind<'workflow'> = {
  *begin(scene): Flow<Move> {
    const { memory } = scene.step
    if (memory.child) {
      // A retry goes on with the same child, so that the steps which it completed do not run again.
      tell(scene.tree, memory.child.runId, { type: 'revive', call: ++memory.child.call })
      return { to: 'sleep' }
    }
    const runId = yield* startChild(scene)
    memory.child = { runId, call: 0 }
    return scene.definition.detach ? { to: 'complete', result: Json.of({ runId }) } : { to: 'sleep' }
  },

  woken({ step }, message) {
    const { child: started } = step.memory
    if (message.type !== 'childEnded' || message.call !== started?.call) return STAY
    const { runId } = started
    if (message.status === 'completed')
      return { to: 'complete', result: Json.of({ runId, output: message.output }) }
    const ending = message.status === 'failed' ? 'failed' : 'was canceled'
    throw new StepFailure(
      message.refused ? 'LIMIT_EXCEEDED' : 'CHILD_FAILED',
      `The child run ${runId} ${ending}${message.error ? `: ${message.error}` : '.'}`,
    )
  },

  release({ tree, step }, stopped) {
    const runId = step.memory.child?.runId
    if (stopped && runId)
      tell(tree, runId, { type: 'cancel', reason: `Its parent run ${tree.run.id} stopped it.` })
  },
}
