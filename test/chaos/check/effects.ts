// What a run did to the world, and what it did after it was told to stop.
import { isCleanUp, type Objection, type RunRecord, stepsByName } from './record.js'

/** Each success of a transactional action has written once, and nothing else has. Each `ctx.emit` stored one signal. */
export function checkWrites(
  record: RunRecord,
  writes: { step: string; key: string }[],
  echoes: Map<string, number>,
  object: Objection,
) {
  const definitions = stepsByName(record.definition)
  const successes = record.entries
    .filter(({ type, step }) => type === 'step_completed' && definitions.get(step[2])?.handler === 'write')
    .map(({ step }) => step[2])
  const written = writes.map(({ step }) => step)
  if (`${written.sort()}` !== `${successes.sort()}`)
    object('write', `[${successes}] succeeded, but [${written}] wrote`)
  if (new Set(writes.map(({ key }) => key)).size < writes.length)
    object('write', 'one idempotency key wrote twice')
  for (const { name, type, status, result } of record.steps) {
    if (status !== 'completed' || !result?.hasEmitted || type !== 'action') continue
    if (echoes.get(result.key) !== 1)
      object('write', `${name} emitted ${echoes.get(result.key) ?? 0} signals`)
  }
}

/** The spans in which nothing may be claimed: from a cancel's or pause's return to the next command that lifts it. */
export function quietSpans(commands: { verb: string; askedAt: number; doneAt?: number }[]) {
  return commands.flatMap(({ verb, askedAt, doneAt }, n) => {
    if (!doneAt || (verb !== 'cancel' && verb !== 'pause')) return []
    const lift = commands.slice(n).find((later) => later.verb === (verb === 'cancel' ? 'retry' : 'resume'))
    return { verb, askedAt, from: doneAt, to: lift?.askedAt ?? Number.POSITIVE_INFINITY }
  })
}

export function checkQuiet(record: RunRecord, spans: ReturnType<typeof quietSpans>, object: Objection) {
  // A function's `step.run` has no claim of its own.
  const starts = record.definition.calls ? record.entries.filter(({ type }) => type === 'step_started') : []
  const claims = [...record.claims, ...starts.map(({ step, at }) => ({ seq: step[0], startedAt: at }))]
  for (const { verb, from, to } of spans) {
    for (const { seq, startedAt } of claims) {
      const { path } = record.steps.find((step) => step.seq === seq)
      const isAllowed = isCleanUp(path) && (verb === 'cancel' || record.mayBeCanceled)
      if (startedAt > from && startedAt < to && !isAllowed)
        object(verb, `${path} was claimed ${startedAt - from} ms after a ${verb} returned`)
    }
  }
}
