// The checker imports nothing from the engine. It knows the tables, and what the manual promises.

export interface StepRow {
  /** Segments of `lane.index`: `.2/b1.0` is the first step of the second branch of the third step. */
  path: string
  seq: number
  name: string
  type: string
  status: string
  attempt: number
  // biome-ignore lint/suspicious/noExplicitAny: any JSON
  result: any
  code?: string
  message?: string
  /** The run that a `workflow` step started. */
  child?: string
  /** A retry has discarded its ending, and has not reached it again. */
  isSetAside?: boolean
  /** Of a function's call: whether it has an outcome for the body, and its place in the order of those. */
  hasOutcome?: boolean
  place?: number
  createdAt?: number
  endedAt?: number
}

export interface Entry {
  type: string
  /** Number, index, name and type. */
  step?: [number, number, string, string]
  detail?: Record<string, unknown>
  at: number
}

/** All that is known of one run. */
export interface RunRecord {
  id: string
  status: string
  code?: string
  isStarted: boolean
  payload: { n: number; bits: boolean[]; items: string[]; program?: { steps: object[]; next?: object } }
  // biome-ignore lint/suspicious/noExplicitAny: as it was generated
  definition: any
  steps: StepRow[]
  entries: Entry[]
  claims: { seq: number; startedAt: number }[]
  /** Somebody had reason to cancel it. */
  mayBeCanceled: boolean
  isRepaired: boolean
  /** A worker of 0.1.0 was in the fleet. */
  isBesideRelease?: boolean
  isReplay?: boolean
  restartedAs?: string
  output?: unknown
  expiresAt?: number
}

export type Objection = (rule: string, message: string) => void

export const isCleanUp = (path: string) => path.startsWith('f') || path.includes('/u')

export const retriesOf = ({ entries }: RunRecord) =>
  entries.filter(({ type }) => type === 'run_retried').length

/** Its ending came from outside, so its steps need not explain it. */
export const isExcused = ({ status, code, mayBeCanceled, definition }: RunRecord) =>
  status === 'canceled' ? mayBeCanceled : code === 'RUN_TIMEOUT' && Boolean(definition.timeoutMs)

export const hasEnded = ({ status }: RunRecord) => ['completed', 'failed', 'canceled'].includes(status)

const indexes = new WeakMap()

/** A workflow's steps by name, at any depth, with those that its actions return. For a function, the calls it may make. */
export function stepsByName(definition) {
  if (indexes.has(definition)) return indexes.get(definition)
  const found = new Map()
  const search = (value) => {
    if (typeof value !== 'object' || value === null) return
    if (value.type && value.name) found.set(value.name, value)
    Object.values(value).forEach(search)
  }
  search(definition)
  indexes.set(definition, found)
  return found
}
