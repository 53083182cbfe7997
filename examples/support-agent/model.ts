// A model is any function of this shape, so put your provider's streaming call in its place.
// The one here follows a script, and needs no key and no network.
import { setTimeout as sleep } from 'node:timers/promises'

export type ToolCall = { id: string; tool: 'findOrder' | 'refund'; orderId: string }
export type Reply = { text: string; calls: ToolCall[] }
export type Message =
  | { role: 'user'; text: string }
  | ({ role: 'assistant' } & Reply)
  | { role: 'tool'; callId: string; text: string }

export type Model = (
  messages: Message[],
  options: { onToken(token: string): Promise<void>; abortSignal: AbortSignal },
) => Promise<Reply>

function nextReply(messages: Message[]): Reply {
  const orderId = messages[0]?.text.match(/\d+/)?.[0]
  if (!orderId) return { text: 'Please ask again, with the number of the order.', calls: [] }
  const last = messages.at(-1)
  if (last?.role !== 'tool')
    return { text: `Let me look up order ${orderId}.`, calls: [{ id: 'call_1', tool: 'findOrder', orderId }] }
  if (last.text.startsWith('Failed')) return { text: `I could not do that. ${last.text}`, calls: [] }
  if (last.callId === 'call_1')
    return {
      text: `${last.text} I will ask for approval to refund it.`,
      calls: [{ id: 'call_2', tool: 'refund', orderId }],
    }
  return { text: `${last.text} Is there anything else?`, calls: [] }
}

/** Its second reply breaks off halfway, to show that the page drops the tokens of a failed attempt. */
export function scriptedModel(): Model {
  let replies = 0
  return async (messages, { onToken, abortSignal }) => {
    const breaksOff = ++replies === 2
    const reply = nextReply(messages)
    for (const [n, token] of reply.text.split(/(?<= )/).entries()) {
      await sleep(60, undefined, { signal: abortSignal })
      if (breaksOff && n === 8) throw new Error('The model is overloaded')
      await onToken(token)
    }
    return reply
  }
}
