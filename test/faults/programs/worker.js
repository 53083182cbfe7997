// A worker for tests to kill and freeze. It prints each call, and takes `release` and `stop` on its input.
import { createInterface } from 'node:readline'

const skewMs = Number(process.env.SKEW_MS ?? 0)
if (skewMs !== 0) {
  const RealDate = Date
  const now = () => RealDate.now() + skewMs
  globalThis.Date = new Proxy(RealDate, {
    construct: (target, args) => new target(...(args.length > 0 ? args : [now()])),
    get: (target, key) => (key === 'now' ? now : target[key]),
  })
}

const { createEngine } = await import('millrace')
const options = JSON.parse(process.env.ENGINE_OPTIONS)
const engine = createEngine(options)
const input = createInterface(process.stdin)
const told = (word) => new Promise((resolve) => input.on('line', (line) => line === word && resolve()))
const [released, stopped] = [told('release'), told('stop')]

function register(name, work, actionOptions) {
  const handler = async (ctx) => {
    console.log(`began ${ctx.step.name}`)
    ctx.abortSignal.addEventListener('abort', () => console.log(`aborted ${ctx.step.name}`))
    await work(ctx)
    console.log(`ended ${ctx.step.name}`)
    return { success: true, data: { by: 'child' } }
  }
  engine.registerAction(name, handler, actionOptions)
}

register('note', () => {})
register('hold', () => released)
register(
  'book',
  async (ctx) => {
    await ctx.tx.query(`insert into ${options.schema}.ledger values ($1, 'child')`, [ctx.idempotencyKey])
    console.log('booked')
    await (ctx.config.sql ? ctx.tx.query(ctx.config.sql) : released)
  },
  { transactional: true },
)
const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms))
// The poison waits for this many steps to be running beside it, and they wait to die with it.
const victims = Number(process.env.VICTIMS ?? 0)
let bystanders = 0
register('poison', async () => {
  do await pause(20)
  while (bystanders < victims)
  process.kill(process.pid, 'SIGKILL')
})
register('bystander', () => ++bystanders <= victims && new Promise(() => {}))

if (process.env.AWAIT_START) {
  console.log('ready')
  await told('start')
}
await engine.start()
console.log('ready, started')
await stopped
input.close()
process.stdin.destroy()
await engine.stop({ timeoutMs: 100 })
console.log('stopped')
