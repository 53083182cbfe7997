// A worker with one function. It prints each effect, and sends itself the signal `FAULT` inside the step `FAULT_AT`.
import { writeSync } from 'node:fs'
import { createEngine, defineFunction } from 'millrace'

const { ENGINE_OPTIONS, FAULT, FAULT_AT } = process.env
const engine = createEngine(JSON.parse(ENGINE_OPTIONS))

function effect(label, { idempotencyKey }) {
  writeSync(1, `${JSON.stringify({ label, key: idempotencyKey })}\n`)
  if (label === FAULT_AT) process.kill(process.pid, FAULT)
  return `${label} by ${process.pid}`
}

await engine.deploy(
  defineFunction('order', undefined, async ({ step }) => {
    for (const label of ['hold', 'charge', 'ship'])
      await step.run('work', (ctx) => effect(label, ctx), {
        compensate: (result, ctx) => effect(`undo ${result}`, ctx),
      })
    await step.wait('delivered')
  }),
)
await engine.start()
console.log('{"ready":true}')
