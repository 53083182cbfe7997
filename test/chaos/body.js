// The body of every function in a chaos run. It follows a program, which is plain data in the run's payload (see
// `programs.ts`). A worker gives it real steps, and the checker gives it the outcomes that were recorded.
import { createHash } from 'node:crypto'

const digest = (heard) => createHash('md5').update(heard.join()).digest('hex').slice(0, 8)

/** What tells one outcome of a call from another, and stays the same when the call runs afresh. */
const gist = (value) => value?.mark?.label ?? value?.timedOut ?? ''

/**
 * Returns all that it heard, in order. `call(node, mark)` makes one step call. The mark's `label` names the call's
 * place in the program, and its `trail` sums up what the body had heard before it. A handler returns its mark, so a
 * result shows whether the execution that asked for it had taken the same way as any later one.
 */
export async function follow(nodes, { call, race }) {
  const heard = []
  const begin = (node, label) => call(node, { label, trail: digest(heard) })

  async function perform(node, label) {
    switch (node.kind) {
      case 'loop':
        for (let n = 0; n < node.times; n++) await sequence(node.steps, `${label}#${n}`)
        return undefined
      case 'chains':
        return void (await Promise[node.join](
          node.chains.map((steps, n) => sequence(steps, `${label}|${n}`)),
        ))
      case 'race':
        return race(node.calls.map((each, n) => begin(each, `${label}|${n}`)))
      case 'try':
        return sequence(node.steps, `${label}?`).catch((error) => {
          heard.push(`${label} caught ${error.code}`)
          return sequence(node.rescue, `${label}!`)
        })
      case 'throw':
        throw new Error('As planned')
      default:
        return begin(node, label)
    }
  }

  async function sequence(steps, at) {
    for (const [n, node] of steps.entries()) {
      const value = await perform(node, `${at}.${n}`)
      heard.push(`${at}.${n}=${gist(value)}`)
    }
  }

  await sequence(nodes, '')
  return [...heard]
}
