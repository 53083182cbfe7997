import { execFileSync } from 'node:child_process'
import { createHash } from 'node:crypto'
import { existsSync, mkdirSync, mkdtempSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs'
import { createRequire } from 'node:module'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const require = createRequire(import.meta.url)
const CACHE = fileURLToPath(new URL('../../../.cache', import.meta.url))

/** The folder of Prisma's generated client, which is made on first use. That needs no network and no native engine. */
export function prismaClientFolder() {
  const schema = readFileSync(new URL('schema.prisma', import.meta.url), 'utf8')
  const { version } = require('@prisma/client/package.json')
  const folder = join(
    CACHE,
    `prisma-${version}-${createHash('sha1').update(schema).digest('hex').slice(0, 8)}`,
  )
  if (existsSync(folder)) return folder
  mkdirSync(CACHE, { recursive: true })
  const draft = mkdtempSync(`${folder}-`)
  try {
    writeFileSync(join(draft, 'schema.prisma'), schema)
    const command = join(require.resolve('prisma/package.json'), '../build/index.js')
    // Generating never runs the schema engine, and any existing file keeps Prisma from downloading it.
    const env = {
      ...process.env,
      CHECKPOINT_DISABLE: '1',
      PRISMA_HIDE_UPDATE_MESSAGE: '1',
      PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
    }
    execFileSync(process.execPath, [command, 'generate', '--no-hints', '--schema', 'schema.prisma'], {
      cwd: draft,
      env,
    })
    renameSync(join(draft, 'client'), folder)
  } catch (error) {
    // Another test file may have been quicker.
    if (!existsSync(folder)) throw error
  } finally {
    rmSync(draft, { recursive: true })
  }
  return folder
}
