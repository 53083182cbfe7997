import { z } from 'zod'
import { options, whole } from '../../base/arguments.js'
import type { UpgradeOptions } from '../../types/calls.js'
import { choice, flag, name, nothing, object, runFilter, text } from '../inputs.js'
import { outputs } from '../outputs.js'
import { route } from '../route.js'

const changed = z.object({ count: z.int() })
const refused = z.array(z.object({ reason: z.string(), count: z.int(), runIds: z.array(z.string()) }))
const version = choice(['latest'])

export const steeringRoutes = [
  route({
    name: 'retryRuns',
    method: 'POST',
    path: '/api/runs/retry',
    summary: 'Retry every failed run that matches',
    access: 'operator',
    body: options({ filter: runFilter, reason: text.optional(), version: version.optional() }),
    filterOf: (body) => body.filter,
    returns: changed.extend({ refused: refused.optional() }),
    handle: ({ engine, body }) => engine.retryRuns(body.filter, { version: body.version }),
  }),
  route({
    name: 'upgradeRuns',
    method: 'POST',
    path: '/api/runs/upgrade',
    summary: 'Move the unfinished and failed runs that match to another version of their workflow',
    access: 'operator',
    body: options({
      filter: runFilter,
      toVersion: whole(1)
        .meta({ type: 'integer', minimum: 1, description: 'By default the latest.' })
        .optional(),
      rename: object.meta({ type: 'object', additionalProperties: { type: 'string' } }).optional(),
      dryRun: flag.optional(),
    }),
    filterOf: (body) => body.filter,
    returns: z.object({ upgraded: z.int(), refused }),
    handle: ({ engine, body: { filter, ...settings } }) =>
      engine.upgradeRuns(filter, settings as UpgradeOptions),
  }),
  route({
    name: 'cancelRuns',
    method: 'POST',
    path: '/api/runs/cancel',
    summary: 'Cancel every unfinished run that matches',
    access: 'operator',
    body: options({ filter: runFilter, reason: text.optional() }),
    filterOf: (body) => body.filter,
    returns: changed,
    handle: ({ engine, body }) => engine.cancelRuns(body.filter, body.reason),
  }),
  route({
    name: 'resumeRuns',
    method: 'POST',
    path: '/api/runs/resume',
    summary: 'Resume every paused run that matches',
    access: 'operator',
    body: options({ filter: runFilter }),
    filterOf: (body) => body.filter,
    returns: changed,
    handle: ({ engine, body }) => engine.resumeRuns(body.filter),
  }),
  route({
    name: 'cancelRun',
    method: 'POST',
    path: '/api/runs/:id/cancel',
    summary: 'Cancel a run',
    access: 'operator',
    body: options({ reason: text }).partial(),
    returns: outputs.Run,
    handle: ({ engine, params, body }) => engine.cancelRun(params.id, body.reason),
  }),
  route({
    name: 'retryRun',
    method: 'POST',
    path: '/api/runs/:id/retry',
    summary: 'Go on with a failed run, or run an ended one afresh from a step',
    access: 'operator',
    body: options({ fromStep: name, version }).partial(),
    returns: outputs.Run,
    handle: ({ engine, params, body }) => engine.retryRun(params.id, body),
  }),
  route({
    name: 'pauseRun',
    method: 'POST',
    path: '/api/runs/:id/pause',
    summary: 'Start no further step of a run',
    access: 'operator',
    body: nothing,
    returns: outputs.Run,
    handle: ({ engine, params }) => engine.pauseRun(params.id),
  }),
  route({
    name: 'resumeRun',
    method: 'POST',
    path: '/api/runs/:id/resume',
    summary: 'Let a paused run go on',
    access: 'operator',
    body: nothing,
    returns: outputs.Run,
    handle: ({ engine, params }) => engine.resumeRun(params.id),
  }),
  route({
    name: 'resolveWait',
    method: 'POST',
    path: '/api/runs/:id/waits/:name',
    summary: "Answer a wait, by its name or its step's id; the body is the answer",
    access: 'operator',
    body: object,
    returns: outputs.Run,
    handle: ({ engine, params, body }) => engine.resolveWait(params.id, params.name, body),
  }),
]
