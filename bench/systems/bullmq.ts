import { Queue, Worker } from 'bullmq'
import { Redis } from 'ioredis'
import { STEPS_PER_RUN } from '../rig.js'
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
  const work = async ({ data: { step } }: { data: { step: number } }): Promise<void> => {
    onStep()
    if (step < STEPS_PER_RUN) await queue.add('step', { step: step + 1, data })
    else completed++
  }
  await new Worker('steps', work, {
    connection: connect(),
    prefix,
    concurrency: options.concurrency,
  }).waitUntilReady()
  return { submit: () => queue.add('step', { step: 1, data }), completed: async () => completed }
}
