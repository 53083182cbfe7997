// Wires an engine together. It builds the `Runtime` that all parts share, and gives each public method to the part
// that implements it. Nothing here connects to a server: the database is opened on first use, and the worker by
// `start()`.
import { automationsFor } from '../automations/automations.js'
import { oneTenant, parseArgument } from '../base/arguments.js'
import { detachedLogger } from '../base/detached.js'
import { newId } from '../base/ids.js'
import { ThrottledLogger } from '../base/throttled-logger.js'
import { Endings } from '../commit/endings.js'
import { Reader } from '../commit/reader.js'
import type { Runtime } from '../commit/runtime.js'
import { Database } from '../db/database.js'
import { Notifier } from '../dispatch/notifier.js'
import { getTenantLimits, setPaused, setTenantLimits } from '../limits/tenants.js'
import { Watchers } from '../runs/watchers.js'
import { Emitter } from '../signals/emitter.js'
import { PayloadSchemas } from '../signals/payload-schemas.js'
import type { NoServices } from '../types/handlers.js'
import { Lifecycle } from '../worker/lifecycle.js'
import { Deployer } from '../workflows/deploy.js'
import { Registry } from '../workflows/registry.js'
import type { Engine } from './api.js'
import { type EngineConfig, parseConfig, type Settings } from './config.js'
import { inspect } from './inspect.js'
import { INSPECTOR } from './inspector.js'
import { methodsFor } from './methods.js'

/**
 * PostgreSQL ends a transaction that stays idle for the lease plus this margin, which frees a frozen process's locks.
 */
const IDLE_TRANSACTION_MARGIN_MS = 1000

/** A test engine's only worker must not be taken for dead, however far the clock jumps. */
const ENDLESS_LEASE_MS = 20 * 365 * 86_400_000

/** What sets a test engine apart. */
export interface TestOptions {
  /** Takes the place of the database's clock. */
  now(): number
  /** Its data will be thrown away, so its worker's commits do not wait for the disk. */
  isDisposable?: boolean
}

function runtimeFor(settings: Settings, registry: Registry, testOptions?: TestOptions): Runtime {
  const {
    db,
    tablePrefix: prefix,
    schema,
    redis,
    queuePrefix,
    limits,
    leaseMs,
    onStepComplete,
    onRunComplete,
  } = settings
  const logger = detachedLogger(settings.logger)
  const id = newId('wrk')
  const database = new Database({
    db,
    prefix,
    schema,
    idleTransactionMs: leaseMs + IDLE_TRANSACTION_MARGIN_MS,
    now: testOptions?.now,
    isDisposable: testOptions?.isDisposable,
  })
  const address = { redis, prefix: queuePrefix }
  return {
    id,
    database,
    limits,
    strict: settings.strict,
    logger,
    reader: new Reader(limits),
    address,
    hooks: { onStepComplete, onRunComplete },
    throttledLogger: new ThrottledLogger(logger),
    payloadSchemas: new PayloadSchemas(registry.triggers, logger),
    notifier: new Notifier(id, address),
    endings: new Endings(database),
  }
}

/** @internal Makes an engine, and also returns its runtime and registry, which the command line and the test kit need. */
export function assemble<Services>(
  config: EngineConfig<Services>,
  testOptions?: TestOptions,
): { engine: Engine<Services>; runtime: Runtime; registry: Registry } {
  const settings = parseConfig(config)
  const registry = new Registry()
  const runtime = runtimeFor(settings, registry, testOptions)
  const lifecycle = new Lifecycle(
    runtime,
    testOptions ? { ...settings, leaseMs: ENDLESS_LEASE_MS } : settings,
    registry,
  )
  const deployer = new Deployer(runtime, registry)
  const watchers = new Watchers(runtime.database, runtime.endings)
  const parts = {
    runtime,
    watchers,
    emitter: new Emitter(runtime, () => runtime.worker?.db ?? runtime.database.open()),
  }
  const engine: Engine<Services> = {
    ...methodsFor(parts),
    migrate: () => lifecycle.migrate(),
    start: (options) => lifecycle.start(options),
    stop: (options) => lifecycle.stop(options),
    registerTrigger: (type, registration, options) => registry.addTrigger(type, registration, options),
    registerAction: (name: string, handler: unknown, options?: unknown) =>
      registry.register('action', name, handler, options),
    registerCondition: (name, handler, options) => registry.register('condition', name, handler, options),
    deploy: (workflow, options) => deployer.deploy(workflow, options),
    register: (workflow, options) => deployer.register(workflow, options),
    forTenant: (tenantId) => methodsFor(parts, parseArgument(oneTenant, tenantId, ['tenantId'])),
    automations: (tenantId) =>
      automationsFor({ runtime, registry, settings }, parseArgument(oneTenant, tenantId, ['tenantId'])),
    setTenantLimits: (tenantId, limits) => setTenantLimits(runtime, tenantId, limits),
    getTenantLimits: (tenantId) => getTenantLimits(runtime, tenantId),
    pauseTenant: (tenantId) => setPaused(runtime, 'tenant', tenantId, true),
    resumeTenant: (tenantId) => setPaused(runtime, 'tenant', tenantId, false),
    pauseQueue: (name) => setPaused(runtime, 'queue', name, true),
    resumeQueue: (name) => setPaused(runtime, 'queue', name, false),
  }
  return {
    engine: Object.assign(engine, { [INSPECTOR]: inspect(runtime, lifecycle, watchers) }),
    runtime,
    registry,
  }
}

/** Makes an engine. It connects to nothing until it is first used. */
export function createEngine<Services = NoServices>(config: EngineConfig<Services>): Engine<Services> {
  return assemble(config).engine
}
