// What `millrace dev` and the process that runs its app tell each other.
import type { WorkerFlags } from '../commands/worker.js'
import type { Explanation } from '../failures.js'

export interface AppSettings {
  file: string
  flags: WorkerFlags
  /** The dashboard's, which the app's own server must accept too. */
  token: string
}

export type Order = ({ type: 'start' } & AppSettings) | { type: 'stop'; timeoutMs?: number }

export type Report =
  /** The app has asked for this file, which may not have loaded. */
  | { type: 'imported'; path: string }
  /** Its worker has started, and its engine's API is on this port of loopback. */
  | { type: 'ready'; port: number }
  /** With `isOfApp`, a change to the app may mend it. */
  | ({ type: 'failed'; isOfApp: boolean } & Explanation)

/** An app may send its parent messages of its own, as it would to a process manager, so ours have a key. */
export interface Envelope<Message> {
  millrace?: Message
}
