// Fails when migrations/ or its embedded copy is behind the Drizzle schema.
import { execSync } from 'node:child_process'

const generated = () =>
  execSync(
    'git status --porcelain migrations && git hash-object src/store/migrations.generated.ts',
  ).toString()

const before = generated()
execSync('npm run --silent db:generate')
if (generated() !== before) {
  console.error(
    'The schema has changes that no migration had. Review and commit what `npm run db:generate` has just written.',
  )
  process.exit(1)
}
console.log('The migrations match the schema.')
