import { z } from 'zod'
import {
  date,
  expectedType,
  longKey,
  name,
  oneOf,
  oneTenant,
  options,
  parseArgument,
  whole,
} from '../base/arguments.js'
import { digest, newId } from '../base/ids.js'
import { Json } from '../base/json.js'
import type { Limits } from '../base/limits.js'
import { payloadOf } from '../base/payload.js'
import { clientOf, KNOWN_TRANSACTIONS } from '../db/libraries.js'
import type { Signal, Version } from '../interpreter/model.js'
import type { Lineage } from '../interpreter/stored.js'
import { jsonObject } from '../queries/parse.js'

/** A signal that has been checked but not yet matched, with the options that decide what it starts. */
export interface Draft {
  /** Its `createdAt` is set when it is matched, unless `isStored`. */
  signal: Signal
  lineage: Lineage
  dedupeKey?: string
  startAt?: number
  priority?: number
  /** Of the run that `direct` starts. */
  uniqueKey?: string
  /** The run whose handler emits it, outside a transaction. It is refused if that run has been erased. */
  emittedBy?: string
  /** It is being replayed or routed, and so is stored already. */
  isStored?: boolean
  /** It starts this workflow and no other, whatever the workflow's filters say. */
  direct?: Version
  /** It is a tick of this workflow's schedule. */
  tickOf?: string
  /** It is a tick of this schedule from `upsertSchedule`. It is `direct`, and meets limits as an emitted signal does. */
  scheduleId?: string
  /** Of the workflows that it matches, only this one starts. */
  only?: string
}

const EMPTY = Json.of<Record<string, unknown>>({})

/** `id` and `createdAt` are ignored, so that a signal which was read back can be emitted again. */
const signalInput = options({
  tenantId: oneTenant,
  source: name,
  type: name,
  resourceType: name.optional(),
  resourceId: longKey.optional(),
  environment: name.optional(),
  payload: jsonObject.optional(),
  idempotencyKey: longKey
    .refine((key) => key !== '', 'is empty. Leave it out, or use text that is unique to this signal.')
    .optional(),
  id: z.unknown().optional(),
  createdAt: z.unknown().optional(),
})

const emitOptions = options({
  client: expectedType(KNOWN_TRANSACTIONS, (given) => clientOf(given) !== undefined).transform(clientOf),
  startAt: date.transform((time) => time.getTime()),
  priority: whole(1, 10),
  expiresAt: date.transform((time) => time.getTime()),
}).partial()

const startOptions = options({
  ...emitOptions.shape,
  uniqueKey: longKey
    .refine((key) => key !== '', 'is empty. Leave it out, or use text that names the work.')
    .optional(),
  onDuplicate: oneOf(['keep', 'replace']).optional(),
}).refine(({ uniqueKey, onDuplicate }) => onDuplicate === undefined || uniqueKey !== undefined, {
  path: ['onDuplicate'],
  error: 'has no effect without uniqueKey. Add uniqueKey, or remove it.',
})

export type ParsedStartOptions = z.output<typeof startOptions>

export function parseStartOptions(given: unknown): ParsedStartOptions {
  return given === undefined ? {} : parseArgument(startOptions, given)
}

export type ParsedEmitOptions = z.output<typeof emitOptions>

export function parseEmitOptions(given: unknown): ParsedEmitOptions {
  return given === undefined ? {} : parseArgument(emitOptions, given)
}

/** Checks a signal's shape, and copies its payload, so that later changes to the caller's object make no difference. */
export function draftOf(
  input: unknown,
  root: PropertyKey[],
  limits: Limits,
  { startAt, priority, expiresAt }: ParsedEmitOptions,
): Draft {
  const fields = parseArgument(signalInput, input, root, 'INVALID_SIGNAL')
  const { tenantId, type, idempotencyKey } = fields
  const payload =
    fields.payload === undefined
      ? EMPTY
      : payloadOf(fields.payload, [...root, 'payload'], limits, 'INVALID_SIGNAL')
  return {
    signal: Object.assign(fields, { id: newId('trg'), payload, createdAt: 0, expiresAt }),
    lineage: { depth: 1 },
    dedupeKey: idempotencyKey && digest('emit', tenantId, type, idempotencyKey),
    startAt,
    priority,
  }
}
