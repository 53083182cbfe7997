// A draft goes round until an editor approves it: a state machine with a human gate, written as data.
//   npm run example examples/review-loop.ts
import { createEngine } from 'millrace'
import { scratchSpace } from './support/servers.js'

const { options, close } = await scratchSpace()
const engine = createEngine(options)

engine.registerAction('write', (ctx) => {
  const { revision, note } = ctx.input as { revision: number; note: string }
  console.log(`Wrote revision ${revision}: ${note}`)
  return { success: true, data: { revision } }
})
engine.registerAction('publish', (ctx) => console.log(`Published revision ${ctx.input}`))

await engine.migrate()
await engine.upsertWorkflow({
  tenantId: 'acme',
  key: 'article',
  name: 'Write an article',
  steps: [
    {
      type: 'machine',
      name: 'editing',
      initial: 'drafting',
      maxTransitions: 20,
      states: {
        drafting: {
          steps: [
            {
              type: 'action',
              name: 'write',
              input: {
                revision: '{{ context.?write.revision.orValue(0) + 1 }}',
                note: "{{ context.?verdict.payload.note.orValue('first draft') }}",
              },
            },
          ],
          next: [{ to: 'review' }],
        },
        review: {
          steps: [{ type: 'wait', name: 'verdict', timeoutMs: '7d' }],
          next: [{ to: 'published', when: 'context.verdict.payload.approved' }, { to: 'drafting' }],
        },
        published: { steps: [{ type: 'action', name: 'publish', input: '{{ context.write.revision }}' }] },
      },
    },
  ],
})
await engine.start()

const { id } = await engine.startRun('article', { tenantId: 'acme' })
const verdicts = [
  { approved: false, note: 'shorter' },
  { approved: false, note: 'fewer puns' },
  { approved: true },
]
// The editor answers each round by its step run id, which a second click cannot carry into the next round.
for await (const { type, stepName, stepRunId } of engine.watchRun(id)) {
  if (type === 'step_started' && stepName === 'verdict' && stepRunId)
    await engine.resolveWait(id, stepRunId, verdicts.shift())
}
console.log('Ended in', (await engine.getRun(id))?.context.editing)

await engine.stop()
await close()
