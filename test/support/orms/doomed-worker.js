// A worker with two actions for each library. One stands still just before its commit, and the other just after.
// It is not among the bundled programs, since these libraries load files by path.
import { createEngine } from 'millrace'
import { openLibraries } from './libraries.js'

const options = JSON.parse(process.env.ENGINE_OPTIONS)
const engine = createEngine(options)
const standStill = (name) => new Promise(() => console.log(`${name}.`))

for (const [library, { transaction, run }] of Object.entries(openLibraries(options.db).libraries)) {
  const book = async (ctx) => {
    await run(ctx.tx, `insert into ${options.schema}.ledger values ('${ctx.step.name} by doomed')`)
    await ctx.stream(ctx.step.name).write('doomed')
    return { success: true, data: 'doomed' }
  }
  const [before, after] = [`${library} before`, `${library} after`]
  engine.registerAction(before, book, {
    transaction: (work) => transaction((tx) => work(tx).then(() => standStill(before))),
  })
  engine.registerAction(after, book, {
    transaction: (work) => transaction(work).then(() => standStill(after)),
  })
}
await engine.start()
