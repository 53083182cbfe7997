// Runs the samples of docs/from-bullmq.md as they are written, against one small application.
import { readFileSync } from 'node:fs'
import { Queue, QueueEvents, Worker } from 'bullmq'
import { defineJob } from 'millrace'
import { expect, onTestFinished, test } from 'vitest'
import { fail, gate, redisUrl, sandbox, until } from './support/index.js'

const page = readFileSync(new URL('../docs/from-bullmq.md', import.meta.url), 'utf8')
const samples = Array.from(page.matchAll(/^```ts\n(.+?)^```/gms), ([, code]) => code)
const ofBullmq = samples.filter((code) => code.includes("from 'bullmq'"))
const ofMillrace = samples.filter((code) => code.includes("from 'millrace'"))
const AsyncFunction = (async () => {}).constructor
const inHours = (hours: number) => new Date(Date.now() + hours * 3_600_000)

/** `library` has the names that the samples import or assume, and `isIdle` says that a job has nothing left to do. */
async function runSamples(codes: string[], library: object, isIdle: (job: string) => Promise<boolean>) {
  const calls = { mail: [], remind: [], digest: new Set(), sync: [], report: [], code: [] }
  const syncing = gate()
  const names = {
    ...library,
    tenantId: 'acme',
    friday: inHours(24),
    monday: inHours(96),
    expiresAt: inHours(1),
    customers: ['acme', 'globex'].map((id) => ({
      id,
      cronExpression: '* * * * * *',
      cronTimezone: 'Asia/Tokyo',
    })),
    changedAccounts: ['a', 'b', 'a', 'a'],
    sendMail: async ({ to }) => void (calls.mail.push(to) === 1 && fail()),
    remindOf: async ({ invoiceId }) => void calls.remind.push(invoiceId),
    sendDigest: async (id) => void calls.digest.add(id),
    syncAccount: ({ accountId }) => syncing.opened.then(() => void calls.sync.push(accountId)),
    buildReport: async ({ month }) => ({ url: `/${month}.pdf` }),
    respond: ({ url }) => calls.report.push(url),
    sendCode: async ({ code }) => void calls.code.push(code),
  }
  const run = (code: string, given = names) =>
    AsyncFunction(...Object.keys(given), code.replace(/^import .*/, ''))(...Object.values(given))
  for (const code of codes) await run(code)
  await run(codes[5], { ...names, expiresAt: inHours(-1) })
  syncing.open()
  for (const job of ['mail', 'remind', 'sync', 'code']) await until(() => isIdle(job))
  await until(() => calls.digest.size === 2)
  expect({ ...calls, sync: calls.sync.sort() }).toEqual({
    mail: ['a@example.com', 'a@example.com'],
    remind: [],
    digest: new Set(['acme', 'globex']),
    sync: ['a', 'b'],
    report: ['/2026-03.pdf'],
    code: ['493817'],
  })
}

test("each of Millrace's six samples has no more lines than BullMQ's, and none is crammed", () => {
  expect([ofBullmq.length, ofMillrace.length, samples.length]).toEqual([6, 6, 12])
  for (const [n, code] of ofMillrace.entries())
    expect(code.split('\n').length, code).toBeLessThanOrEqual(ofBullmq[n].split('\n').length)
  expect(samples.flatMap((code) => code.split('\n')).filter((line) => line.length > 110)).toEqual([])
})

test("Millrace's samples do the six jobs", async () => {
  const engine = await (await sandbox()).engine()
  await engine.start()
  const status = ['pending', 'running', 'waiting']
  const isIdle = async (workflow) => (await engine.listRuns({ workflow, status })).items.length === 0
  await runSamples(ofMillrace, { engine, defineJob }, isIdle)
})

test.runIf(redisUrl)("BullMQ's samples do the same", async () => {
  const { schema: prefix } = await sandbox()
  const opened = []
  onTestFinished(async () => void (await Promise.all(opened.map((each) => each.close()))))
  // Keeps each object's keys in the sandbox, and closes it with the test.
  const sandboxed = (Class, options = {}) =>
    new Proxy(Class, {
      construct(_, given) {
        opened.push(new Class(...given.slice(0, -1), { ...given.at(-1), ...options, prefix }))
        return opened.at(-1)
      },
    })
  const library = {
    connection: { url: redisUrl },
    Queue: sandboxed(Queue),
    // A new listener otherwise hears only what follows its first read, and can miss a job that ends just before that.
    QueueEvents: sandboxed(QueueEvents, { lastEventId: '0' }),
    Worker: sandboxed(Worker),
  }
  const isIdle = async (name) => {
    const queue = opened.find((each) => each instanceof Queue && each.name === name)
    return (await queue.getJobCountByTypes('waiting', 'active', 'delayed')) === 0
  }
  await runSamples(ofBullmq, library, isIdle)
})
