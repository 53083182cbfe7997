import { z } from 'zod'
import { options } from '../../base/arguments.js'
import { invalidOption, quote } from '../../base/errors.js'
import { ADDED_FIELDS } from '../../schedules/input.js'
import { noSuchSchedule } from '../../schedules/schedules.js'
import type { ScheduleInput } from '../../types/schedules.js'
import { refuseOtherTenant } from '../access.js'
import { choice, flag, longKey, name, object, pageQuery, tenantQuery, text, time } from '../inputs.js'
import { outputs, pageOf } from '../outputs.js'
import { route } from '../route.js'

const scheduleQuery = options({ tenantId: name, key: name, definitionId: name, ...pageQuery.shape }).partial()

/** The engine checks these. */
const duration = z.custom<number | string>().meta({
  anyOf: [{ type: 'number' }, { type: 'string' }],
  description: 'Milliseconds, or text such as "5m".',
})

const scheduleBody = options({
  workflow: name.meta({ ...name.meta(), description: 'The key or id of a workflow.' }),
  ...z
    .object({
      tenantId: name,
      key: name,
      cronExpression: text,
      cronTimezone: text,
      cronCatchUp: choice(['none', 'latest', 'all']),
      everyMs: duration,
      jitterMs: duration,
      startAt: time('No tick falls before this time.'),
      endAt: time('No tick falls after this time.'),
      payload: object,
      resourceType: name,
      resourceId: longKey,
      isEnabled: flag,
      ...Object.fromEntries(ADDED_FIELDS.map((field) => [field, z.unknown().describe('Ignored.')])),
    })
    .partial().shape,
})

export const scheduleRoutes = [
  route({
    name: 'listSchedules',
    method: 'GET',
    path: '/api/schedules',
    summary: 'List schedules, newest first',
    access: 'viewer',
    query: scheduleQuery,
    returns: pageOf(outputs.Schedule),
    handle: ({ engine, query }) => engine.listSchedules(query),
  }),
  route({
    name: 'listAllSchedules',
    method: 'GET',
    path: '/api/overview/schedules',
    summary: 'List schedules together with those on workflows, newest first and without payloads',
    access: 'viewer',
    query: scheduleQuery,
    returns: pageOf(outputs.ScheduleSummary),
    handle: ({ inspector, query }) => inspector.listAllSchedules(query),
  }),
  route({
    name: 'getSchedule',
    method: 'GET',
    path: '/api/schedules/:key',
    summary: "Get a tenant's schedule",
    access: 'viewer',
    query: tenantQuery,
    returns: outputs.Schedule,
    handle: async ({ engine, query, params: { key } }) =>
      (await engine.getSchedule({ ...query, key })) ?? Promise.reject(noSuchSchedule(key)),
  }),
  route({
    name: 'upsertSchedule',
    method: 'PUT',
    path: '/api/schedules/:key',
    summary: "Create or replace a tenant's schedule",
    access: 'operator',
    body: scheduleBody,
    returns: outputs.Schedule,
    handle({ engine, body, confinedTo, params: { key } }) {
      refuseOtherTenant(body.tenantId, confinedTo)
      if ((body.key ?? key) !== key)
        throw invalidOption(
          'key',
          `${quote(body.key)} differs from the key in the path, ${quote(key)}. Leave it out.`,
        )
      return engine.upsertSchedule({ ...body, key } as ScheduleInput)
    },
  }),
  route({
    name: 'deleteSchedule',
    method: 'DELETE',
    path: '/api/schedules/:key',
    summary: "Delete a tenant's schedule; runs that it has started go on",
    access: 'operator',
    query: tenantQuery,
    returns: z.object({ deleted: z.literal(true) }),
    async handle({ engine, request, query, confinedTo, params: { key } }) {
      refuseOtherTenant(new URL(request.url).searchParams.get('tenantId'), confinedTo)
      await engine.deleteSchedule({ ...query, key })
      return { deleted: true }
    },
  }),
]
