import { setTimeout as sleep } from 'node:timers/promises'

const LONGEST_REST_MS = 1000

/** Rests after each batch for as long as it took, so that the work uses half of one connection at most. */
export async function* paced<Batch>(batches: AsyncIterable<Batch>): AsyncGenerator<Batch> {
  let began = performance.now()
  for await (const batch of batches) {
    yield batch
    await sleep(Math.min(performance.now() - began, LONGEST_REST_MS))
    began = performance.now()
  }
}
