import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { createWriteStream, mkdtempSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import type { Readable } from 'node:stream'
import { text } from 'node:stream/consumers'
import { pipeline } from 'node:stream/promises'
import type { Figures, Scenario, Site } from '../bench.js'
import { actions, define, rig, signal } from '../rig.js'

type Layout = 'lines' | 'array'

/** Loaded into the command's process, which is the one whose memory counts. */
const REPORT_PEAK = `data:text/javascript,import { writeSync } from 'node:fs'
;process.on('exit', () => writeSync(3, String(process.resourceUsage().maxRSS)))`

function* content(signals: number, layout: Layout): Iterable<string> {
  if (layout === 'array') yield '['
  for (let n = 0; n < signals; n++) {
    const fields = {
      resourceId: `order_${n}`,
      idempotencyKey: `import-${n}`,
      payload: { total: n % 1000, currency: 'EUR' },
    }
    const json = JSON.stringify(signal('order', `tenant-${n % 100}`, fields))
    yield layout === 'lines' ? `${json}\n` : `${n > 0 ? ',' : ''}${json}`
  }
  if (layout === 'array') yield ']'
}

export async function importFile(
  site: Site,
  { signals, layout }: { signals: number; layout: Layout },
): Promise<Figures> {
  const { engine, pool } = await rig(site)
  await define(engine, 'order', actions(1))
  const folder = mkdtempSync(join(tmpdir(), 'millrace-bench-'))
  try {
    const file = join(folder, 'signals.json')
    await pipeline(content(signals, layout), createWriteStream(file))
    const main = join(dirname(createRequire(import.meta.url).resolve('millrace')), 'cli/main.js')
    const servers = ['--db', site.db, '--redis', site.redis, '--queue-prefix', site.prefix]
    const began = performance.now()
    const command = spawn(
      process.execPath,
      ['--import', REPORT_PEAK, main, 'emit', '--file', file, ...servers],
      {
        stdio: ['ignore', 'ignore', 'inherit', 'pipe'],
      },
    )
    process.once('exit', () => command.kill())
    const [peakKb, [code]] = await Promise.all([text(command.stdio[3] as Readable), once(command, 'exit')])
    const seconds = (performance.now() - began) / 1000
    const { rows } = await pool.query('select count(*)::int from millrace_workflow_runs')
    if (code !== 0 || rows[0].count !== signals)
      throw new Error(`The command exited with ${code}, and made ${rows[0].count} of ${signals} runs`)
    return { seconds, perSecond: signals / seconds, peakMb: Number(peakKb) / 1024 }
  } finally {
    rmSync(folder, { recursive: true, force: true })
  }
}

export default {
  about: 'millrace emit --file of 1,000,000 signals, each with an idempotency key and a run',
  async run(bench) {
    const signals = bench.size(1_000_000)
    const results = await bench.compare(
      {
        'JSON Lines': ['importFile', { signals, layout: 'lines' }],
        'a JSON array on one line': ['importFile', { signals, layout: 'array' }],
      },
      { seconds: 'seconds', perSecond: 'signals/s', peakMb: 'peak MB' },
      1,
    )
    const peak = Math.max(...Object.values(results).map((series) => series.max('peakMb')))
    bench.target(`peak memory for ${signals.toLocaleString('en')} signals`, peak, '<=', 200, ' MB')
  },
} satisfies Scenario
