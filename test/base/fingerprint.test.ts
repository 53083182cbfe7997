import { expect, test } from 'vitest'
import { fingerprintOf, messagePattern } from '../../src/base/fingerprint.js'

test.for([
  ['Card of in_1 declined', 'Card of in_22 declined'],
  ['No customer cus_NffrFeUfNV', 'No customer cus_9s6XKzkNRiz8i3'],
  ['No job 3f2b8c1e-0a4d-4c55-9d1e-6b7a8c9d0e1f', 'No job deadbeef'],
  ['No file VbStGXRkQzJdHiLBwmyTa', 'No file V1StGXR8_Z5jdHi6B-myT'],
  ['No user ada@example.com', 'No user bo+7@mail.example.org'],
  ['Order 401 not found', 'Order 503 not found', 'Order 7 not found'],
  ['Invoice 404: answered 503', 'Invoice 88123: answered 503'],
  [
    'Charge of $500 declined',
    'Charge of $1,234.50 declined',
    'Charge of -€5 declined',
    'Charge of 12 EUR declined',
  ],
  ['Refund failed: $500', 'Refund failed: $429'],
  ['The query returned 404 rows', 'The query returned 500 rows', 'The query returned 1 row'],
  ['Timed out after 500 ms', 'Timed out after 503ms', 'Timed out after 1.2 s', 'Timed out after 2 minutes'],
  ['Due 2030-01-01T09:30:00.000Z', 'Due 2031-12-24 10:00:00+02:00', 'Due Tue, 03 Mar 2026 10:00:00 GMT'],
  ['connect ECONNREFUSED 10.0.0.1:443', 'connect ECONNREFUSED 10.0.3.200:5432'],
  ['The provider answered 250 ms late', 'The provider answered 900 ms late'],
  ['No order A1001', 'No order B2002'],
  ['GET /orders/404 timed out', 'GET /orders/12 timed out'],
])('%s has the cause of %s', (messages) => {
  expect(new Set(messages.map(messagePattern)).size, messages.map(messagePattern).join('\n')).toBe(1)
})

test.for([
  'answered N',
  'The provider answered N for invoice in_1',
  'HTTP N',
  'HTTP/1.1 N',
  'HTTP_N',
  'Request failed with status code N',
  '{"statusCode":N,"id":7}',
  'Stripe returned N',
  'got a N from the ledger',
  'got a N back',
  'unexpected N from the ledger',
  'Upstream error (N)',
  'N: no luck',
  'POST /v1/charges N',
  'exited with code N',
])('the number in "%s" tells causes apart', (message) => {
  const [first, second] = ['401', '503'].map((status) => messagePattern(message.replace('N', status)))
  expect(first).not.toBe(second)
})

test.for([
  ['card_declined', 'insufficient_funds'],
  ['getCustomerByEmailAddress is not a function', 'getInvoiceByNumber is not a function'],
  ['ERR_INVALID_ARG_TYPE', 'ERR_STREAM_PREMATURE_CLOSE'],
  ['items.0.price is missing', 'items.0.sku is missing'],
  ['订单123不存在', '订单123已取消'],
  ['The gateway returned 520', 'The gateway returned 522'],
  ['Prisma error P2002', 'Prisma error P2025'],
  ['Ledger 502 Bad Gateway', 'Ledger 504 Gateway Timeout'],
])('%s has another cause than %s', ([first, second]) => {
  expect(messagePattern(first)).not.toBe(messagePattern(second))
})

test('the installation, the workflow, the step and the code each make another cause', () => {
  const error = { code: 'HANDLER_FAILED', message: 'boom', stepName: 'send' }
  const prints = [
    fingerprintOf('a', 'wfd_1', error),
    fingerprintOf('b', 'wfd_1', error),
    fingerprintOf('a', 'wfd_2', error),
    fingerprintOf('a', 'wfd_1', { ...error, stepName: 'load' }),
    fingerprintOf('a', 'wfd_1', { ...error, stepName: undefined }),
    fingerprintOf('a', 'wfd_1', { ...error, code: 'STEP_TIMEOUT' }),
  ]
  expect(new Set(prints).size).toBe(prints.length)
})
