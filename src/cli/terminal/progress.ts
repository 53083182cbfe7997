import { statusLine, tell } from './output.js'

const BAR_WIDTH = 24
const REDRAW_MS = 100
/** A log file gets a plain line now and then in place of a bar. */
const LOG_EVERY_MS = 10_000

/** `fraction` is left out when the amount of work is not known. */
export type Advance = (text: string, fraction?: number) => void

/** Shows on stderr how far `work` has come, until it ends. */
export async function withProgress<Result>(work: (advance: Advance) => Promise<Result>): Promise<Result> {
  const { stderr } = process
  const isLive = stderr.isTTY && process.env.TERM !== 'dumb'
  let shownAt = performance.now()
  try {
    return await work((text, fraction) => {
      if (performance.now() - shownAt < (isLive ? REDRAW_MS : LOG_EVERY_MS)) return
      shownAt = performance.now()
      if (fraction === undefined) return isLive ? statusLine(text) : tell(text)
      const share = Math.min(fraction, 1)
      const line = `${Math.floor(share * 100)}%  ${text}`
      if (!isLive) return tell(line)
      const bar = '█'.repeat(Math.round(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '░')
      // A line that wraps could not be erased.
      statusLine(`${bar} ${line}`.slice(0, (stderr.columns || 80) - 1))
    })
  } finally {
    statusLine()
  }
}
