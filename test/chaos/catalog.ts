import type { Dice } from './dice.js'
import { FEATURES } from './features.js'
import { FUNCTIONS, TENANT_CAPS, TENANTS, WORKFLOW_CONCURRENCY } from './limits.js'
import { padded } from './padding.js'
import { BODY, CALLS } from './programs.js'
import { plainWorkflow, richWorkflow } from './workflows.js'

const PLAIN_TYPES = 30
const CHILDREN = 12

/** Stores random workflows. Returns them by id, and the types of signal that start them. */
export async function installCatalog({ millrace, engine, settings }, dice: Dice) {
  const { runs, rich, featured, costly, features } = settings
  /** Enough that each has a few runs. */
  const typesFor = (share: number) => Math.min(Math.ceil((runs * share) / 3) + 1, 500)
  const definitions = new Map()
  async function store({ awaited = [], ...fields }, more) {
    const input = { tenantId: '*', name: 'Chaos', ...fields, ...more }
    const { id } = await engine.createWorkflow(input)
    definitions.set(id, { ...input, id, awaited })
    return definitions.get(id)
  }

  const children: string[] = []
  for (let n = 0; n < CHILDREN; n++) {
    const made = richWorkflow(dice, { children: children.slice(0, 3), isChild: true, depth: n % 2 })
    children.push((await store(made, { key: `child${n}` })).key)
  }

  async function types(prefix: string, count: number, make: () => object) {
    const made = []
    for (let n = 0; n < count; n++) {
      const type = `${prefix}${n}`
      const workflows = [
        await store(make(), {
          triggerType: type,
          ...(n % (prefix === 'rich' ? 10 : PLAIN_TYPES) === 1 && { concurrency: WORKFLOW_CONCURRENCY }),
        }),
      ]
      if (n % 10 === 2)
        workflows.push(
          await store(plainWorkflow(dice, costly), { triggerType: type, tenantId: dice.weighted(TENANTS) }),
        )
      if (n % 10 === 3)
        workflows.push(
          await store(plainWorkflow(dice, costly), { triggerType: type, filter: 'trigger.payload.bits[0]' }),
        )
      made.push({ type, workflows })
    }
    return made
  }

  /** Each has later versions that do the same. New runs begin in the last. */
  async function upgradable() {
    const make = () => richWorkflow(dice, { children })
    const made = await types('moved', typesFor(featured / 10), make)
    for (const { workflows } of made) {
      const [workflow] = workflows
      for (let n = 0; n < 2; n++)
        workflow.versions = (await engine.updateWorkflow(workflow.id, padded(dice, workflow))).version
    }
    return made
  }

  /** Only their definitions are stored here. The workers have the body. */
  async function functions() {
    const made = []
    for (const [key, options] of Object.entries(FUNCTIONS)) {
      const { id } = await engine.deploy(millrace.defineFunction(key, key, () => {}, options))
      definitions.set(id, {
        ...options,
        id,
        tenantId: '*',
        triggerType: key,
        body: BODY,
        calls: CALLS,
        awaited: [],
      })
      made.push({ type: key, workflows: [definitions.get(id)] })
    }
    return made
  }

  const own = {}
  for (const name of features) {
    const { workflow } = FEATURES[name]
    if (!workflow) continue
    const stored = await store(workflow, { key: name, triggerType: name })
    own[name] = { type: name, workflows: [stored] }
  }

  for (const [tenantId, concurrency] of Object.entries(TENANT_CAPS))
    await engine.setTenantLimits(tenantId, { concurrency })
  await engine.setTenantLimits('acme', { weight: 3 })
  return {
    definitions,
    store,
    children,
    /** By feature, the one workflow that its stories use. */
    own,
    plain: [
      ...(await types('plain', PLAIN_TYPES, () => plainWorkflow(dice, costly))),
      { type: 'unheard', workflows: [] },
    ],
    rich: await types('rich', typesFor(rich), () => richWorkflow(dice, { children })),
    upgradable: features.includes('upgrades') ? await upgradable() : [],
    functions: features.includes('functions') ? await functions() : [],
  }
}
