const action = (name, more = {}) => ({ type: 'action', name, ...more })

/** A workflow that uses every step type, and has every duration as text. */
export const everyStep = {
  tenantId: 'acme',
  key: 'everything',
  name: 'Everything',
  isEnabled: false,
  triggerType: 'order.placed',
  cronExpression: '0 9 * * 1-5',
  cronTimezone: 'Europe/Paris',
  cronCatchUp: 'all',
  filter: 'trigger.payload.total > 0',
  output: { id: '{{ run.id }}' },
  timeoutMs: '30d',
  cancelOn: [
    { signal: 'order.canceled', resourceId: '{{ trigger.resourceId }}', filter: 'signal.payload.final' },
  ],
  priority: 7,
  concurrency: { limit: 1, key: '{{ trigger.resourceId }}', onLimit: 'queue' },
  throttle: { limit: 5, windowMs: '1m' },
  debounce: { windowMs: '1s', maxWaitMs: '1m' },
  steps: [
    action('charge', {
      timeoutMs: '10s',
      retryPolicy: { maxAttempts: 3, backoffMs: '1s', maxBackoffMs: '1m', jitter: 0 },
      cache: { key: '{{ run.id }}', ttlMs: '1h' },
      compensate: 'refund',
      fallback: [action('invoice')],
    }),
    { type: 'condition', name: 'large', expression: 'trigger.payload.total > 100', onFalse: 'skip' },
    { type: 'delay', name: 'cool off', delayMs: '3d' },
    { type: 'parallel', name: 'notify', join: 'any', branches: [[action('mail')], [action('sms')]] },
    {
      type: 'switch',
      name: 'route',
      cases: [{ when: 'run.isReplay', steps: [action('again')] }],
      default: [action('anew')],
    },
    {
      type: 'foreach',
      name: 'lines',
      items: 'trigger.payload.lines',
      steps: [action('pick', { input: '{{ item }}' })],
    },
    { type: 'loop', name: 'poll', until: 'index > 2', intervalMs: '5s', steps: [action('ask')] },
    { type: 'graph', name: 'build', nodes: [action('pack', { needs: ['fetch'] }), action('fetch')] },
    {
      type: 'machine',
      name: 'review',
      initial: 'draft',
      states: {
        draft: {
          steps: [action('write')],
          next: [{ to: 'done', when: 'context.write.ok' }, { to: 'draft' }],
        },
        done: {},
      },
    },
    {
      type: 'wait',
      name: 'paid',
      signal: 'order.paid',
      filter: 'signal.payload.ok',
      timeoutMs: '1d',
      onTimeout: 'continue',
    },
    { type: 'workflow', name: 'ship', workflow: 'shipping', detach: true },
  ],
  finally: [action('tidy')],
}
