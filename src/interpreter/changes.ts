// The rows that a transition asks the store to write. `Changes`, in `run-state.ts`, gathers them.
import type { Json } from '../base/json.js'
import type { Instant } from './model.js'
import type { Message } from './stored.js'

/** A step that a worker should run. */
export interface TaskRequest {
  queue: string
  /** `action:<name>` or `condition:<name>`, maybe guarded (see `guardedHandler`). */
  handler: string
  /** The step's worker has crashed under it repeatedly, so the step must run with no other handler beside it. */
  quarantined: boolean
}

const GUARD = 'call.'

/**
 * The id under which a task inside a function asks for its handler. A worker of 0.1.0 may have the handler, but cannot
 * find such a step's definition. It does not know this id, and so leaves the task to a later worker.
 */
export function guardedHandler(id: string): string {
  return GUARD + id
}

export function unguardedHandler(id: string): string {
  return id.startsWith(GUARD) ? id.slice(GUARD.length) : id
}

export interface AddressedMessage {
  runId: string
  key: string
  message: Message
  dueAt: Instant
}

/** A signal's key under each limit that its workflow has. */
export interface LimitKeys {
  concurrency?: string
  throttle?: string
  debounce?: string
}

export interface Subscription {
  type: string
  resourceId?: string
}

export interface CacheWrite {
  result: Json | null
  ttlMs: number
}
