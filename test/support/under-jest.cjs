// The install check runs this under Jest, whose default loader cannot load ES modules.
const { createEngine, MillraceError, NonRetryableError } = require('millrace')
const { createClient } = require('millrace/client')
const { createHandler } = require('millrace/http')

test('the entry points work together, and share their classes', async () => {
  const engine = createEngine({ db: process.env.DATABASE_URL, tablePrefix: 'jest_' })
  engine.registerAction('echo', async (ctx) => {
    await ctx.artifacts.put('copy', Buffer.from('bytes'))
    if (!ctx.input.at) throw new NonRetryableError('no time')
    return { success: true, data: ctx.input }
  })
  const handler = createHandler(engine, { authenticate: () => ({ role: 'operator', tenantId: 'acme' }) })
  const client = createClient({
    baseUrl: 'http://localhost',
    fetch: (...request) => handler(new Request(...request)),
  })
  try {
    await engine.migrate()
    const steps = [{ type: 'action', name: 'echo', input: { at: '{{ trigger.payload.at }}' } }]
    await engine.upsertWorkflow({ tenantId: 'acme', key: 'echo', name: 'Echo', steps })
    await engine.start()
    const { id } = await engine.startRun('echo', { tenantId: 'acme', payload: { at: new Date(0) } })
    expect((await engine.waitForRun(id)).context).toEqual({ echo: { at: '1970-01-01T00:00:00.000Z' } })
    expect(await client.getRun(id)).toMatchObject({ status: 'completed' })
    expect(() => createHandler(engine, {})).toThrow(MillraceError)
    expect(await (await handler(new Request('http://localhost/'))).text()).toContain(
      '<title>Millrace</title>',
    )
  } finally {
    await engine.stop()
  }
}, 120_000)
