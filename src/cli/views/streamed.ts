import type { Engine } from '../../engine/api.js'
import { type Inspector, inspectorOf } from '../../engine/inspector.js'
import { stepIdOfWriter } from '../../types/records.js'
import { printableJson, shortened } from '../terminal/text.js'
import { counted } from './words.js'

const STREAMS_SHOWN = 20
const LENGTH_SHOWN = 200
/** More is kept than is shown, so that a password which crosses the end is still recognised and masked. */
const LENGTH_KEPT = 2500

/** How many values each writer has in a stream by now, and how they begin. */
async function writersOf(
  inspector: Inspector,
  runId: string,
  name: string,
): Promise<Map<string, { count: number; text: string }>> {
  const writers = new Map<string, { count: number; text: string }>()
  for await (const { entries, hasMore } of inspector.followStream(runId, { name })) {
    for (const { writer, value, retracted } of entries.map(({ entry }) => entry())) {
      const written = writers.get(writer) ?? { count: 0, text: '' }
      if (retracted) {
        writers.delete(writer)
        continue
      }
      writers.set(writer, written)
      written.count++
      if (written.text.length < LENGTH_KEPT)
        written.text += (typeof value === 'string' ? value : `${printableJson(value)} `).slice(0, LENGTH_KEPT)
    }
    if (!hasMore) break
  }
  return writers
}

/** By a step's id, one line for each stream that it has written to. */
export async function streamedBySteps(engine: Engine, runId: string): Promise<Map<string, string[]>> {
  const inspector = inspectorOf(engine) as Inspector
  const lines = new Map<string, string[]>()
  for (const { name } of (await inspector.listStreams(runId)).slice(0, STREAMS_SHOWN)) {
    for (const [writer, { count, text }] of await writersOf(inspector, runId, name)) {
      const stepId = stepIdOfWriter(writer)
      const line = `stream ${shortened(name, 60)}, ${counted(count, 'value')}: ${shortened(text.trimEnd(), LENGTH_SHOWN)}`
      lines.set(stepId, [...(lines.get(stepId) ?? []), line])
    }
  }
  return lines
}
