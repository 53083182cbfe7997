// Tells which files this process loads. Three loaders are at work: jiti, Node's `require`, and Node's `import`.
import modules from 'node:module'
import { fileURLToPath } from 'node:url'
import { MessageChannel } from 'node:worker_threads'

const OWN_FOLDER = fileURLToPath(new URL('../..', import.meta.url))
const IN_A_PACKAGE = /[/\\]node_modules[/\\]/

/** Node runs these in a thread of their own. */
const HOOKS = `let port
export function initialize(data) { port = data }
export function load(url, context, next) { port.postMessage(url); return next(url, context) }`

/** Calls `onImport` once for each of the application's own files. Give jiti's to the function that it returns. */
export function trackImports(onImport: (path: string) => void): (path: string) => void {
  const seen = new Set<string>()
  const note = (path: string): void => {
    if (seen.has(path) || IN_A_PACKAGE.test(path) || path.startsWith(OWN_FOLDER)) return
    seen.add(path)
    onImport(path)
  }

  const { extensions } = modules.createRequire(import.meta.url)
  for (const [extension, load] of Object.entries(extensions)) {
    extensions[extension] = (module, path) => {
      note(path)
      return load?.(module, path)
    }
  }

  const { port1, port2 } = new MessageChannel()
  port1.on('message', (url: string) => url.startsWith('file:') && note(fileURLToPath(url))).unref()
  modules.register?.(`data:text/javascript,${encodeURIComponent(HOOKS)}`, {
    data: port2,
    transferList: [port2],
  })
  return note
}
