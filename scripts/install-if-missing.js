// Lets `npm start` and `npm test` work on a fresh clone. It may import nothing but Node itself.
import { spawnSync } from 'node:child_process'
import { existsSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'

const root = fileURLToPath(new URL('..', import.meta.url))
const { dependencies, devDependencies } = JSON.parse(readFileSync(join(root, 'package.json'), 'utf8'))
const needed = Object.keys({ ...dependencies, ...devDependencies })

if (needed.some((name) => !existsSync(join(root, 'node_modules', name, 'package.json')))) {
  console.log('Installing dependencies…')
  // No dependency needs its install script, and the caller builds next.
  const command = 'npm ci --include=dev --ignore-scripts --no-audit --no-fund --loglevel=error'
  const { status } = spawnSync(command, { cwd: root, stdio: 'inherit', shell: true })
  process.exit(status ?? 1)
}
