import { setTimeout as sleep } from 'node:timers/promises'
import { Redis } from 'ioredis'
import { queryOnce } from '../support/database.js'
import { startPostgresServer } from '../support/postgres-server.js'
import { startRedisServer } from '../support/redis-server.js'

/** These keep the recovery after a crash short. */
const SETTINGS = ['full_page_writes = off', "checkpoint_timeout = '30s'"]

export async function ownPostgres() {
  const server = await startPostgresServer()
  for (const setting of SETTINGS) await queryOnce(server.url, `alter system set ${setting}`)
  await queryOnce(server.url, 'select pg_reload_conf()')
  return server
}

export async function ownRedis() {
  let server = await startRedisServer()
  const { url, port } = server
  async function send(command: string, ...args: string[]) {
    const client = new Redis(url)
    try {
      return await client.call(command, ...args)
    } finally {
      client.disconnect()
    }
  }
  return {
    url,
    send,
    async restart(downMs: number) {
      await server.stop()
      await sleep(downMs)
      server = await startRedisServer({ port })
    },
    stop: () => server.stop(),
  }
}
