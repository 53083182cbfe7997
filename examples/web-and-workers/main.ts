// Starts a web process and two workers, asks for three exports over HTTP, and shuts all three down.
//   npm run example examples/web-and-workers/main.ts
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { setTimeout as sleep } from 'node:timers/promises'
import { scratchSpace } from '../support/servers.js'

const { options, close } = await scratchSpace()
const env = { ...process.env, DATABASE_URL: options.db, MILLRACE_SCHEMA: options.schema }

async function launch(file: string) {
  const child = fork(new URL(file, import.meta.url), { env })
  const [message] = await once(child, 'message')
  return { child, message }
}

const processes = await Promise.all([launch('web.ts'), launch('worker.ts'), launch('worker.ts')])
const exportsUrl = `http://127.0.0.1:${processes[0].message.port}/exports`

async function requestExport(): Promise<void> {
  const { id } = (await (await fetch(exportsUrl, { method: 'POST' })).json()) as { id: string }
  for (;;) {
    const response = await fetch(`${exportsUrl}/${id}`)
    const { status, report } = (await response.json()) as { status: string; report?: object }
    if (status === 'completed' || status === 'failed')
      return console.log(`Export ${status}: ${JSON.stringify(report)}`)
    await sleep(100)
  }
}
await Promise.all([requestExport(), requestExport(), requestExport()])

for (const { child } of processes) {
  child.kill('SIGTERM')
  const [code] = await once(child, 'exit')
  console.log(`Process ${child.pid} exited with code ${code}`)
}
await close()
