// Loads an app in two steps. TypeScript compiles each source file by the user's tsconfig.json. jiti then links
// and runs the modules, which lets ES modules and CommonJS import each other freely.

import { createJiti, type TransformOptions } from 'jiti'
import { digest } from '../../base/ids.js'
import { babelPlugin } from './babel-plugin.js'
import { type Compiled, compileAlone, needsTypes, Programs } from './compile.js'
import { ts } from './compiler.js'
import { sourceImports } from './imports.js'
import { LIVE_BINDINGS, withLiveBindings } from './live-bindings.js'
import { optionsFinder } from './tsconfig.js'

const NEEDS_COMPILING = /(?<!\.d)\.([cm]?tsx?|jsx)$/
const EXTENSIONS = ['.js', '.mjs', '.cjs', '.ts', '.tsx', '.mts', '.cts', '.mtsx', '.ctsx', '.jsx']

/** Part of each key in jiti's cache. Raise it when the same source and options would give other code. */
const CACHE_VERSION = 1

/**
 * Returns the default export of the file at `entry`. Wherever the app imports a name in `virtualModules`, it gets that
 * value. `onCompile` hears of each file that is not left to Node.
 */
export async function importApp(
  entry: string,
  virtualModules: Record<string, unknown>,
  onCompile?: (path: string) => void,
): Promise<unknown> {
  const optionsFor = optionsFinder(entry)
  const programs = new Programs(entry)
  const plain = createJiti(entry)
  const uncached = createJiti(entry, { fsCache: false })

  function transform(request: TransformOptions): string {
    const { filename: file = '', source } = request
    if (file) onCompile?.(file)
    if (!NEEDS_COMPILING.test(file)) return plain.transform(request)
    const options = optionsFor(file)
    const imports = sourceImports(file, source, options)
    const toCommonJs = ({ code, sourceMap }: Compiled): string =>
      uncached.transform({
        ...request,
        source: code,
        ts: false,
        babel: { comments: false, plugins: [babelPlugin(sourceMap, imports)] },
      })
    if (needsTypes(file, source, options)) return toCommonJs(programs.compile(file, options))

    // jiti's cache knows a file by its source alone, so it is given a digest of all that the output depends on.
    const key = digest(source, JSON.stringify([CACHE_VERSION, ts.version, options, [...imports]]))
    const cache = createJiti(entry, {
      transform: () => ({ code: toCommonJs(compileAlone(file, source, options)) }),
    })
    return cache.transform({ ...request, source: key })
  }

  const jiti = createJiti(entry, {
    virtualModules: { ...virtualModules, ...LIVE_BINDINGS },
    tsconfigPaths: true,
    extensions: EXTENSIONS,
    fsCache: false,
    transform: (request) => ({ code: withLiveBindings(transform(request)) }),
  })
  try {
    return await jiti.import(entry, { default: true })
  } finally {
    programs.clear()
  }
}
