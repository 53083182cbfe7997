// Receives a webhook. It reads the raw body, checks the provider's signature and timestamp, maps the event to a
// signal, and emits that. By default the delivery's id is the idempotency key, so a delivery that is repeated is
// stored once.
import { createHash } from 'node:crypto'
import { quote } from '../../base/errors.js'
import { parseKeepingDigits } from '../../base/json-numbers.js'
import { MIB } from '../../base/limits.js'
import { isRecord } from '../../base/shapes.js'
import { withForeignFields } from '../../signals/foreign-fields.js'
import { arrivals } from '../arrival.js'
import { bodyLimit, parseBody, readBytes } from '../body.js'
import type { Settings } from '../options.js'
import { PRIVATE, Problem, problemOf } from '../problems.js'
import type { Call } from '../route.js'
import { PROVIDERS } from './providers.js'

const TOLERANCE_MS = 300_000
/** GitHub sends up to 25 MB. */
const MAX_BODY_BYTES = 25 * MIB

const RAW_BODY_GONE =
  'Middleware parsed the body, and a signature can be checked only over the raw bytes. Mount Millrace before express.json(), or keep them: express.json({ verify: (req, res, bytes) => { req.rawBody = bytes } }).'

type Source = NonNullable<Settings['webhooks']>[string]

function checkSignature(
  { provider, secret, toleranceMs = TOLERANCE_MS }: Source,
  headers: Headers,
  body: Buffer,
): void {
  const { isSigned, timestamp } = PROVIDERS[provider]
  if (!secret.some((each) => isSigned(headers, body, each)))
    throw new Problem(
      'INVALID_SIGNATURE',
      'No signature fits the body. Check the secret, and that nothing alters the body on its way.',
    )
  const seconds = timestamp?.(headers)
  if (seconds === undefined) return
  if (
    !/^\d{1,12}$/.test(seconds) ||
    Math.abs(Math.floor(Date.now() / 1000) - Number(seconds)) * 1000 > toleranceMs
  )
    throw new Problem(
      'INVALID_SIGNATURE',
      `The signed timestamp is not within ${toleranceMs / 1000} s of now. Check both clocks.`,
    )
}

function textOf(value: unknown): string | undefined {
  return typeof value === 'string' && value !== '' ? value : undefined
}

/** The body of a delivery whose signature holds. No refusal here quotes it. */
async function signedBody({ request, inspector }: Call, source: Source): Promise<Buffer> {
  if (arrivals.get(request)?.isReencoded) throw new Problem('RAW_BODY_MISSING', RAW_BODY_GONE)
  // Without `toSignal` the body is the payload, so nothing is gained by reading a larger one.
  const { maxBodyBytes = Math.max(source.toSignal ? MAX_BODY_BYTES : 0, bodyLimit(inspector.limits)) } =
    source
  const body = await readBytes(
    request,
    maxBodyBytes,
    "Raise the webhook's maxBodyBytes, and let toSignal pick what to store.",
  )
  checkSignature(source, request.headers, body)
  return body
}

/** Anyone can send a delivery that is not signed, so each reason is logged only once in a while. */
function logUnsigned({ throttledLogger }: Call, name: string, { code, message }: Problem): void {
  throttledLogger.log(
    code === 'RAW_BODY_MISSING' ? 'error' : 'warn',
    "A webhook's delivery was refused.",
    { webhook: name.slice(0, 100), code, reason: message },
    code === 'NOT_FOUND' ? 'An unknown webhook' : `${name}: ${message}`,
  )
}

/** Stores the event of a signed body. One that is refused is logged by its id, so that it can be sent again. */
async function store(
  { request, engine, inspector }: Call,
  name: string,
  source: Source,
  body: Buffer,
): Promise<unknown> {
  const { headers } = request
  const provider = PROVIDERS[source.provider]
  let deliveryId = textOf(provider.identify(headers, {}).id)
  try {
    const event = parseBody(provider.json?.(headers, body) ?? body, parseKeepingDigits)
    if (!isRecord(event))
      throw new Problem('INVALID_SIGNAL', `The body is ${quote(event)}, and not a JSON object.`)
    const named = provider.identify(headers, event)
    deliveryId = textOf(named.id) ?? createHash('sha256').update(body).digest('hex')
    const type = textOf(named.type)
    const mapped = source.toSignal ? await source.toSignal(event, { id: deliveryId, type, headers }) : {}
    if (mapped === null || mapped === undefined) return new Response(null, { status: 204, headers: PRIVATE })
    if (!isRecord(mapped))
      throw new Error(
        `toSignal of the webhook ${quote(name)} gave ${quote(mapped)}. Return a signal's fields, or null.`,
      )
    const defaults = {
      // A tenant that a lookup did not find must not fall back to the default one. Any other field may.
      tenantId: Object.hasOwn(mapped, 'tenantId') ? undefined : source.tenantId,
      source: name,
      type: type ?? name,
      payload: event,
      idempotencyKey: `${name}:${deliveryId}`,
    }
    return { id: (await engine.emit(withForeignFields(defaults, mapped))).id }
  } catch (error) {
    // The message may quote the body, and stays out of the log. The handler logs an unexpected error itself.
    const { code, issues } = problemOf(error)
    if (code !== 'INTERNAL')
      inspector.logger.warn(
        { webhook: name, deliveryId, code, paths: issues.map(({ path }) => path) },
        "A webhook's signal was refused.",
      )
    throw error
  }
}

/**
 * Stores a signed delivery as a signal. The answer is a success only once that is committed. Only the provider
 * sees a refusal, so each is also logged.
 */
export async function receive(call: Call, name: string): Promise<unknown> {
  const { webhooks = {} } = call.settings
  const refuse = (error: unknown): never => {
    if (error instanceof Problem) logUnsigned(call, name, error)
    throw error
  }
  const source =
    (Object.hasOwn(webhooks, name) ? webhooks[name] : undefined) ??
    refuse(new Problem('NOT_FOUND', `There is no webhook ${quote(name)}. Check the address.`))
  return store(call, name, source, await signedBody(call, source).catch(refuse))
}
