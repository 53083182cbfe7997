const SHOWN_PER_RULE = 5

export function tally(counts: Iterable<[string, number]>) {
  const entries = [...counts].sort()
  const total = entries.reduce((sum, [, count]) => sum + count, 0)
  return total === 0 ? '0' : `${total} (${entries.map(([name, count]) => `${name} ${count}`).join(', ')})`
}

export function countOf(names: string[], counts = new Map<string, number>()) {
  for (const name of names) counts.set(name, (counts.get(name) ?? 0) + 1)
  return counts
}

export function printReport({ settings, counts, ledger, faults, logged, violations, beganAt, checkedAt }) {
  const rules = countOf(violations.map(({ rule }) => rule))
  if (settings.verbose)
    for (const [message, count] of logged) console.log(`logged ${count} times: ${message}`)
  for (const rule of rules.keys()) {
    for (const { message, records = [] } of violations
      .filter((found) => found.rule === rule)
      .slice(0, SHOWN_PER_RULE)) {
      console.log(`VIOLATION ${rule}: ${message}`)
      if (settings.verbose) for (const record of records) console.log(`  ${JSON.stringify(record)}`)
    }
  }
  const obeyed = [...ledger.commands.values()].flat().filter(({ doneAt }) => doneAt)
  const seconds = (since: number) => ((Date.now() - since) / 1000).toFixed(1)
  console.log(`engine: ${settings.backend} backend, ${settings.workers} workers, stepsPerJob ${settings.stepsPerJob}${settings.released ? ', one of 0.1.0' : ''}${settings.without.length > 0 ? `, without ${settings.without}` : ''}
runs: ${tally(counts.runs)}
steps: ${tally(counts.steps)}
featured: ${tally(counts.features)}
streamed: ${tally(counts.streamed)}
erasures: ${tally(counts.erasures)}
erased: ${tally(counts.erased)}
commands: ${tally(countOf(obeyed.map(({ verb }) => verb)))}
limits: ${counts.limits.used} in use, ${counts.limits.reached} reached
faults: ${tally(faults)}
seconds: ${seconds(beganAt)} (checker ${seconds(checkedAt)})
violations: ${tally(rules)}`)
}
