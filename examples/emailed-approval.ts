// Asks a manager to approve an expense by a link in an email, and escalates when nobody answers.
//   npm run example examples/emailed-approval.ts
import { EventEmitter, once } from 'node:events'
import { createEngine, defineTrigger, defineWorkflow, MillraceError } from 'millrace'
import { scratchSpace } from './support/servers.js'

const submitted = defineTrigger<{ what: string }>('expense.submitted', { source: 'expenses' })
const inbox = new EventEmitter()

const approval = defineWorkflow('approval', submitted)
  .action(
    'ask',
    async (ctx) => {
      // The token goes into the email and not into the result, where anyone who reads the run would see it.
      const token = await ctx.createWaitToken('decision')
      inbox.emit('mail', `https://app.example.com/approve?token=${token}`)
    },
    { replaySafe: false },
  )
  .wait('decision', { timeoutMs: '3s', onTimeout: 'continue' }) // '3d' in real life
  .switch('outcome', (cases) =>
    cases
      .case('has(context.decision.timedOut)', (steps) =>
        steps.action('escalate', (ctx) => console.log(`Escalated the ${ctx.trigger.payload.what}`)),
      )
      .case('context.decision.payload.approved', (steps) =>
        steps.action('pay', (ctx) => console.log(`Paid for the ${ctx.trigger.payload.what}`)),
      ),
  )

const { options, close } = await scratchSpace()
const engine = createEngine(options)
await engine.migrate()
await engine.deploy(approval)
await engine.start()

/** What the page behind the link does. Make it a POST from a button: mail scanners follow links. */
async function approve(link: string): Promise<string> {
  try {
    await engine.resolveToken(new URL(link).searchParams.get('token') ?? '', { approved: true })
    return 'Thank you'
  } catch (error) {
    if (error instanceof MillraceError && error.code === 'INVALID_STATE') return 'This link has expired'
    throw error
  }
}

async function submit(what: string): Promise<{ runId: string; link: string }> {
  const [[link], run] = await Promise.all([
    once(inbox, 'mail'),
    engine.startRun('approval', { tenantId: 'acme', payload: { what } }),
  ])
  return { runId: run.id, link }
}

const ticket = await submit('train ticket')
const clicks = [await approve(ticket.link), await approve(ticket.link)]
await engine.waitForRun(ticket.runId)
console.log(`Two clicks: ${clicks.join('. ')}`)

const piano = await submit('grand piano')
await engine.waitForRun(piano.runId)
console.log(`A late click: ${await approve(piano.link)}`)

await engine.stop()
await close()
