// What all parts of one engine share. A commit must reach three things that lie in higher layers: the worker of this
// process, the notifier and the payload schemas. Each is an interface here, and `engine/engine.ts` wires them up.
import type { StandardSchemaV1 } from '@standard-schema/spec'
import type { Logger } from 'pino'
import type { Limits } from '../base/limits.js'
import type { ThrottledLogger } from '../base/throttled-logger.js'
import type { Database } from '../db/database.js'
import type { Db } from '../db/db.js'
import type { Signal } from '../interpreter/model.js'
import type { LifecycleHook, RunCompleteEvent, StepCompleteEvent } from '../types/handlers.js'
import type { QueueAddress } from '../types/queue-address.js'
import type { Endings } from './endings.js'
import type { Reader } from './reader.js'
import type { Placer } from './tasks.js'
import type { Commit } from './write.js'

/** What the rest of a process needs of its worker. `worker/worker.ts` implements it. */
export interface LocalWorker {
  /** Whether other workers are up, which would want to hear of new work. */
  readonly hasPeers: boolean
  /** Its own pool, on which statements are prepared. */
  readonly db: Db
  /** Makes a function that decides where each new task of one commit statement goes. */
  placer(): Placer
  committed(commits: Commit[]): void
  /** Sends a heartbeat now, to find out what is due. */
  pollNow(): void
}

/** Tells the workers of other processes that there is work. `dispatch/notifier.ts` implements it. */
export interface WorkerNotifier {
  send(db: Db, queues: string[], isDue: boolean): void
  close(): Promise<void>
}

/** Checks payloads against the schemas of their triggers. `signals/payload-schemas.ts` implements it. */
export interface PayloadChecker {
  checkEmit(
    signal: Pick<Signal, 'tenantId' | 'type'>,
    input: unknown,
    root: PropertyKey[],
    strict: boolean,
  ): Promise<void> | undefined
  /** Remembers or forgets the schema of a job that this process has deployed. */
  setOfWorkflow(definitionId: string, schema: StandardSchemaV1 | undefined): void
  ofWorkflow(definitionId: string): StandardSchemaV1 | undefined
  checkChild(signal: Signal, parentRunId: string): void
}

interface Hooks {
  onStepComplete?: LifecycleHook<StepCompleteEvent>
  onRunComplete?: LifecycleHook<RunCompleteEvent>
}

export interface Runtime {
  /** Tells this engine's notifications from others'. */
  readonly id: string
  readonly database: Database
  readonly reader: Reader
  readonly address: QueueAddress
  readonly limits: Limits
  /** Whether a probable mistake in a caller's input is refused. Otherwise it is logged as a warning. */
  readonly strict: boolean
  readonly hooks: Hooks
  readonly logger: Logger
  readonly throttledLogger: ThrottledLogger
  readonly payloadSchemas: PayloadChecker
  readonly notifier: WorkerNotifier
  readonly endings: Endings
  /** Set between `start()` and `stop()`. */
  worker?: LocalWorker
}
