import type { Db } from '../../db/db.js'
import type { Questions } from '../../interpreter/needs.js'
import type { RunState } from '../../interpreter/run-state.js'
import type { RecordCache } from '../record-cache.js'

export interface Asked<Kind extends keyof Questions> {
  runState: RunState
  ask: Questions[Kind]['ask']
}

type Answerer<Kind extends keyof Questions> = (
  db: Db,
  asked: Asked<Kind>[],
  recordCache: RecordCache,
  loadRuns: (ids: string[]) => Promise<Map<string, RunState>>,
) => Promise<Questions[Kind]['answer'][]>

/** Every question, or every part of one, as a row that carries the number of its asker. */
export function numbered<Ask, Part>(
  asked: { runState: RunState; ask: Ask }[],
  parts: (ask: Ask) => Part[],
): { n: number; runState: RunState; part: Part }[] {
  return asked.flatMap(({ runState, ask }, n) => parts(ask).map((part) => ({ n, runState, part })))
}

export const ASKER = {
  n: ['int4', ({ n }) => n],
  run_id: ['text', ({ runState }) => runState.run.id],
} satisfies {
  n: ['int4', (row: { n: number }) => number]
  run_id: ['text', (row: { runState: RunState }) => string]
}

export function byAsker<Found extends { n: number }>(askers: number, rows: Found[]): Found[][] {
  const groups = Array.from({ length: askers }, (): Found[] => [])
  for (const row of rows) groups[row.n]?.push(row)
  return groups
}

export type Answerers<Kinds extends keyof Questions = keyof Questions> = { [Kind in Kinds]: Answerer<Kind> }
