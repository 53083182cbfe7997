// A run begins its compensations and `finally` only after its children, and theirs, have ended their own.
import { isCleanUp, type RunRecord, retriesOf, stepsByName } from './record.js'

/** Whether the workflow itself has clean-up. Steps that an action may return are in its `config`. */
function declaresCleanUp(definition) {
  const declared = JSON.stringify(definition, (field, value) => (field === 'config' ? undefined : value))
  return definition.finally !== undefined || declared.includes('"compensate"')
}

/** The number of the step from which the run is known to have clean-up. A function learns that from its calls. */
function knowsOfCleanUpFrom({ definition, steps }: RunRecord) {
  if (!definition.calls) return declaresCleanUp(definition) ? 0 : Number.POSITIVE_INFINITY
  const calls = stepsByName(definition)
  return Math.min(...steps.filter(({ name }) => calls.get(name)?.compensate).map(({ seq }) => seq))
}

interface Noted {
  from: number
  to: number
  children: string[]
  /** The children that it started once it knew that it had clean-up. */
  awaited: string[]
  record?: RunRecord
}

export class CleanUpOrder {
  readonly #runs = new Map<string, Noted>()

  /** A run that was retried has several clean-ups, and is left out. */
  noteRun(record: RunRecord) {
    if (retriesOf(record) > 0) return
    const definitions = stepsByName(record.definition)
    // Only the outermost steps count, since the loser of a race inside `finally` may outlive its run.
    const isOutermost = ({ path }) => /^f\d+\.\d+$|\/u\d+\.0$/.test(path)
    const cleanUp = new Set(record.steps.filter(isOutermost).map(({ seq }) => seq))
    const times = record.entries.filter(({ step }) => cleanUp.has(step?.[0])).map(({ at }) => at)
    const callers = record.steps.filter(
      ({ child, path, name }) => child && !isCleanUp(path) && !definitions.get(name).detach,
    )
    const knownFrom = knowsOfCleanUpFrom(record)
    this.#runs.set(record.id, {
      from: Math.min(...times),
      to: Math.max(...times),
      children: callers.map(({ child }) => child),
      awaited: callers.filter(({ seq }) => seq > knownFrom).map(({ child }) => child),
      // Only these are kept for the report, since all would take too much memory.
      record: record.parentId || callers.length > 0 ? record : undefined,
    })
  }

  check(object: (rule: string, message: string, records: RunRecord[]) => void) {
    const withDescendants = (id: string): string[] => [
      id,
      ...(this.#runs.get(id)?.children ?? []).flatMap(withDescendants),
    ]
    for (const [id, { from, awaited }] of this.#runs)
      for (const descendant of awaited.flatMap(withDescendants))
        if (this.#runs.get(descendant)?.to > from)
          object(
            'rollback',
            `${id} began its clean-up before its descendant ${descendant} had ended its own`,
            withDescendants(id).flatMap((each) => this.#runs.get(each)?.record ?? []),
          )
  }
}
