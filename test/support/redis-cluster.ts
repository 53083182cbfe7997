import { mkdtemp, rm } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { Redis } from 'ioredis'
import { freePort } from '../../src/embedded/port.js'
import { startRedisServer } from './redis-server.js'
import { until } from './until.js'

const SLOTS = 16_384
const NODES = 3

/** Starts a Redis Cluster of three primaries on loopback. It needs Redis 7. */
export async function startRedisCluster() {
  const folder = await mkdtemp(join(tmpdir(), 'millrace-cluster-'))
  const members = []
  const stop = async () => {
    for (const { client } of members) client.disconnect()
    await Promise.all(members.map(({ server }) => server.stop()))
    await rm(folder, { recursive: true, force: true })
  }
  try {
    for (let n = 0; n < NODES; n++) {
      const busPort = await freePort()
      const args = ['--cluster-enabled', 'yes', '--cluster-port', String(busPort)]
      const server = await startRedisServer({
        args: [...args, '--cluster-config-file', join(folder, `${n}`)],
      })
      const client = new Redis(server.url)
      members.push({ server, client, busPort })
      const edge = (k: number) => Math.floor((SLOTS * k) / NODES)
      await client.call('cluster', 'addslotsrange', edge(n), edge(n + 1) - 1)
      for (const other of members.slice(0, n))
        await client.call('cluster', 'meet', '127.0.0.1', other.server.port, other.busPort)
    }
    for (const { client } of members)
      await until(async () => (await client.cluster('INFO')).includes('cluster_state:ok'))
  } catch (error) {
    await stop()
    throw error
  }
  return {
    nodes: members.map(({ server }) => ({ host: '127.0.0.1', port: server.port })),
    /** A client of each node. */
    clients: members.map(({ client }) => client) as Redis[],
    stop,
  }
}
