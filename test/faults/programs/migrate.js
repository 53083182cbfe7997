// Migrates, and says when it has.
import { createEngine } from 'millrace'

await createEngine(JSON.parse(process.env.ENGINE_OPTIONS)).migrate()
console.log('migrated')
