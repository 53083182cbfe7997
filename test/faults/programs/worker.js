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
let poisoned = false
register('poison', async () => {
  poisoned = true
  await pause(200)
  process.kill(process.pid, 'SIGKILL')
})
// It never outlives the poison in the same process.
register('bystander', () => pause(300).then(() => poisoned && new Promise(() => {})))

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
