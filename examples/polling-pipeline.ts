// A video pipeline as a graph. One node polls an outside job, and holds no worker slot between polls.
//   npm run example examples/polling-pipeline.ts
import { createEngine, defineTrigger, defineWorkflow } from 'millrace'
import { scratchSpace } from './support/servers.js'

const uploaded = defineTrigger<{ file: string }>('video.uploaded', { source: 'studio' })

let polls = 0
const transcoder = {
  submit: (file: string) => ({ jobId: `job-${file}` }),
  status: (jobId: string) => ({ jobId, done: ++polls >= 3 }),
}

const publishVideo = defineWorkflow('publish-video', uploaded, {
  timeoutMs: '1h',
  output: '{{ context.publish }} after {{ context.transcode.iterations }} polls',
}).graph('pipeline', (graph) =>
  graph
    .action('submit', (ctx) => transcoder.submit(ctx.trigger.payload.file))
    .action('thumbnail', (ctx) => ({ image: `${ctx.trigger.payload.file}.jpg` }))
    .after('submit')
    .loop(
      'transcode',
      (pass) => pass.action('status', (ctx) => transcoder.status(ctx.context.submit.jobId)),
      {
        until: 'context.status.done',
        intervalMs: 100, // '30s' in real life
        maxIterations: 120,
      },
    )
    .after('transcode', 'thumbnail')
    .action('publish', ({ context }) => `Published ${context.status.jobId} with ${context.thumbnail.image}`),
)

const { options, close } = await scratchSpace()
const engine = createEngine(options)
await engine.migrate()
await engine.deploy(publishVideo)
await engine.start()

const { id } = await engine.startRun('publish-video', { tenantId: 'acme', payload: { file: 'intro' } })
console.log((await engine.waitForRun(id)).output)

await engine.stop()
await close()
