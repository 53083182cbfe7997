// Short ways to write and run a workflow, so that a test shows only what it is about.
import { MillraceError } from 'millrace'
import { pino } from 'pino'
import { expect } from 'vitest'
import { uniqueName } from './database.js'
import { until } from './until.js'

export const action = (name: string, fields = {}) => ({ type: 'action', name, ...fields })
export const condition = (name: string, fields = {}) => ({ type: 'condition', name, ...fields })
export const delay = (name: string, delayMs: number | string) => ({ type: 'delay', name, delayMs })
export const parallel = (name: string, ...branches: object[][]) => ({ type: 'parallel', name, branches })
export const attempts = (maxAttempts: number, fields = {}) => ({
  retryPolicy: { maxAttempts, backoffMs: 1, ...fields },
})

/** A signal that `workflow()` matches. */
export const signal = (fields = {}) => ({ tenantId: 'acme', source: 'test', type: 'order.placed', ...fields })

export const workflow = (steps = [action('work')], fields = {}) => ({
  tenantId: 'acme',
  name: 'Test',
  triggerType: 'order.placed',
  steps,
  ...fields,
})

export const ok = (data: unknown) => ({ success: true, data })

export function fail(message = 'boom'): never {
  throw new Error(message)
}

/** Registers actions that only add their name to the list that is returned. */
export function record(engine, ...names: string[]) {
  const calls: string[] = []
  for (const name of names) engine.registerAction(name, () => void calls.push(name))
  return calls
}

/** Starts the worker and one run of a new workflow, and returns the run's id. */
export async function begin(engine, steps, signalFields = {}, workflowFields = {}): Promise<string> {
  const key = uniqueName('flow')
  await engine.createWorkflow(workflow(steps, { key, triggerType: key, ...workflowFields }))
  await engine.start()
  return (await engine.startRun(key, { tenantId: 'acme', ...signalFields })).id
}

export const ended = (engine, runId: string) => engine.waitForRun(runId, { timeoutMs: 20_000 })

/** As `begin`, and returns the run once it has ended. */
export async function finish(engine, steps, signalFields = {}, workflowFields = {}) {
  return ended(engine, await begin(engine, steps, signalFields, workflowFields))
}

/** The runs of a signal, once all have ended. */
export async function runsOf(engine, triggerId: string) {
  return Promise.all((await engine.getRunsByTrigger(triggerId)).map((run) => ended(engine, run.id)))
}

/** The ids of the workflows that a new signal starts, sorted. */
export async function matches(engine, fields = {}) {
  const runs = await engine.getRunsByTrigger((await engine.emit(signal(fields))).id)
  return runs.map((run) => run.definitionId).sort()
}

export async function stepsOf(engine, runId: string) {
  return Object.fromEntries((await engine.getRunSteps(runId)).map((step) => [step.name, step]))
}

export async function statuses(engine, runId: string) {
  return Object.fromEntries((await engine.getRunSteps(runId)).map((step) => [step.name, step.status]))
}

export function untilRun(engine, runId: string, status: string) {
  return until(async () => {
    const run = await engine.getRun(runId)
    return run.status === status && run
  })
}

export function untilStep(engine, runId: string, name: string, status: string) {
  return until(async () => {
    const step = (await stepsOf(engine, runId))[name]
    return step?.status === status && step
  })
}

/** Expects a `MillraceError` with that code from a promise or a function, and returns it. */
export async function refused(code: string, call: Promise<unknown> | (() => unknown)) {
  const error = await (async () => (typeof call === 'function' ? call() : call))().then(
    () => expect.fail(`expected a refusal with ${code}`),
    (reason) => reason,
  )
  expect(error).toBeInstanceOf(MillraceError)
  expect(error.code, error.message).toBe(code)
  return error
}

export const pathsOf = (error: MillraceError) => error.issues.map((issue) => issue.path).sort()

/** A logger for the `logger` option, and the lines that it writes. */
export function capturedLog() {
  const lines: string[] = []
  return { lines, logger: pino({ level: 'warn' }, { write: (line) => void lines.push(line) }) }
}
