import { spawn } from 'node:child_process'
import { fileURLToPath } from 'node:url'
import { onTestFinished } from 'vitest'
import { bundled } from './bundles.js'
import { until } from './until.js'

export const projectRoot = fileURLToPath(new URL('../..', import.meta.url))

interface ChildOptions {
  args?: string[]
  env?: Record<string, string | undefined>
  cwd?: string
}

/** Runs a `.js` or `.ts` program in a process that is killed, at the latest, when the test ends. */
export function spawnNode(program: string | URL, { args = [], env, cwd = projectRoot }: ChildOptions = {}) {
  const path = bundled(program instanceof URL ? fileURLToPath(program) : program)
  const loader = path.endsWith('.ts') ? ['--import', 'tsx'] : []
  // These processes end before optimised code has repaid its compiling.
  // Node reads extra certificates as it starts, which doubles that time, and tests stay on loopback.
  const child = spawn(process.execPath, ['--no-opt', ...loader, path, ...args], {
    cwd,
    env: { ...process.env, NODE_EXTRA_CA_CERTS: undefined, ...env },
  })
  let stdout = ''
  let stderr = ''
  let ended = false
  child.stdout.setEncoding('utf8').on('data', (chunk) => {
    stdout += chunk
  })
  child.stderr.setEncoding('utf8').on('data', (chunk) => {
    stderr += chunk
  })
  const exited = new Promise<{ code: number | null; signal: string | null; stdout: string; stderr: string }>(
    (resolve) =>
      child.once('close', (code, signal) => {
        ended = true
        resolve({ code, signal, stdout, stderr })
      }),
  )
  const kill = (signal: NodeJS.Signals = 'SIGKILL') => {
    child.kill(signal)
    return exited
  }
  onTestFinished(async () => {
    await kill()
  })
  return {
    process: child,
    exited,
    /** Sends the signal and waits for the exit. For SIGSTOP and SIGCONT use `process.kill`. */
    kill,
    stdout: () => stdout,
    stderr: () => stderr,
    /** Waits until the program has printed `text`, and fails if it ends first. */
    printed: (text: string) =>
      until(() => {
        if (stdout.includes(text)) return true
        if (ended) throw new Error(`${path} ended without printing "${text}":\n${stdout}${stderr}`)
        return false
      }, 60_000),
  }
}
