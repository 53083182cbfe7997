import pg from 'pg'
import { onTestFinished } from 'vitest'
import type { Sandbox } from './sandbox.js'

/** An engine that awaits `meanwhile` once, after a claim and before it reads the step's ancestors. */
export async function engineBetweenReads(box: Sandbox, meanwhile: () => Promise<unknown>, config = {}) {
  let hasPaused = false
  const db = new pg.Pool({ connectionString: box.options.db }).on('connect', (client) => {
    const query = client.query.bind(client)
    client.query = (statement, ...rest) => {
      if (hasPaused || !statement.text?.startsWith('select v.n, s.run_id')) return query(statement, ...rest)
      hasPaused = true
      return meanwhile().then(() => query(statement, ...rest))
    }
  })
  const engine = await box.engine({ db, ...config })
  onTestFinished(() => engine.stop().then(() => db.end()))
  return engine
}
