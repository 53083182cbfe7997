import { stat } from 'node:fs/promises'
import { resolve } from 'node:path'
import type { Engine } from '../engine/api.js'
import * as millrace from '../index.js'
import { Failure } from './failures.js'
import { unreadable } from './files/decode.js'

/** The default export of a user's app file, which registers its handlers on the engine. */
export type App = (engine: Engine) => void | Promise<void>

const OWN_FOLDER = new URL('..', import.meta.url).pathname

/** The message and the place in the app's own code, without the frames of the loader. */
function appFailure(what: string, error: unknown): Failure {
  if (!(error instanceof Error)) return new Failure(`${what}: ${String(error)}`)
  const frame = error.stack
    ?.split('\n')
    .find(
      (line) =>
        /^\s+at .*:\d+:\d+/.test(line) && !/node_modules|node:/.test(line) && !line.includes(OWN_FOLDER),
    )
  const place = frame?.match(/([^\s(]+:\d+:\d+)\)?$/)?.[1]
  const message = error.message.replace(/\nRequire stack:.*/s, '').trim()
  return new Failure(`${what}: ${message}${place ? `\n  in ${place}` : ''}`)
}

/** Gives the full path of an app's file, or fails if it is not there. */
export async function findApp(file: string): Promise<string> {
  const path = resolve(file)
  await stat(path).catch((error) => Promise.reject(unreadable(file, error)))
  return path
}

/**
 * Loads a JavaScript or TypeScript app, from an ES module or a CommonJS project. Its `millrace` is this
 * very copy, since the engine knows errors such as `NonRetryableError` by their class.
 */
export async function loadApp(file: string, onCompile?: (path: string) => void): Promise<App> {
  const path = await findApp(file)
  const { importApp } = await import('./loader/import-app.js')
  let exported: unknown
  try {
    exported = await importApp(path, { millrace }, onCompile)
  } catch (error) {
    throw appFailure(`${file} could not be loaded`, error)
  }
  // Node gives a CommonJS module that TypeScript compiled a default export that holds the real one.
  const app = typeof exported === 'function' ? exported : (exported as { default?: unknown } | null)?.default
  if (typeof app !== 'function')
    throw new Failure(
      `${file} is not an app. Its default export must be a function that registers handlers:\n  export default (engine) => { engine.registerAction('name', handler) }`,
    )
  return async (engine) => {
    try {
      await app(engine)
    } catch (error) {
      const isOfTheDatabase =
        error instanceof millrace.MillraceError && ['UNAVAILABLE', 'NOT_MIGRATED'].includes(error.code)
      throw isOfTheDatabase ? error : appFailure(`${file} failed`, error)
    }
  }
}
