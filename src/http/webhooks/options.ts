import { z } from 'zod'
import { callback, duration, oneOf, oneTenant, options, whole } from '../../base/arguments.js'
import { isRecord } from '../../base/shapes.js'
import type { TriggerInput } from '../../types/records.js'
import type { Duration } from '../../types/workflows.js'
import { PROVIDERS } from './providers.js'

/** What is known of a delivery besides its body. */
export interface WebhookDelivery {
  /** The same for each delivery of one event. */
  id: string
  /** The event's type, as the provider names it. For GitHub it is the event and its action, as in `issues.opened`. */
  type?: string
  headers: Headers
}

/** A signal's fields as a provider has them: `null` is absent, and a whole number stands for its text. */
type Fields = {
  [Field in keyof TriggerInput]?:
    | TriggerInput[Field]
    | null
    | (Field extends 'payload' ? never : number | bigint)
}

type Mapped = Fields | null | undefined

/** One source of webhooks. It needs a `tenantId`, or a `toSignal` that gives one. */
export interface Webhook {
  /** Whose way of signing it follows. `'standard'` is Standard Webhooks, which includes Svix. */
  provider: 'standard' | 'github' | 'stripe'
  /** As the provider shows it. While a secret is being replaced, list both. */
  secret: string | readonly string[]
  /** The tenant of its signals. */
  tenantId?: string
  /**
   * Gives the fields of the signal that differ from the defaults, or `null` to ignore the event. It is
   * called only once the signature holds, and may declare the type of `event` as the provider's SDK has it.
   */
  toSignal?(event: object, delivery: WebhookDelivery): Mapped | Promise<Mapped>
  /** How far a signed timestamp may be from now. Five minutes by default. GitHub signs none. */
  toleranceMs?: Duration
  /** The largest body that is read. By default it is 25 MiB with a `toSignal`, and otherwise the API's limit. */
  maxBodyBytes?: number
}

// No message here quotes a value, which might be the secret.
const secrets = z.preprocess(
  (given) => (Array.isArray(given) ? given : [given]),
  z
    .array(z.unknown())
    .refine(
      (list) => list.length > 0 && list.every((secret) => typeof secret === 'string' && secret.trim() !== ''),
      "is missing or empty. Use the provider's signing secret, or a list of them.",
    )
    .transform((list) => list as string[]),
)

const fields = options({
  provider: oneOf(['standard', 'github', 'stripe']),
  secret: secrets,
  tenantId: oneTenant.optional(),
  toSignal: callback.transform((given) => given as Webhook['toSignal']).optional(),
  toleranceMs: duration(1000).optional(),
  maxBodyBytes: whole(1).optional(),
}).check(({ value: { provider, secret, tenantId, toSignal, toleranceMs }, issues }) => {
  const fault = (field: string, message: string): void =>
    void issues.push({ code: 'custom', path: [field], message, input: undefined })
  if (tenantId === undefined && !toSignal)
    fault('tenantId', 'is required, unless toSignal gives one for each event.')
  if (provider === 'github' && toleranceMs !== undefined)
    fault('toleranceMs', 'has no effect, since GitHub signs no timestamp. Leave it out.')
  const secretFault = secret.map((each) => PROVIDERS[provider].secretFault?.(each)).find(Boolean)
  if (secretFault) fault('secret', secretFault)
})

const SHAPE = "{ provider: 'standard' | 'github' | 'stripe', secret, tenantId or toSignal }"

export const webhooksOption = z.record(
  z.string().regex(/^\w[\w.-]{0,99}$/),
  z.unknown().refine(isRecord, `is not an object such as ${SHAPE}.`).pipe(fields),
  {
    error: ({ code }) =>
      code === 'invalid_key'
        ? 'is not a name for a URL. Use up to 100 letters, digits, dots, hyphens and underscores.'
        : `is not an object of webhooks by name, each ${SHAPE}.`,
  },
)
