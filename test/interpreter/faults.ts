import { CleanUpOrder } from '../chaos/check/clean-up-order.js'
import { checkRun } from '../chaos/check/run.js'
import type { Simulation } from './simulation.js'

/** The chaos checker's objections to each run, and whatever a run has left behind. */
export function faultsOf(
  { archive, definitions, payload, isRepaired, mayBeCanceled }: Simulation,
  prepare = (record) => record,
) {
  const faults: string[] = []
  const cleanUpOrder = new CleanUpOrder()
  for (const {
    run,
    version,
    steps,
    entries,
    claims,
    tasks,
    messages,
    subscriptions,
  } of archive.runs.values()) {
    const record = prepare({
      ...{ id: run.id, status: run.status, code: run.error?.code, isStarted: run.startedAt !== null },
      ...{ payload, entries, claims, isRepaired, mayBeCanceled: mayBeCanceled || run.parentRunId !== null },
      definition: definitions.get(version.key),
      steps: [...steps.values()].map((step) => ({
        ...step,
        result: step.result?.shared,
        code: step.error?.code,
        child: step.state.child?.runId,
      })),
    })
    checkRun(
      record,
      (id) => archive.runs.get(id)?.run.status,
      (rule, message) => faults.push(`${version.key}: ${rule}: ${message}`),
    )
    cleanUpOrder.noteRun(record)
    for (const left of [tasks, messages, subscriptions])
      if (left.size > 0) faults.push(`${version.key} has left ${[...left.keys()]}`)
  }
  cleanUpOrder.check((rule, message) => faults.push(`${rule}: ${message}`))
  return faults
}
