// Serves a page on which a customer builds an automation from the catalog, tests it and publishes it.
//   npm run example examples/customer-automations/main.ts
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { createEngine } from 'millrace'
import { scratchSpace } from '../support/servers.js'
import { register, routes } from './app.js'

const { options, close } = await scratchSpace()
const engine = createEngine(options)
register(engine, console.log)
await engine.migrate()
await engine.start()

const server = createServer(routes(engine, 'acme')).listen(0, '127.0.0.1')
await once(server, 'listening')
console.log(
  `Open http://127.0.0.1:${(server.address() as AddressInfo).port}/ and press Ctrl-C when you are done.`,
)

await once(process, 'SIGINT')
server.close()
await engine.stop()
await close()
