// Copies migrations/ into a module, so that they travel with the code into a bundle.
import { readFileSync, writeFileSync } from 'node:fs'

const read = (path) => readFileSync(new URL(`../migrations/${path}`, import.meta.url), 'utf8')

const migrations = JSON.parse(read('meta/_journal.json')).entries.map(({ tag }) => ({
  name: tag,
  text: read(`${tag}.sql`).replaceAll('--> statement-breakpoint', '').trim(),
}))

writeFileSync(
  new URL('../src/store/migrations.generated.ts', import.meta.url),
  `// Written by \`npm run db:generate\` from migrations/.
export const MIGRATIONS: { name: string; text: string }[] = ${JSON.stringify(migrations, null, 2)}
`,
)
