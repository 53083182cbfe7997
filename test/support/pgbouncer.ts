import { spawn } from 'node:child_process'
import { chown, mkdtemp, rm, writeFile } from 'node:fs/promises'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { serverAccount } from '../../src/embedded/account.js'
import { freePort } from '../../src/embedded/port.js'
import { findProgram } from './programs.js'

/** Starts PgBouncer in transaction mode in front of one database, with `poolSize` server connections. */
export async function startPgBouncer(databaseUrl: string, { poolSize = 5 } = {}) {
  const { hostname, port: serverPort, username, password, pathname } = new URL(databaseUrl)
  const port = await freePort()
  const login = `user=${decodeURIComponent(username)}${password && ` password=${decodeURIComponent(password)}`}`
  const folder = await mkdtemp(join(tmpdir(), 'millrace-pgbouncer-'))
  const settings = join(folder, 'pgbouncer.ini')
  await writeFile(
    settings,
    `[databases]
pooled = host=${hostname} port=${serverPort || 5432} dbname=${pathname.slice(1)} ${login}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = ${poolSize}
server_round_robin = 1
log_connections = 0
log_disconnections = 0
`,
  )
  // Like PostgreSQL, it refuses to run as root.
  const account = await serverAccount()
  if (account) for (const path of [folder, settings]) await chown(path, account.uid, account.gid)
  const server = spawn(findProgram('pgbouncer') ?? 'pgbouncer', [settings], {
    ...account,
    cwd: folder,
    stdio: ['ignore', 'ignore', 'pipe'],
  })
  const exited = new Promise((resolve) => server.once('close', resolve)).then(() =>
    rm(folder, { recursive: true, force: true }),
  )
  await new Promise<void>((resolve, reject) => {
    let output = ''
    server.stderr.on('data', (chunk) => {
      output += chunk
      if (output.includes('process up')) resolve()
    })
    server.once('error', reject)
    exited.then(() => reject(new Error(`pgbouncer did not start:\n${output}`)))
  })
  return {
    url: `postgres://${username}@127.0.0.1:${port}/pooled`,
    async stop() {
      server.kill('SIGKILL')
      await exited
    },
  }
}
