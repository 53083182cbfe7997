// A run begins its compensations and `finally` only after its children, and theirs, have ended their own.
import { isCleanUp, type RunRecord, retriesOf, stepsByName } from './record.js'

/** Whether the workflow itself has clean-up. Steps that an action may return are in its `config`. */
function declaresCleanUp(definition) {
  const declared = JSON.stringify(definition, (field, value) => (field === 'config' ? undefined : value))
  return definition.finally !== undefined || declared.includes('"compensate"')
}

export class CleanUpOrder {
  readonly #runs = new Map<
    string,
    { from: number; to: number; waits: boolean; children: string[]; record?: RunRecord }
  >()

  /** A run that was retried has several clean-ups, and is left out. */
  noteRun(record: RunRecord) {
    if (retriesOf(record) > 0) return
    const definitions = stepsByName(record.definition)
    // Only the outermost steps count, since the loser of a race inside `finally` may outlive its run.
    const isOutermost = ({ path }) => /^f\d+\.\d+$|\/u\d+\.0$/.test(path)
    const cleanUp = new Set(record.steps.filter(isOutermost).map(({ seq }) => seq))
    const times = record.entries.filter(({ step }) => cleanUp.has(step?.[0])).map(({ at }) => at)
    this.#runs.set(record.id, {
      from: Math.min(...times),
      to: Math.max(...times),
      waits: declaresCleanUp(record.definition),
      // Only these are kept for the report, since all would take too much memory.
      record: record.parentId || record.steps.some(({ child }) => child) ? record : undefined,
      children: record.steps
        .filter(({ child, path, name }) => child && !isCleanUp(path) && !definitions.get(name).detach)
        .map(({ child }) => child),
    })
  }

  check(object: (rule: string, message: string, records: RunRecord[]) => void) {
    const below = (id: string): string[] =>
      (this.#runs.get(id)?.children ?? []).flatMap((child) => [child, ...below(child)])
    for (const [id, { from, waits }] of this.#runs)
      for (const descendant of waits ? below(id) : [])
        if (this.#runs.get(descendant)?.to > from)
          object(
            'rollback',
            `${id} began its clean-up before its descendant ${descendant} had ended its own`,
            [id, ...below(id)].flatMap((each) => this.#runs.get(each)?.record ?? []),
          )
  }
}
