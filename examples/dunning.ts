// Chases unpaid invoices with a function: three reminders, then a suspension that a late payment lifts.
//   npm run example examples/dunning.ts
import { defineFunction, defineTrigger } from 'millrace'
import { createTestEngine } from 'millrace/testing'
import { findServers } from './support/servers.js'

const invoiceSent = defineTrigger('invoice.sent', { source: 'billing' })
const invoicePaid = defineTrigger('invoice.paid', { source: 'billing' })

const dunning = defineFunction(
  'dunning',
  invoiceSent,
  async ({ trigger, tenantId, step }) => {
    async function isPaidWithin(timeoutMs: '4d' | '30d'): Promise<boolean> {
      const payment = await step.wait('payment', {
        signal: invoicePaid,
        resourceId: trigger.resourceId,
        timeoutMs,
        onTimeout: 'continue',
      })
      return !payment.timedOut
    }

    for (let reminder = 1; reminder <= 3; reminder++) {
      if (await isPaidWithin('4d')) return 'paid'
      await step.run('remind', () => sendReminder(tenantId, reminder))
    }
    if (await isPaidWithin('4d')) return 'paid'

    // If the invoice is voided from here on, the run is canceled, and `compensate` lifts the suspension.
    await step.run('suspend', () => suspend(tenantId), { compensate: () => restore(tenantId) })
    if (!(await isPaidWithin('30d'))) return 'written off'
    await step.run('restore', () => restore(tenantId))
    return 'paid late'
  },
  {
    stepDefaults: { retryPolicy: { maxAttempts: 5, backoffMs: '1m' } },
    cancelOn: [{ signal: 'invoice.voided', resourceId: '{{ trigger.resourceId }}' }],
  },
)

// An application would call createEngine, migrate and start. The test engine lets the example skip the waits.
const servers = await findServers()
const { engine, clock, close } = await createTestEngine({ db: servers.db, strict: true })
await engine.deploy(dunning)

// What the application's own code would do.
const began = clock.now().getTime()
let isMailServerBusy = true

function tell(what: string): void {
  console.log(`Day ${Math.floor((clock.now().getTime() - began) / 86_400_000)}: ${what}`)
}

function sendReminder(tenantId: string, reminder: number): void {
  if (isMailServerBusy) {
    isMailServerBusy = false
    throw new Error('The mail server is busy')
  }
  tell(`sent ${tenantId} reminder ${reminder}`)
}

function suspend(tenantId: string): void {
  tell(`suspended ${tenantId}`)
}

function restore(tenantId: string): void {
  tell(`restored ${tenantId}`)
}

const invoiceOf = (tenantId: string) => ({ tenantId, resourceId: `in_${tenantId}` })
const runs = await Promise.all(
  ['acme', 'globex', 'initech', 'umbrella'].map((tenantId) => engine.startRun(dunning, invoiceOf(tenantId))),
)
await clock.advance('5d')
await engine.emit(invoicePaid.signal(invoiceOf('acme')))
await clock.advance('15d')
await engine.emit(invoicePaid.signal(invoiceOf('globex')))
await clock.advance('1d')
await engine.emit({ ...invoiceOf('initech'), source: 'billing', type: 'invoice.voided' })
await clock.advance('30d')

for (const { id, tenantId } of runs) {
  const { output, status } = await engine.waitForRun(id)
  console.log(`The invoice of ${tenantId} was ${output ?? status}`)
}

await close()
await servers.close()
