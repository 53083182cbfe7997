// The stories of erasure. Each marks its data with a secret, which handlers copy into their results, logs, streams and
// errors. `check/erasures.ts` then looks for it in every table.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Application } from './application.js'
import type { Dice } from './dice.js'
import { TICK_MS } from './limits.js'
import { plainWorkflow } from './workflows.js'

/** The signal with a secret. If its `whole` tenant is to be erased, it gets a tenant to itself, named by the secret. */
export function doomed(signal, whole: boolean) {
  const secret = `doomed${signal.payload.n}x`
  return { ...signal, ...(whole && { tenantId: secret }), payload: { ...signal.payload, secret } }
}

/** Erases what `doomed` has marked. `stored` are its acknowledged signals. */
export async function erase(app: Application, { tenantId, resourceId, payload: { secret } }, stored) {
  const target = { tenantId, ...(tenantId === secret ? { all: true } : { resourceId }) }
  let calls = 0
  await app.insist(() => calls++ >= 0 && app.engine.erase(target))
  for (const { id } of stored) app.ledger.emits.delete(id)
  app.note('erasures', { ...target, secret, calls })
}

/** Gives a tenant a workflow and limits of its own, and returns the workflow's target. */
async function settleIn(app: Application, dice: Dice, tenantId: string) {
  const fields = plainWorkflow(dice, 0.5)
  const workflow = await app.insist(() => app.catalog.store(fields, { tenantId, triggerType: 'own' }))
  const limits = { concurrency: dice.between(1, 3) }
  await app.insist(() => app.engine.setTenantLimits(tenantId, limits))
  return { type: 'own', workflows: [workflow] }
}

/**
 * Starts a few runs, and erases them at some moment of their lives. Some hold places under limits that other stories
 * share. `anyRun` gives a signal and its target.
 */
export async function playErasure(
  app: Application,
  dice: Dice,
  story,
  anyRun: (signal, n: number) => [object, object],
) {
  const { plain, own } = app.catalog
  const whole = dice.chance(0.4)
  const signal = doomed(story, whole)
  const { tenantId, resourceId, payload } = signal
  const special = [plain.find(({ workflows }) => workflows[0]?.concurrency), own.throttles, own.debounces]
  // Within a tenant that stays, another resource may rightly keep a cached result.
  if (whole) special.push(own.caches, await settleIn(app, dice, tenantId))
  const starts = dice.some(2, 4, (n) => {
    const [each, target] = anyRun(signal, n)
    return [each, (dice.chance(0.4) && dice.pick(special)) || target]
  })
  if (own.schedules && dice.chance(0.3)) {
    const schedule = {
      tenantId,
      key: resourceId,
      resourceId,
      workflow: 'schedules',
      payload,
      everyMs: TICK_MS,
    }
    await app.insist(() => app.engine.upsertSchedule(schedule))
  }
  const stored = await Promise.all(starts.map(([each, target]) => app.emit(each, target)))
  await sleep(dice.pick([0, 50, 300, 1000, 3000]))
  await erase(app, signal, stored)
}
