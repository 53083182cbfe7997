import { Queue, Worker } from 'bullmq'
import { Redis } from 'ioredis'
import { dataOf, type OpenSystem } from './system.js'

/** Each job adds the next, and nothing is stored: the ceiling for a job a step. */
export const open: OpenSystem = async ({ redis, prefix }, options, onStep) => {
  const connect = (): Redis => new Redis(redis, { maxRetriesPerRequest: null })
  const queue = new Queue('steps', {
    connection: connect(),
    prefix,
    defaultJobOptions: { removeOnComplete: true },
  })
  const data = dataOf(options)
  let completed = 0
  const work = async ({ data: { step, run } }: { data: { step: number; run?: number } }): Promise<void> => {
    await onStep(run)
    if (step < options.steps) await queue.add('step', { step: step + 1, run, data })
    else completed++
  }
  await new Worker('steps', work, {
    connection: connect(),
    prefix,
    concurrency: options.concurrency,
  }).waitUntilReady()
  return { submit: (run) => queue.add('step', { step: 1, run, data }), completed: async () => completed }
}
