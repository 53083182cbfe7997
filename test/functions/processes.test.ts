import { expect, it } from 'vitest'
import { sandbox, untilStep } from '../support/index.js'

const program = new URL('programs/worker.js', import.meta.url)

const effectsOf = (child) =>
  child
    .stdout()
    .split('\n')
    .filter((line) => line.includes('"label"'))
    .map((line) => JSON.parse(line))

it.each(['SIGKILL', 'SIGSTOP'])(
  'a function whose worker gets %s in a step goes on under the same key, and is compensated by another process',
  async (signal) => {
    const box = await sandbox()
    const engine = await box.engine()
    const first = box.spawn(program, { leaseMs: 1000 }, { FAULT: signal, FAULT_AT: 'charge' })
    await first.printed('ready')
    const { id } = await engine.startRun('order', { tenantId: 'acme' })
    await first.printed('charge')
    const second = box.spawn(program)
    await untilStep(engine, id, 'delivered', 'scheduled')
    await engine.cancelRun(id)
    await second.printed('undo hold')
    const [before, after] = [effectsOf(first), effectsOf(second)]
    expect(after[0]).toEqual(before[1])
    expect([...before, ...after].map(({ label }) => label)).toEqual([
      'hold',
      'charge',
      'charge',
      'ship',
      `undo ship by ${second.process.pid}`,
      `undo charge by ${second.process.pid}`,
      `undo hold by ${first.process.pid}`,
    ])
  },
)
