// `engine.automations(tenantId)`: the workflows that a tenant writes for itself. An automation is stored and run like
// any workflow. It differs in having its key in `automation_key`, and its versions in `automation_spec`, by which the
// interpreter knows to keep its children, its cache and its ticks apart from the application's.
import { isDeepStrictEqual } from 'node:util'
import { options, parseArgument, whole } from '../base/arguments.js'
import { type Issue, MillraceError, notFound, quote, refusal } from '../base/errors.js'
import { newId } from '../base/ids.js'
import { Json } from '../base/json.js'
import type { Runtime } from '../commit/runtime.js'
import type { Db } from '../db/db.js'
import { refuseOlderWorkers } from '../db/older-workers.js'
import { automationIssues } from '../definition/automation-rules.js'
import type { Unchecked } from '../definition/step-description.js'
import { lookupId } from '../queries/parse.js'
import type { Automation, Automations } from '../types/automations.js'
import type { Middleware } from '../types/handlers.js'
import type { WorkflowSpec } from '../types/workflows.js'
import { catalogOf } from '../workflows/exposed.js'
import type { Registry } from '../workflows/registry.js'
import { definitionView, storeDefinition, Workflows } from '../workflows/workflows.js'
import { type DefinitionRow, findDefinition } from '../workflows/workflows-sql.js'
import { listAutomations, listNames, lockAutomations } from './automations-sql.js'
import {
  type AutomationSettings,
  type Checked,
  checkAutomation,
  reachOf,
  type Surroundings,
} from './check.js'
import { forFirstRelease } from './first-release.js'
import { automationRuns } from './runs.js'
import { testRun } from './test-run.js'

export interface AutomationParts {
  runtime: Runtime
  registry: Registry
  settings: { automations: AutomationSettings; services: unknown; middleware: Middleware[] }
}

/** Each may be as large as `limits.definitionBytes`. */
const AUTOMATIONS_PER_READ = 20
const AUTOMATIONS_PROTOCOL = 2

const NO_KEY: Issue = { path: 'key', message: 'is required. Give the automation a name that stays the same.' }

const publishOptions = options({ expectedVersion: whole(0) }).partial()

function automationView(row: DefinitionRow): Automation {
  return definitionView({ ...row, key: row.automationKey, automationKey: null }) as Automation
}

function specOf({ tenantId, key, isEnabled, ...fields }: Unchecked): WorkflowSpec {
  return Json.of({ config: {}, ...fields } as WorkflowSpec).copy()
}

function refuseIssues(issues: Issue[]): void {
  if (issues.length > 0) throw refusal('INVALID_DEFINITION', 'Invalid automation', issues)
}

function accepted({ workflow, issues }: Checked): Unchecked {
  refuseIssues(issues)
  return workflow as Unchecked
}

function refuseStale(key: string, version: number, expectedVersion = version): void {
  if (version === expectedVersion) return
  const state = version === 0 ? 'does not exist' : `is at version ${version}, not ${expectedVersion}`
  throw new MillraceError(
    'CONFLICT',
    `The automation ${quote(key)} ${state}. Read it again, and repeat the change.`,
  )
}

/** The automations of one tenant. None of the methods uses `this`, so callers may destructure them. */
export function automationsFor(parts: AutomationParts, tenantId: string): Automations {
  const { runtime, registry, settings } = parts
  const { database, limits } = runtime

  async function surroundings(db: Db): Promise<Surroundings> {
    return { ...settings.automations, tenantId, registry, limits, published: await listNames(db, tenantId) }
  }

  async function checkKeyed(definition: unknown): Promise<Checked> {
    const checked = await checkAutomation(definition, await surroundings(await database.open()))
    const { workflow, issues } = checked
    if (workflow && workflow.key === undefined) issues.unshift(NO_KEY)
    return checked
  }

  function find(db: Db, key: unknown, lock = false): Promise<DefinitionRow | undefined> {
    return findDefinition(db, { tenantId, automationKey: lookupId(key, 'key') }, lock)
  }

  async function existing(db: Db, key: unknown, lock = false): Promise<DefinitionRow> {
    const row = await find(db, key, lock)
    if (!row) throw notFound('automation', key, 'Check its key.')
    return row
  }

  async function change<Result>(work: (tx: Db) => Promise<Result>): Promise<Result> {
    return (await database.open()).transaction(async (tx) => {
      await lockAutomations(tx, tenantId)
      return work(tx)
    })
  }

  async function save(tx: Db, workflow: Unchecked, expectedVersion?: number): Promise<Automation> {
    const key = workflow.key as string
    const old = await find(tx, key, true)
    refuseStale(key, old?.version ?? 0, expectedVersion)
    const spec = specOf(workflow)
    const isEnabled = (workflow.isEnabled as boolean | undefined) ?? old?.isEnabled ?? true
    const isSame = isDeepStrictEqual(old?.spec.shared, spec)
    if (old && isSame && isEnabled === old.isEnabled) return automationView(old)
    const published = await listNames(tx, tenantId)
    const { maxWorkflows } = settings.automations
    if (!old && published.length >= maxWorkflows)
      throw new MillraceError(
        'LIMIT_EXCEEDED',
        `There may be at most ${maxWorkflows} automations. Delete one first.`,
      )
    await refuseOlderWorkers(tx, AUTOMATIONS_PROTOCOL, 'An automation')
    const id = old?.id ?? newId('wfd')
    const automation = {
      key,
      firstReleaseSpec: forFirstRelease(spec, [...published, { id, key, isEnabled }]),
    }
    return automationView(
      await storeDefinition(tx, old, { id, tenantId, spec, isEnabled, isSame, automation }),
    )
  }

  async function setEnabled(tx: Db, key: unknown, isEnabled: boolean): Promise<Automation> {
    const old = await existing(tx, key, true)
    if (isEnabled === old.isEnabled) return automationView(old)
    const spec = old.spec.copy() as WorkflowSpec & Unchecked
    if (isEnabled) {
      // The application may have stopped exposing something since this was published.
      refuseIssues(automationIssues(spec, reachOf(await surroundings(tx), key)))
      await refuseOlderWorkers(tx, AUTOMATIONS_PROTOCOL, 'An automation')
    }
    return automationView(
      await storeDefinition(tx, old, { id: old.id, tenantId, spec, isEnabled, isSame: true }),
    )
  }

  return {
    ...automationRuns(runtime, tenantId),
    catalog: () => catalogOf(registry, tenantId),
    async check(definition) {
      const { issues, warnings } = await checkKeyed(definition)
      return { issues, warnings }
    },
    async publish(definition, given) {
      const { expectedVersion } = parseArgument(publishOptions, given ?? {})
      const workflow = accepted(await checkKeyed(definition))
      return change((tx) => save(tx, workflow, expectedVersion))
    },
    async test(definition, given) {
      const workflow = accepted(await checkAutomation(definition, await surroundings(await database.open())))
      return testRun({ registry, limits, tenantId, ...settings }, specOf(workflow), given)
    },
    async list() {
      const db = await database.open()
      const all: Automation[] = []
      for (;;) {
        const rows = await listAutomations(db, tenantId, all.at(-1)?.key ?? '', AUTOMATIONS_PER_READ)
        all.push(...rows.map(automationView))
        if (rows.length < AUTOMATIONS_PER_READ) return all
      }
    },
    async get(key) {
      const row = await find(await database.open(), key)
      return row ? automationView(row) : null
    },
    enable: (key) => change((tx) => setEnabled(tx, key, true)),
    disable: (key) => change((tx) => setEnabled(tx, key, false)),
    async delete(key) {
      const { id } = await existing(await database.open(), key)
      await new Workflows(runtime, tenantId).delete(id)
    },
  }
}
