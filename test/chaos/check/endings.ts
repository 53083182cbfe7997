// Reads a definition beside the step rows that its run left, and objects to any that do not follow from it.
import { leafFault, type StatusOf, wasLost } from './leaves.js'
import { isCleanUp, isExcused, type Objection, type RunRecord, retriesOf, type StepRow } from './record.js'

/** `cut` means that it stopped short. Only a cancel, a timeout or a sibling's ending can excuse that. */
type Ending = 'completed' | 'failed' | 'cut'

const numberIn = (expression: string) => Number(expression.match(/\d+/)[0])
const upTo = (count: number) => Array.from({ length: count }, (_, n) => n)

function allOf(endings: Ending[]): Ending {
  return endings.includes('failed') ? 'failed' : endings.includes('cut') ? 'cut' : 'completed'
}

export function checkEndings(record: RunRecord, statusOf: StatusOf, object: Objection) {
  const { definition, payload } = record
  const rows = new Map(record.steps.map((row) => [row.path, row]))
  const unexplained = new Set(rows.keys())
  const retries = retriesOf(record)
  const holds = (bit: string) => payload.bits[numberIn(bit)]
  const fault = (row: StepRow, message: string) => object('ending', `${row.name} at ${row.path} ${message}`)

  function list(steps, lane: string): Ending {
    for (let index = 0, passOver = 0; index < steps.length; index++) {
      const step = steps[index]
      const row = rows.get(lane + index)
      if (row?.name !== step.name) return 'cut'
      unexplained.delete(row.path)
      if (
        passOver-- > 0 ||
        (step.when && !holds(step.when)) ||
        (record.isReplay && step.handler === 'once')
      ) {
        if (row.status !== 'skipped') fault(row, `is ${row.status}, but was to be skipped`)
        continue
      }
      const ending = withRecovery(step, row)
      if (ending !== 'completed') return ending
      const before = rows.get(lane + (index - 1))
      if (
        retries === 0 &&
        step.type === 'action' &&
        row.status === 'completed' &&
        before?.status === 'completed' &&
        before.result &&
        !row.result?.saw.includes(before.name)
      )
        fault(row, `did not see the result of ${before.name}`)
      if (step.type !== 'condition' || row.status !== 'completed') continue
      if (step.expression ? holds(step.expression) : payload.bits[step.config.bit]) continue
      if (step.onFalse === 'complete') break
      passOver = step.onFalse === 'skip' ? 1 : step.onFalse
    }
    return 'completed'
  }

  function withRecovery(step, row: StepRow): Ending {
    const own = ownEnding(step, row)
    if (own !== 'failed') return own
    const rescue = step.fallback ? list(step.fallback, `${row.path}/x0.`) : 'failed'
    return rescue === 'failed' && step.onError === 'continue' ? 'completed' : rescue
  }

  function ownEnding(step, row: StepRow): Ending {
    const inside = childrenOf(step, row)
    if (row.status === 'skipped') return 'cut'
    if (row.status !== 'completed' && row.status !== 'failed') {
      fault(row, `is still ${row.status}`)
      return 'cut'
    }
    if (!inside) {
      const wrong = leafFault(step, row, record, statusOf)
      if (wrong) fault(row, wrong)
    } else if (step.type === 'action' && (row.status === 'completed' || wasLost(row, record))) {
      // An action whose handler succeeded is completed, even if the steps that it returned were stopped.
      if (row.status === 'completed' && inside.ending !== 'completed') return 'cut'
    } else if (inside.ending !== row.status) {
      fault(row, `is ${row.status}, but by its children it is ${inside.ending}`)
    } else if (
      row.status === 'completed' &&
      inside.result &&
      JSON.stringify(row.result) !== JSON.stringify(inside.result)
    ) {
      fault(row, `gave ${JSON.stringify(row.result)}, not ${JSON.stringify(inside.result)}`)
    }
    return row.status
  }

  function childrenOf(step, row: StepRow): { ending: Ending; result?: unknown } | undefined {
    const lane = (steps, kind: string, n: number) => list(steps, `${row.path}/${kind}${n}.`)
    switch (step.type) {
      case 'action':
        return step.config.steps && { ending: lane(step.config.steps, 'd', 0) }
      case 'parallel':
        return joined(
          step.join,
          step.branches.map((steps, n) => lane(steps, 'b', n)),
          row,
        )
      case 'switch': {
        const chosen = step.cases.findIndex(({ when }) => holds(when))
        return {
          ending:
            chosen < 0
              ? lane(step.default ?? [], 'c', step.cases.length)
              : lane(step.cases[chosen].steps, 'c', chosen),
        }
      }
      case 'foreach':
        if (!step.items.endsWith('items')) return { ending: 'failed' }
        checkItemResults(row)
        return { ending: allOf(payload.items.map((_, n) => lane(step.steps, 'i', n))) }
      case 'graph':
        return { ending: allOf(step.nodes.map((node, n) => lane([node], 'n', n))) }
      case 'loop': {
        const iterations = step.while ? numberIn(step.while) : numberIn(step.until) + 1
        const allowed = Math.min(iterations, step.maxIterations ?? iterations)
        const ending = inTurn(upTo(allowed), (n) => lane(step.steps, 'p', n))
        return {
          ending: ending === 'completed' && allowed < iterations ? 'failed' : ending,
          result: { iterations },
        }
      }
      case 'machine': {
        const { when } = step.states.there.next[0]
        const isEndless = !when.startsWith('!has') && holds(when)
        // Its mark may be in the context already, from an earlier pass or before a retry.
        const mayBeMarked = retries > 0 || /\/p\d/.test(row.path)
        const leaves = when.startsWith('!has') ? !mayBeMarked || wentBack(row) : isEndless
        const route = leaves ? ['there', 'back', 'there'] : ['there']
        const ending = inTurn(upTo(route.length), (n) => lane(step.states[route[n]].steps, 'p', n))
        return { ending: ending === 'completed' && isEndless ? 'failed' : ending, result: { state: 'there' } }
      }
    }
  }

  function wentBack({ path, status }: StepRow) {
    return rows.has(`${path}/p1.0`) && (retries === 0 || status !== 'completed')
  }

  function checkItemResults(row: StepRow) {
    if (row.status !== 'completed') return
    const results = row.result?.results ?? []
    const isInOrder = results.every((result, n) => !result?.item || result.item === payload.items[n])
    if (results.length !== payload.items.length || !isInOrder)
      fault(row, `gave ${JSON.stringify(row.result)}`)
  }

  const main = list(definition.steps, '.')
  // A retried run can be canceled while it waits for a place, and then has nothing to clean up.
  const mayNotHaveStarted =
    !record.isStarted || (retries > 0 && definition.concurrency && record.status === 'canceled')
  const last = definition.finally ? list(definition.finally, `f${retries}.`) : 'completed'
  if (last === 'cut' && !mayNotHaveStarted) object('ending', 'its finally steps did not all run')
  const due = main === 'completed' ? last : main
  if (!isExcused(record) && record.status !== due)
    object('ending', `it is ${record.status}, but by its steps it is ${due}`)
  for (const path of unexplained) {
    const row = rows.get(path)
    if (retries === 0 && !(isCleanUp(path) && row.name.endsWith(':compensate')))
      fault(row, 'should not have been reached')
  }
}

function inTurn(passes: number[], run: (pass: number) => Ending): Ending {
  for (const pass of passes) {
    const ending = run(pass)
    if (ending !== 'completed') return ending
  }
  return 'completed'
}

function joined(
  join: string,
  branches: Ending[],
  { status, result }: StepRow,
): { ending: Ending; result?: unknown } {
  if (join === 'all') return { ending: allOf(branches) }
  if (join === 'settled')
    return { ending: branches.includes('cut') ? 'cut' : 'completed', result: { statuses: branches } }
  if (status === 'completed') return { ending: branches[result?.winner] ?? 'cut' }
  const isLost =
    join === 'race' ? branches.includes('failed') : branches.every((ending) => ending === 'failed')
  return { ending: isLost ? 'failed' : 'cut' }
}
