/** Bounds on what is stored. Passing one is `LIMIT_EXCEEDED`. */
export interface Limits {
  /** A signal's payload, as JSON. 1 MiB by default. */
  payloadBytes: number
  /** What a handler returns, as JSON. 1 MiB by default. */
  resultBytes: number
  /** A workflow definition, as JSON. 1 MiB by default. */
  definitionBytes: number
  /** All results in a run's context. 16 MiB by default. */
  contextBytes: number
  /** Nesting of a JSON value. 64 by default. */
  valueDepth: number
  /** Steps in a definition, nested ones included. 1,000 by default. */
  steps: number
  /** Nesting of steps in a definition. 16 by default. */
  stepDepth: number
  /** Step runs in a run. 250,000 by default. */
  stepRuns: number
  /** Runs started one by another. 100 by default. */
  chainDepth: number
  /** Log entries kept for one attempt. 1,000 by default. */
  logsPerAttempt: number
  /** The values in all of a run's streams, as JSON. 16 MiB by default. */
  streamBytes: number
}

export const MIB = 1024 * 1024

export const DEFAULT_LIMITS: Limits = {
  payloadBytes: MIB,
  resultBytes: MIB,
  definitionBytes: MIB,
  contextBytes: 16 * MIB,
  valueDepth: 64,
  steps: 1000,
  stepDepth: 16,
  stepRuns: 250_000,
  chainDepth: 100,
  logsPerAttempt: 1000,
  streamBytes: 16 * MIB,
}

/** Ten years, leap days included. */
export const MAX_DURATION_MS = 3653 * 86_400_000

/** As a workflow's `tenantId`, matches the signals of every tenant. */
export const ALL_TENANTS = '*'
