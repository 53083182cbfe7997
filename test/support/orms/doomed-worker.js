// A worker with two actions for each library. One stands still just before its commit, and the other just after. With
// KIND=function, they are the `step.run` calls of one function.
// It is not among the bundled programs, since these libraries load files by path.
import { createEngine, defineFunction } from 'millrace'
import { openLibraries } from './libraries.js'

const options = JSON.parse(process.env.ENGINE_OPTIONS)
const engine = createEngine(options)
const standStill = (name) => new Promise(() => console.log(`${name}.`))
const calls = new Map()

for (const [library, { transaction, run }] of Object.entries(openLibraries(options.db).libraries)) {
  const book = async (ctx) => {
    await run(ctx.tx, `insert into ${options.schema}.ledger values ('${ctx.step.name} by doomed')`)
    await ctx.stream(ctx.step.name).write('doomed')
    return { success: true, data: 'doomed' }
  }
  const optionsFor = {
    before: (name) => ({ transaction: (work) => transaction((tx) => work(tx).then(() => standStill(name))) }),
    after: (name) => ({ transaction: (work) => transaction(work).then(() => standStill(name)) }),
  }
  for (const [moment, optionsOf] of Object.entries(optionsFor)) {
    const name = `${library} ${moment}`
    if (process.env.KIND === 'function')
      calls.set(name, (step) =>
        step.run(name, async (ctx) => (await book(ctx)).data, { ...optionsOf(name), compensate() {} }),
      )
    else engine.registerAction(name, book, optionsOf(name))
  }
}
if (calls.size > 0) {
  const body = ({ trigger, step }) => Promise.all(trigger.payload.names.map((name) => calls.get(name)(step)))
  await engine.deploy(defineFunction('books', undefined, body))
}
await engine.start()
