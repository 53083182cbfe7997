import { createInterface } from 'node:readline'
import { Failure, UsageError } from '../failures.js'

/** Returns if the answer is yes. An input that ends without an answer is never taken for one. */
export async function confirm(question: string): Promise<void> {
  process.stderr.write(`${question} [y/N] `)
  let answer: string | undefined
  for await (const line of createInterface({ input: process.stdin, terminal: false })) {
    answer = line
    break
  }
  if (answer === undefined || !process.stdin.isTTY) process.stderr.write('\n')
  if (answer === undefined)
    throw new UsageError('Nobody answered, so nothing was done. Pass --yes to go ahead.')
  if (!/^y(es)?$/i.test(answer.trim())) throw new Failure('Nothing was done.')
}
