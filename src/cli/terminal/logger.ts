import { type Logger, pino } from 'pino'
import { reworded } from '../failures.js'
import { styled, tell } from './output.js'
import { printableJson } from './text.js'

const ERROR_LEVEL = 50

/** The engine's log on stderr: as sentences, or under `--json` as pino's lines. */
export function terminalLogger({ json }: { json?: boolean }): Logger {
  const write = (line: string): void => {
    const entry = JSON.parse(line) as { level: number; msg?: string } & Record<string, unknown>
    if (json) return void process.stderr.write(`${printableJson(entry)}\n`)
    const { level, msg = '', time, pid, hostname, name, ...fields } = entry
    tell([
      level >= ERROR_LEVEL ? styled('red', 'error: ') : styled('yellow', 'warning: '),
      reworded(msg),
      Object.keys(fields).length > 0 ? styled('dim', ` ${printableJson(fields)}`) : '',
    ])
  }
  return pino({ name: 'millrace', level: 'warn' }, { write })
}
