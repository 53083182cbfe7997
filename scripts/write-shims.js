// Gives each entry point a CommonJS door to the one copy of the code. Node can `require` an ES module
// itself, but TypeScript under `module: node16` refuses to unless it finds CommonJS types.
//
// Jest has a loader of its own, which by default cannot load ES modules. For such a loader only, the doors lead to a
// second copy, in one CommonJS file. That file holds all entry points, so that they share their classes.
import { readFileSync, writeFileSync } from 'node:fs'
import { dirname, posix } from 'node:path'
import { fileURLToPath } from 'node:url'
import { build } from 'esbuild'
import { entryPoints } from './entry-points.js'

const root = fileURLToPath(new URL('..', import.meta.url))
const COPY = './dist/commonjs.cjs'
/** These have no CommonJS build, so the copy includes them. */
const ES_MODULES_ONLY = ['@marcbachmann/cel-js']

const write = (path, text) => writeFileSync(new URL(`../${path}`, import.meta.url), text)

for (const { specifier, shim } of entryPoints) {
  const copy = `./${posix.relative(dirname(shim), COPY)}`
  write(
    shim,
    `try {
  module.exports = require('./index.js')
} catch (error) {
  if (error.name !== 'SyntaxError' && error.code !== 'ERR_REQUIRE_ESM') throw error
  // This loader cannot load ES modules. The call is indirect so that bundlers leave the copy out.
  module.exports = Reflect.get(module, 'require').call(module, '${copy}')['${specifier}']()
}
`,
  )
  write(shim.replace(/cjs$/, 'd.cts'), "// @ts-ignore\nexport * from './index.js'\n")
}

const { dependencies, peerDependencies } = JSON.parse(readFileSync(`${root}package.json`, 'utf8'))
const loaders = entryPoints.map(
  ({ specifier, module }) => `exports['${specifier}'] = () => require('${module}')`,
)
const licences = ES_MODULES_ONLY.map((name) =>
  `${name}\n${readFileSync(`${root}node_modules/${name}/LICENSE`, 'utf8')}`.replace(/^/gm, '// '),
)
await build({
  absWorkingDir: root,
  stdin: { contents: loaders.join('\n'), resolveDir: root },
  outfile: COPY,
  bundle: true,
  format: 'cjs',
  platform: 'node',
  external: Object.keys({ ...dependencies, ...peerDependencies }).filter(
    (name) => !ES_MODULES_ONLY.includes(name),
  ),
  supported: { 'dynamic-import': false },
  keepNames: true,
  define: { 'import.meta.url': '__filename' },
  banner: { js: ["'use strict'", ...licences].join('\n') },
  logLevel: 'error',
})
