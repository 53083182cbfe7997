// Compiles src/ into an empty dist/, since tsc never removes the output of a source that is gone.
import { spawnSync } from 'node:child_process'
import { chmodSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { tsc } from './tsc.js'

const root = fileURLToPath(new URL('..', import.meta.url))

rmSync(join(root, 'dist'), { recursive: true, force: true })
const { status } = spawnSync(process.execPath, [tsc, ...process.argv.slice(2)], {
  cwd: root,
  stdio: 'inherit',
})
if (status !== 0) process.exit(status ?? 1)
// `npx millrace` in the checkout runs this file through a link that outlasts a build.
chmodSync(join(root, 'dist/cli/main.js'), 0o755)
await import('./build-compiler.js')
await import('./build-dashboard.js')
await import('./write-shims.js')
