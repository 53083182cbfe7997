import { options } from '../../base/arguments.js'
import { hasEnded, type WorkflowRun } from '../../types/records.js'
import { refuseOtherTenant } from '../access.js'
import { idempotencyKeyOf, startBody, waitMs } from '../inputs.js'
import { outputs } from '../outputs.js'
import { PRIVATE } from '../problems.js'
import { type Call, route } from '../route.js'

/** The run once it has ended, or as it stands when the time is up or the caller has gone. */
async function afterWaiting(
  { engine, request }: Pick<Call, 'engine' | 'request'>,
  run: WorkflowRun,
  timeoutMs: number,
): Promise<WorkflowRun> {
  // The run is stored, so no failure to read it may look like a failure to start it.
  const latest = await engine
    .waitForRun(run.id, { timeoutMs, abortSignal: request.signal })
    .catch(() => engine.getRun(run.id))
    .catch(() => null)
  return latest ?? run
}

export const startRoutes = [
  route({
    name: 'startRun',
    method: 'POST',
    path: '/api/workflows/:key/runs',
    summary: 'Start a run of the workflow with this key or id',
    access: 'operator',
    headers: {
      'Idempotency-Key': 'A second start with the same key, tenant and workflow gives the first run.',
    },
    query: options({ wait: waitMs }).partial(),
    body: startBody,
    bodyCode: 'INVALID_SIGNAL',
    status: 202,
    finished: 'With wait: the run has ended in time, whether it completed, failed or was canceled.',
    returns: outputs.Run,
    async handle(call) {
      const { engine, request, params, query, confinedTo, redactor } = call
      const { startAt, expiresAt, priority, uniqueKey, onDuplicate, ...input } = call.body
      refuseOtherTenant(input.tenantId, confinedTo)
      const started = await engine.startRun(
        params.key,
        { ...input, idempotencyKey: idempotencyKeyOf(request, input.idempotencyKey) },
        { startAt, expiresAt, priority, uniqueKey, onDuplicate },
      )
      if (query.wait === undefined) return started
      const run = await afterWaiting(call, started, query.wait)
      return hasEnded(run.status) ? Response.json(redactor.apply(run), { headers: PRIVATE }) : run
    },
  }),
]
