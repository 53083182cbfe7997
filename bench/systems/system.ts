import type { Site } from '../bench.js'

export interface SystemOptions {
  concurrency: number
  /** The size of each run's payload, and of each step's result. With 0 there is neither. */
  bytes: number
  /** The steps of a run. */
  steps: number
  /** Millrace runs a function in place of a stored workflow. */
  asFunction?: boolean
  stepsPerJob?: number
  withoutRedis?: boolean
  /** Millrace spreads numbered runs over this many tenants. The peers have no tenants. */
  tenants?: number
  /** This process only submits runs, and a worker in another runs them. Millrace and `dbosService` can do so. */
  emitOnly?: boolean
}

/** An engine that is running, and ready for runs. */
export interface System {
  /** Resolves once the run is accepted, as durably as the system accepts one. Its steps report `run`. */
  submit(run?: number): Promise<unknown>
  /** Runs that have completed, by the system's own records. */
  completed(): Promise<number>
}

/** A step's work. If it returns a promise, the step lasts until that resolves. */
export type OnStep = (run?: number) => void | Promise<void>

export type OpenSystem = (site: Site, options: SystemOptions, onStep: OnStep) => Promise<System>

/** Random, so that compression does not make it small. */
export function dataOf({ bytes }: SystemOptions): { text: string } | undefined {
  return bytes === 0
    ? undefined
    : { text: Array.from({ length: bytes }, () => Math.floor(Math.random() * 36).toString(36)).join('') }
}

export type Input = { text?: string; run?: number }

export function inputOf(data: Input | undefined, run: number | undefined): Input | undefined {
  return run === undefined ? data : { text: data?.text, run }
}
