import type { RunTimelineEntry } from 'millrace'

/** One line for each entry: the time since the run began, the event, its step and its detail. */
export function formatTimeline(entries: RunTimelineEntry[]): string {
  const began = entries[0]?.timestamp.getTime() ?? 0
  const width = Math.max(0, ...entries.map((entry) => entry.stepName?.length ?? 0))
  return entries
    .map((entry) => {
      const elapsed = `+${((entry.timestamp.getTime() - began) / 1000).toFixed(2)}s`
      const columns = [elapsed.padStart(8), entry.type.padEnd(14), (entry.stepName ?? '').padEnd(width)]
      // Messages may quote outside input, which must not steer the terminal.
      return [...columns, describe(entry)]
        .join('  ')
        .replace(/\p{Cc}/gu, ' ')
        .trimEnd()
    })
    .join('\n')
}

function describe({ type, detail = {} }: RunTimelineEntry): string {
  switch (type) {
    case 'log':
      return `${detail.message}${detail.data === undefined ? '' : ` ${JSON.stringify(detail.data)}`}`
    case 'step_retrying':
      return `attempt ${detail.attempt} failed: ${detail.error}`
    case 'step_failed':
      return String(detail.error)
    case 'run_canceled':
      return String(detail.reason ?? '')
    default:
      return ''
  }
}
