// A small CRM whose customers build their own automations. These are its routes, and page.html is its editor.
import { readFileSync } from 'node:fs'
import type { IncomingMessage, RequestListener } from 'node:http'
import { type AutomationInput, type Engine, MillraceError } from 'millrace'
import { z } from 'zod'

/** What customers can use. Only the registrations with `expose` are in their catalog. */
export function register(engine: Engine, deliver: (line: string) => void): void {
  engine.registerTrigger('deal.won', {
    source: 'crm',
    payloadSchema: z.object({ customer: z.string(), amount: z.number() }),
    expose: { label: 'A deal is won' },
  })
  const post = z.object({ channel: z.string().startsWith('#'), text: z.string().min(1) })
  engine.registerAction(
    'chat.post',
    (ctx) => {
      const { channel, text } = post.parse(ctx.input)
      deliver(`${channel}: ${text}`)
    },
    { inputSchema: post, expose: { label: 'Post to chat' } },
  )
  const task = z.object({ title: z.string().min(1) })
  engine.registerAction('task.create', (ctx) => deliver(`New task: ${task.parse(ctx.input).title}`), {
    inputSchema: task,
    expose: { label: 'Create a task' },
  })
  engine.registerAction('billing.refund', () => deliver('Refunded'))
}

interface Body {
  definition: AutomationInput
  payload: Record<string, unknown>
  expectedVersion?: number
}

const MAX_BODY_LENGTH = 100_000

async function readBody(request: IncomingMessage): Promise<Body> {
  let text = ''
  for await (const chunk of request.setEncoding('utf8')) {
    text += chunk
    if (text.length > MAX_BODY_LENGTH) throw new MillraceError('LIMIT_EXCEEDED', 'The request is too large.')
  }
  try {
    return { ...JSON.parse(text || '{}') }
  } catch {
    throw new MillraceError('INVALID_OPTIONS', 'The request is not JSON.')
  }
}

/** A real application takes `tenantId` from each request's session, and never from its body. */
export function routes(engine: Engine, tenantId: string): RequestListener {
  const page = readFileSync(new URL('page.html', import.meta.url))
  const automations = engine.automations(tenantId)
  const handlers: Record<string, (body: Body) => unknown> = {
    'GET /catalog': () => automations.catalog(),
    'GET /automations': () => automations.list(),
    'POST /check': ({ definition }) => automations.check(definition),
    'POST /publish': ({ definition, expectedVersion }) =>
      automations.publish(definition, { expectedVersion }),
    'POST /test': async ({ definition, payload }) => {
      // An error's details hold the application's stack, so the customer gets only what the page shows.
      const { status, error, steps } = await automations.test(definition, { payload })
      const shown = steps.map(({ name, input, skipReason }) => ({ name, input, skipReason }))
      return { status, error: error?.message, steps: shown }
    },
    'POST /deals': ({ payload }) => engine.emit({ tenantId, source: 'crm', type: 'deal.won', payload }),
  }

  return async (request, response) => {
    const reply = (status: number, body: unknown): void =>
      void response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(body))
    if (request.url === '/') return response.writeHead(200, { 'content-type': 'text/html' }).end(page)
    const handler = handlers[`${request.method} ${request.url}`]
    if (!handler) return reply(404, { message: 'There is no such route.' })
    try {
      reply(200, await handler(await readBody(request)))
    } catch (error) {
      const isCustomers =
        error instanceof MillraceError && !['UNAVAILABLE', 'NOT_MIGRATED'].includes(error.code)
      if (isCustomers) return reply(error.code === 'CONFLICT' ? 409 : 400, { message: error.message })
      console.error(error)
      reply(500, { message: 'Something went wrong. Try again.' })
    }
  }
}
