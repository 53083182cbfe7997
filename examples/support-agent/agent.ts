// The agent's loop. Each reply of the model and each tool call is a step, so a crash or a deployment repeats none
// that has ended, and the wait for an approval holds no worker.
import { defineFunction, defineTrigger, NonRetryableError, StepError } from 'millrace'
import { z } from 'zod'
import { type Message, scriptedModel, type ToolCall } from './model.js'

const MOST_TURNS = 10
const model = scriptedModel()

const tools = {
  findOrder(orderId: string): string {
    if (orderId !== '42') throw new NonRetryableError(`There is no order ${orderId}.`)
    return 'Order 42 is a lamp for $49, and it arrived broken.'
  },
  // A real refund would pass the step's `ctx.idempotencyKey` to the payment provider.
  refund(orderId: string): string {
    console.log(`Refunded order ${orderId}`)
    return 'The refund is on its way.'
  },
}

const asked = defineTrigger('support.asked', {
  source: 'support',
  payloadSchema: z.object({ question: z.string().min(1).max(2000) }),
})

export const agent = defineFunction(
  'support-agent',
  asked,
  async ({ trigger, step }) => {
    async function isApproved({ id, orderId }: ToolCall): Promise<boolean> {
      // Each call has a wait of its own, so a second click cannot approve the next one.
      const wait = `approval of ${id}`
      await step.run('ask', (ctx) => ctx.stream().write({ wait, question: `Refund order ${orderId}?` }))
      const answer = await step.wait(wait, {
        schema: z.object({ approved: z.boolean() }),
        timeoutMs: '1d',
        onTimeout: 'continue',
      })
      return answer.payload?.approved === true
    }

    async function callTool(call: ToolCall): Promise<string> {
      if (call.tool === 'refund' && !(await isApproved(call))) return 'The refund was not approved.'
      try {
        return await step.run(call.tool, () => tools[call.tool](call.orderId))
      } catch (error) {
        // The model is told of a tool's failure, and decides what to do next.
        if (error instanceof StepError) return `Failed: ${error.message}`
        throw error
      }
    }

    const messages: Message[] = [{ role: 'user', text: trigger.payload.question }]
    for (let turn = 1; turn <= MOST_TURNS; turn++) {
      const reply = await step.run('think', ({ stream, abortSignal }) =>
        model(messages, { onToken: (token) => stream().write({ token }), abortSignal }),
      )
      if (reply.calls.length === 0) return { answer: reply.text }
      messages.push({ role: 'assistant', ...reply })
      for (const call of reply.calls)
        messages.push({ role: 'tool', callId: call.id, text: await callTool(call) })
    }
    throw new Error(`The model gave no answer in ${MOST_TURNS} turns`)
  },
  { stepDefaults: { retryPolicy: { maxAttempts: 3, backoffMs: '1s' }, timeoutMs: '2m' } },
)
