// Random edits of a workflow from `chaos/workflows.ts`, of the kinds that a new version brings.
import { allSteps, childLists } from '../../../src/definition/walk.js'
import type { Dice } from '../../chaos/dice.js'

const EDITS = {
  insert: 5,
  remove: 2,
  swap: 2,
  move: 1.5,
  rename: 2,
  wrap: 1,
  retype: 0.5,
  branch: 2,
  tune: 2,
}

/** Every list that is run from its first step to its last. The nodes of a graph are not. */
export function listsIn(definition) {
  const nested = [...allSteps(definition)].flatMap((step) =>
    childLists(step).filter((list) => list !== step.nodes),
  )
  return [definition.steps, ...(definition.finally ? [definition.finally] : []), ...nested]
}

/** The version `number` of a workflow. Each step's `config.version` tells which version a handler was called for. */
export function edited(dice: Dice, earlier, number: number) {
  const definition = structuredClone(earlier)
  const rename = new Map<string, string>()
  let count = 0
  const newName = () => `v${number}n${count++}`
  const action = () => ({ type: 'action', name: newName(), handler: 'work', config: { conduct: 'succeed' } })
  const insert = (list, step) => list.splice(dice.between(0, list.length), 0, step)

  const edit = (kind: string, list, at: number, step) => {
    // A machine's transition looks for its mark by name.
    if (step.name.endsWith('mark') && kind !== 'insert') return
    if (kind === 'insert') insert(list, action())
    if (kind === 'remove' && list.length > 1) list.splice(at, 1)
    if (kind === 'swap') insert(list, ...list.splice(at, 1))
    if (kind === 'move' && list.length > 1) {
      list.splice(at, 1)
      insert(dice.pick(listsIn(definition)), step)
    }
    if (kind === 'rename' && !step.name.startsWith(`v${number}`)) {
      rename.set(step.name, newName())
      step.name = rename.get(step.name)
    }
    if (kind === 'wrap') list[at] = { type: 'parallel', name: newName(), branches: [[step], [action()]] }
    if (kind === 'retype') list[at] = { type: 'delay', name: step.name, delayMs: 5 }
    if (kind === 'branch') {
      const { branches, nodes, cases } = dice.pick(
        [...allSteps(definition)].filter(({ type }) => type !== 'action').concat(step),
      )
      if (branches?.length > 2 && dice.chance(0.5)) branches.splice(dice.between(0, 2), 1)
      else if (branches) insert(branches, [action()])
      if (cases) insert(cases, { when: 'false', steps: [action()] })
      if (!nodes) return
      const added = action()
      if (dice.chance(0.5)) dice.pick(nodes).needs.push(added.name)
      insert(nodes, { ...added, needs: [] })
    }
    if (kind === 'tune')
      for (const each of allSteps({ steps: [step] }))
        if (['parallel', 'foreach', 'graph'].includes(each.type)) each.maxConcurrency = dice.between(1, 3)
  }
  for (let left = dice.between(1, 4); left > 0; left--) {
    const list = dice.pick(listsIn(definition))
    const at = dice.between(0, list.length - 1)
    edit(dice.weighted(EDITS), list, at, list[at])
  }

  const names = new Set(Array.from(allSteps(definition), ({ name }) => name))
  for (const [old, name] of rename) if (!names.has(name)) rename.delete(old)
  for (const step of allSteps(definition)) {
    if (step.handler) step.config.version = number
    if (step.type === 'action') delete step.input
  }
  // An action reads the result of a new step before it, in a list where a new run would always have that result.
  for (const list of listsIn(definition).filter((steps) => steps.every(({ type }) => type !== 'condition'))) {
    const source = list.findIndex(
      ({ name, type, config, when }) =>
        name.startsWith('v') && type === 'action' && config.conduct === 'succeed' && !when,
    )
    const reader = list.slice(source + 1).findLast(({ type }) => type === 'action')
    if (source >= 0 && reader && dice.chance(0.5))
      reader.input = `{{ context.${list[source].name}.calledAt }}`
  }
  return { definition, rename }
}
