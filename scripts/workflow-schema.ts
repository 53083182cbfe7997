// Writes workflow.schema.json, the JSON Schema of workflow files, from the schemas that validate them.
// With --check it writes nothing, and fails if the file differs.
import { readFileSync, writeFileSync } from 'node:fs'
import { z } from 'zod'
import { workflowSchema } from '../src/definition/schema.js'

const file = new URL('../workflow.schema.json', import.meta.url)

const workflow = workflowSchema.extend({ $schema: z.string().optional() })
const schema = z.toJSONSchema(
  z.union([workflow, z.array(workflow).min(1)]).meta({
    title: 'Millrace workflow',
    description:
      'A workflow, or a list of workflows. "millrace validate" also checks names, expressions and schedules.',
  }),
  { target: 'draft-7', io: 'input', reused: 'ref' },
)
const text = `${JSON.stringify(schema, null, 2)}\n`

if (!process.argv.includes('--check')) writeFileSync(file, text)
else if (JSON.stringify(JSON.parse(readFileSync(file, 'utf8'))) !== JSON.stringify(schema)) {
  console.error('workflow.schema.json differs from the schemas in src/definition. Run: npm run schema')
  process.exitCode = 1
}
