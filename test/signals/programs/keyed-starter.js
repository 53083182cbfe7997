// A worker whose job never ends. It replaces that job's run again and again, until it is killed.
import { createEngine, defineJob } from 'millrace'

const engine = createEngine(JSON.parse(process.env.ENGINE_OPTIONS))
const sync = defineJob('sync', () => new Promise(() => {}))
await engine.deploy(sync)
await engine.start()
for (let n = 0; n < 1000; n++)
  await engine.startRun(sync, { tenantId: 'acme' }, { uniqueKey: 'k', onDuplicate: 'replace' })
