// Engines whose statements a test can hold up, so that something happens at an exact point of a race.
import pg from 'pg'
import { onTestFinished } from 'vitest'
import type { Sandbox } from './sandbox.js'

/** An engine that leaves the first statement whose text `matches` to `around`, which must call `send`. */
export async function interceptedEngine(
  box: Sandbox,
  matches: (text: string) => boolean,
  around: (send: () => Promise<unknown>) => Promise<unknown>,
  config = {},
) {
  let hasMatched = false
  const db = new pg.Pool({ connectionString: box.options.db }).on('connect', (client) => {
    const query = client.query.bind(client)
    client.query = (statement, ...rest) => {
      if (hasMatched || !matches(statement.text ?? '')) return query(statement, ...rest)
      hasMatched = true
      return around(() => query(statement, ...rest))
    }
  })
  const engine = await box.engine({ db, ...config })
  onTestFinished(() => engine.stop().then(() => db.end()))
  return engine
}

/** An engine that awaits `meanwhile` once, after a claim and before it reads the step's ancestors. */
export function engineBetweenReads(box: Sandbox, meanwhile: () => Promise<unknown>, config = {}) {
  const readsAncestors = (text: string) => text.startsWith('select v.n, s.run_id')
  return interceptedEngine(box, readsAncestors, (send) => meanwhile().then(send), config)
}
