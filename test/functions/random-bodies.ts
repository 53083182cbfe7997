// Random bodies for functions, each a tree of plain data and a small interpreter of it.
//
// A body is free to race, yet every execution of one must have the same result. So each sleep has a duration of its
// own, and beside other branches nothing fails, ends a race or reaches a shared name at an instant that another does.
import { createHash } from 'node:crypto'
import { StepError } from 'millrace'
import type { Dice } from '../chaos/dice.js'

const LEAVES = {
  run: 6,
  undoable: 4,
  flaky: 2,
  own: 2,
  sleep: 2,
  signal: 1,
  action: 1,
  child: 1,
  log: 1,
  fail: 1,
}
const NESTS = { loop: 3, all: 4, race: 2, stepRace: 2, attempt: 3 }
/** Few, so that branches and iterations share them. */
const NAMES = ['a', 'b', 'c']

export function randomProgram(dice: Dice) {
  const node = (depth) => {
    const kind = dice.weighted(depth > 0 ? { ...LEAVES, ...NESTS } : LEAVES)
    const list = () => dice.some(1, 3, () => node(depth - 1))
    if (kind === 'loop') return { kind, times: dice.between(2, 3), body: list().slice(0, 2) }
    if (kind === 'all' || kind === 'race') return { kind, branches: dice.some(2, 3, list) }
    if (kind === 'attempt') return { kind, body: [...list(), { kind: 'fail' }], rescue: [node(0)] }
    return { kind, name: dice.pick(NAMES) }
  }
  return [...dice.some(2, 4, () => node(2)), ...(dice.chance(0.3) ? [{ kind: 'fail' }] : [])]
}

/** Up to an hour, and in practice different for each place in a program. */
function durationAt(label) {
  return 1000 + (createHash('md5').update(label).digest().readUInt32BE() % 3_600_000)
}

/** `note(kind, label, key)` is told of each effect. A label names one place in one iteration of one branch. */
export function bodyOf(program, note) {
  return async ({ step, log, runId }) => {
    const heard = []
    const pause = (label) => step.sleep('pause', durationAt(label))
    const effect = (label) => (ctx) => {
      note(runId, 'effect', label, ctx.idempotencyKey)
      return label
    }
    const KINDS = {
      run: ({ name }, label) => step.run(name, effect(label)),
      own: ({ name }, label) => step.run(name, effect(label), { transactional: true }),
      undoable: ({ name }, label) =>
        step.run(name, effect(label), {
          compensate: (result, ctx) => note(runId, 'undo', `${label}=${result}`, ctx.idempotencyKey),
        }),
      flaky: ({ name }, label) =>
        step.run(
          name,
          (ctx) => {
            if (ctx.attempt === 1) throw new Error('Not yet.')
            return effect(label)(ctx)
          },
          { retryPolicy: { maxAttempts: 2, backoffMs: durationAt(label), jitter: 0 } },
        ),
      sleep: (_, label) => pause(label).then(() => label),
      action: (_, label) => step.action('act', { handler: 'note', input: { label, runId } }),
      child: (_, label) => step.call('child', 'child', { label, runId }),
      async signal(_, label) {
        const resourceId = `${runId}${label}`
        await step.emit('tell', { source: 'test', type: 'told', resourceId, payload: { label } })
        return (await step.wait('hear', { signal: 'told', resourceId })).payload.label
      },
      log(_, label) {
        log(label)
        return label
      },
      async fail(_, label) {
        await pause(label)
        return step.run('fail', () => Promise.reject(new Error(label)))
      },
      async loop({ times, body }, label) {
        const results = []
        for (let n = 0; n < times; n++) results.push(await sequence(body, `${label}#${n}`))
        return results
      },
      all: ({ branches }, label) => Promise.all(branches.map((each, n) => sequence(each, `${label}|${n}`))),
      race: ({ branches }, label) =>
        Promise.race(
          branches.map(async (each, n) => {
            await pause(`${label}|${n}`)
            return sequence(each, `${label}|${n}`)
          }),
        ),
      async stepRace(_, label) {
        const timeoutMs = durationAt(`${label}|wait`)
        const first = await step.race([
          pause(label),
          step.wait('nobody', { timeoutMs, onTimeout: 'continue' }),
        ])
        return first?.timedOut ? `${label} wait` : `${label} sleep`
      },
      async attempt({ body, rescue }, label) {
        try {
          return await sequence(body, `${label}?`)
        } catch (error) {
          if (!(error instanceof StepError)) throw error
          return [error.code, error.message, await sequence(rescue, `${label}!`)]
        } finally {
          log(`${label} finally`)
        }
      },
    }
    async function sequence(nodes, at) {
      const results = []
      for (const [n, node] of nodes.entries()) {
        const label = `${at}.${n}`
        results.push(await KINDS[node.kind](node, label))
        heard.push(label)
      }
      return results
    }

    const results = await sequence(program, '')
    // The order in which branches went on is up to chance, but every execution of one run must see the same.
    await pause('end')
    const recorded = await step.run('order', () => heard)
    await pause('replay')
    return { results, isInOrder: recorded.every((label, n) => heard[n] === label) }
  }
}
