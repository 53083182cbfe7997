// Runs the built command as a user does: a process of its own, in a folder outside the checkout.
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { expect, onTestFinished } from 'vitest'
import { projectRoot, sandbox, spawnNode, until } from '../support/index.js'

export const MAIN = join(projectRoot, 'dist/cli/main.js')
export const STACK_FRAME = /^\s+at .*:\d+/m
/** Any control character but a line feed, and the mark that reverses text. */
export const CONTROL = /[^\P{Cc}\n]|\u202e/u
export const HOSTILE = 'a\u001b[2J\u009b31m\u0007\r\n\u202eb'

/** `'runs show', id` is three arguments: only the first text is split at its spaces. */
export function terminal({ main = MAIN, flags = [], env = {}, cwd = scratchFolder() } = {}) {
  const start = (words: string, ...args: string[]) => {
    const child = spawnNode(main, {
      args: [...flags, ...words.split(' ').filter(Boolean), ...args],
      cwd,
      env: {
        DATABASE_URL: undefined,
        REDIS_URL: undefined,
        NO_COLOR: undefined,
        NODE_PATH: undefined,
        ...env,
      },
    })
    child.process.stdin.on('error', () => {})
    const told = (text: string) =>
      until(() => {
        if (child.stderr().includes(text)) return true
        if (child.process.exitCode !== null) throw new Error(`It ended before "${text}":\n${child.stderr()}`)
      }, 150_000)
    return { ...child, told }
  }
  const pipe = (input: string | Buffer, words: string, ...args: string[]) => {
    const child = start(words, ...args)
    child.process.stdin.end(input)
    return child.exited
  }
  const run = (words: string, ...args: string[]) => pipe('', words, ...args)
  const ok = async (words: string, ...args: string[]) => {
    const { code, stdout, stderr } = await run(words, ...args)
    expect(code, stderr).toBe(0)
    return stdout
  }
  return {
    cwd,
    start,
    pipe,
    run,
    /** The stdout of a command that succeeds. */
    ok,
    json: async (words: string, ...args: string[]) => JSON.parse(await ok(words, ...args, '--json')),
    /** The stderr of a command that exits with `code`, and without a stack trace. */
    async fails(code: number, words: string, ...args: string[]) {
      const result = await run(words, ...args)
      expect(result.code, result.stderr).toBe(code)
      expect(result.stderr).not.toMatch(STACK_FRAME)
      return result.stderr
    },
    write(path: string, content: string | Buffer) {
      mkdirSync(dirname(join(cwd, path)), { recursive: true })
      writeFileSync(join(cwd, path), content)
      return path
    },
  }
}

export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'millrace-cli-'))
  onTestFinished(() => rmSync(folder, { recursive: true, force: true, maxRetries: 10 }))
  return folder
}

/** A terminal and a migrated engine on the same tables. */
export async function connected(env = {}) {
  const box = await sandbox()
  const { db, redis, schema } = box.options
  const flags = ['--schema', schema, '--queue-prefix', schema]
  const cli = terminal({ flags, env: { DATABASE_URL: db, REDIS_URL: redis, ...env } })
  return { box, cli, engine: await box.engine() }
}

export const utf16 = (text: string) => Buffer.from(text, 'utf16le')
