// What the manual promises to list in full.
import { readFileSync } from 'node:fs'

const read = (path) => readFileSync(new URL(`../../${path}`, import.meta.url), 'utf8')
const captures = (text, pattern) => [...new Set(Array.from(text.matchAll(pattern), ([, found]) => found))]

export function omissions(pages) {
  const journal = JSON.parse(read('migrations/meta/_journal.json'))
  const snapshot = JSON.parse(
    read(`migrations/meta/${journal.entries.at(-1).tag.split('_')[0]}_snapshot.json`),
  )
  const lists = {
    'README.md': pages.filter(({ path }) => path.startsWith('docs/')).map(({ path }) => `(${path})`),
    'docs/running/troubleshooting.md': captures(read('src/base/errors.ts'), /\| '([A-Z_]+)'/g).map(
      (code) => `### ${code}`,
    ),
    'docs/reference/tables.md': Object.values(snapshot.tables).map(
      ({ name }) => `\`${name.replace('millrace_', '')}\``,
    ),
  }
  return Object.entries(lists).flatMap(([path, expected]) =>
    expected.filter((text) => !read(path).includes(text)).map((text) => `${path}: it does not list ${text}.`),
  )
}
