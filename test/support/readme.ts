// The README's example, for the checks that run it as it is written.
import { readFileSync } from 'node:fs'

const firstMatch = (page: string, pattern: RegExp) =>
  (pattern.exec(readFileSync(new URL(`../../${page}`, import.meta.url), 'utf8')) as RegExpExecArray)[1]

export const README_EXAMPLE = firstMatch('README.md', /^```ts\n(.+?)^```/ms)
export const README_OUTPUT = 'A kind reminder of in_7\nA firm reminder of in_7\nunpaid\n'

/** What the manual tells users to put at the top of a bundle that is an ES module. */
export const REQUIRE_BANNER = firstMatch('docs/learning/installing.md', /--banner:js="(.+)"/)

/** Moves all but the imports into a function, since CommonJS has no `await` at the top. */
export function withoutTopLevelAwait(code: string) {
  return code.replace(/^((?:import [^\n]*\n)+)(.*)$/s, '$1async function main() {$2}\nmain()\n')
}

export function asCommonJs(code: string) {
  return withoutTopLevelAwait(code).replace(/^import (.+) from (.+)$/gm, 'const $1 = require($2)')
}
