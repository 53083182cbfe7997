import { expect, test } from 'vitest'
import { drawWorkflow } from '../../src/dashboard/graph/draw.js'
import { groupCalls, precursorsOf } from '../../src/dashboard/graph/draw-calls.js'
import { barsOf } from '../../src/dashboard/run/bars.js'
import { scaleOf } from '../../src/dashboard/run/time-scale.js'
import { parsePayloadSearch } from '../../src/dashboard/text/payload.js'
import { DAY, HOUR, momentOf, relative, span } from '../../src/dashboard/text/times.js'
import { changesBetween, describeChange } from '../../src/dashboard/workflows/changes.js'
import { parseSpec } from '../../src/definition/validate.js'
import { allSteps } from '../../src/definition/walk.js'
import { everyStep } from '../definition/every-step.js'

const levelsOf = (drawing) => [
  drawing,
  ...drawing.boxes.flatMap(({ inner }) => (inner ? levelsOf(inner) : [])),
]

test('draws each step of every type once, inside its frame and clear of the others', () => {
  const spec = parseSpec(everyStep)
  const levels = levelsOf(drawWorkflow(spec))
  const drawn = levels.flatMap(({ boxes }) => boxes.flatMap(({ step }) => step?.name ?? []))
  expect(drawn.sort()).toEqual([...allSteps(spec)].map(({ name }) => name).sort())
  for (const { boxes, edges, width, height } of levels) {
    for (const { path } of edges) expect(path).not.toMatch(/NaN|undefined/)
    for (const a of boxes) {
      expect(Math.min(a.x, a.y, width - a.x - a.width, height - a.y - a.height)).toBeGreaterThan(-0.01)
      const touching = boxes.filter(
        (b) => a.x < b.x + b.width && b.x < a.x + a.width && a.y < b.y + b.height && b.y < a.y + a.height,
      )
      expect(touching).toEqual([a])
    }
  }
})

test('draws branches in their written order, beside empty ones', () => {
  const steps = (count) => Array.from({ length: count }, (_, n) => ({ type: 'action', name: `s${n}` }))
  const branches = [...steps(4).map((step) => [step]), [], []]
  const [, { boxes }] = levelsOf(drawWorkflow({ steps: [{ type: 'parallel', name: 'all', branches }] }))
  expect(boxes.toSorted((a, b) => a.y - b.y).map(({ title }) => title)).toEqual(['s0', 's1', 's2', 's3'])
})

test('gives each attempt a bar of its own, through a backoff and a retry of the run', () => {
  const entries = [
    ['step_scheduled', 0],
    ['step_started', 1, { attempt: 1 }],
    ['log', 2],
    ['step_retrying', 3, { error: 'busy' }],
    ['step_started', 5, { attempt: 2 }],
    ['step_failed', 6, { error: 'declined' }],
    ['step_scheduled', 20],
    ['step_started', 21, { attempt: 1 }],
  ].map(([type, at, detail]) => ({ type, timestamp: new Date(at).toISOString(), detail }))
  expect(barsOf({ stepType: 'action', status: 'running' }, entries)).toEqual([
    { kind: 'queued', status: 'pending', from: 0, to: 1 },
    { kind: 'work', status: 'failed', from: 1, to: 3, attempt: 1, error: 'busy' },
    { kind: 'queued', status: 'pending', from: 3, to: 5 },
    { kind: 'work', status: 'failed', from: 5, to: 6, attempt: 2, error: 'declined' },
    { kind: 'queued', status: 'pending', from: 20, to: 21 },
    { kind: 'work', status: 'running', from: 21, attempt: 1 },
  ])
})

test('folds days of waiting between seconds of work, and leaves a shorter pause to scale', () => {
  const folded = scaleOf(0, 3 * DAY + 2000, [{ from: 1000, ms: 3 * DAY }])
  expect(folded.folds).toEqual([{ label: '3d', from: expect.closeTo(0.3), to: expect.closeTo(0.7) }])
  expect(folded.shareOf(3 * DAY + 1500)).toBeCloseTo(0.85)
  const even = scaleOf(0, 60_000, [{ from: 0, ms: 30_000 }])
  expect([even.folds, even.shareOf(30_000)]).toEqual([[], 0.5])
})

test('words a length of time in at most two units', () => {
  const lengths = [-5, 999, 1250, 61_000, 3_600_000, DAY + 7_260_000]
  expect(lengths.map(span)).toEqual(['0ms', '999ms', '1.25s', '1m 1s', '1h', '1d 2h'])
})

test.each([
  ['order.id=123 order.plan=pro', '{"order":{"id":123,"plan":"pro"}},{"order":{"id":"123","plan":"pro"}}'],
  ['a=1.50 b=true', '{"a":1.5,"b":true},{"a":1.5,"b":"true"},{"a":"1.50","b":true},{"a":"1.50","b":"true"}'],
  ['id="123" note="two words" plan=pro', '{"id":"123","note":"two words","plan":"pro"}'],
  ['zip=01234 big=9007199254740993', '{"zip":"01234","big":"9007199254740993"}'],
  ['__proto__.admin=x', '{"__proto__":{"admin":"x"}}'],
  ['a={} a.__proto__.admin=x', '{"a":{"__proto__":{"admin":"x"}}}'],
  ['{"lines": [{"sku": "a=b"}]}', '{"lines":[{"sku":"a=b"}]}'],
])('reads the payload search %s', (text, json) => {
  expect(JSON.stringify(parsePayloadSearch(text))).toBe(`[${json}]`)
})

test.each(['order', 'id=', 'id="open', 'id=1 and more', '{"id":'])(
  'refuses the payload search %s',
  (text) => {
    expect(() => parsePayloadSearch(text)).toThrow(/field=value|not JSON/)
  },
)

test('refuses a payload search with more readings than the API takes', () => {
  expect(parsePayloadSearch('a=1 b=2 c=3 d=4 e="5"')).toHaveLength(16)
  expect(() => parsePayloadSearch('a=1 b=2 c=3 d=4 e=5')).toThrow('in quotes')
})

test('rounds the distance to a time, and gives the year of one that is not in this year', () => {
  const distances = [2 * DAY - 900, 47 * HOUR, HOUR - 900, 90_400, 500, -500, -36 * HOUR]
  expect(distances.map((ms) => relative(ms, 0))).toEqual([
    'in 2d',
    'in 1d 23h',
    'in 1h',
    'in 1m 30s',
    'in a moment',
    'just now',
    '1d 12h ago',
  ])
  expect(momentOf('2019-06-15T12:00:00Z')).toContain('2019')
  expect(momentOf(Date.now())).not.toContain(String(new Date().getFullYear()))
})

test('compares versions step by step, wherever the steps lie', () => {
  const step = (name, fields = {}) => ({ type: 'action', name, ...fields })
  const version = (when, inner, steps, fields = {}) => ({
    name: 'Test',
    config: {},
    steps: [{ type: 'switch', name: 'route', cases: [{ when, steps: [inner] }] }, ...steps],
    ...fields,
  })
  const old = version('a', step('save'), [step('mail'), step('gone'), step('bill')], { version: 1 })
  const save = step('save', { retryPolicy: { maxAttempts: 5 } })
  const now = version('b', save, [step('bill'), step('mail')], { version: 2, finally: [step('new')] })
  expect(changesBetween(old, now).map(describeChange)).toEqual([
    'route: cases[0].when "a" → "b"',
    'save: retryPolicy.maxAttempts not set → 5',
    'new added',
    'gone removed',
    'steps ["route","mail","gone","bill"] → ["route","bill","mail"]',
    'finally not set → ["new"]',
  ])
  const every = parseSpec(everyStep)
  expect(changesBetween(every, structuredClone(every))).toEqual([])
})

/** Each call is its name, the `order` that it came after, and its own. */
function edgesOf(calls) {
  const groups = groupCalls(
    calls.map(([name, after, order]) => ({ name, call: { kind: 'run', after, order } })),
  )
  return [...precursorsOf(groups)].map(
    ([title, before]) => `${[...before].map((each) => each ?? 'start').join('+')} > ${title}`,
  )
}

test("joins a function's calls as its body made them: side by side, in chains and in a loop", () => {
  expect(
    edgesOf([
      ['a', 0, 2],
      ['b', 0, 1],
      ['b2', 1, 4],
      ['a2', 2, 3],
      ['join', 4],
    ]),
  ).toEqual(['start > a', 'start > b', 'b > b2', 'a > a2', 'a2+b2 > join'])
  expect(edgesOf([['ask', 0, 1], ['tool', 1, 2], ['ask', 2, 3], ['done', 3], ['forgotten']])).toEqual([
    'start+tool > ask',
    'ask > tool',
    'ask > done',
  ])
})

test("keeps a function's graph small, however many names it computes", () => {
  const many = (nameOf) => Array.from({ length: 5000 }, (_, n) => [nameOf(n), n, n + 1])
  expect(edgesOf(many((n) => `${n % 2 ? 'mail' : 'bill'}-cus_A${n}x`))).toEqual([
    'start+mail-cus_… > bill-cus_…',
    'bill-cus_… > mail-cus_…',
  ])
  const edges = edgesOf(many((n) => String(n).replace(/\d/g, (digit) => 'abcdefghij'[digit])))
  expect([edges.length, edges.at(-1)]).toEqual([40, 'di > 4,961 more names'])
})

test('bounds the edges between names that a function calls in every order, and leaves no box without one', () => {
  const letters = [...'abcdefghijklmnopqrstuvwxyz']
  const names = letters.flatMap((one) => letters.flatMap((other) => [one, other]))
  const precursors = edgesOf(names.map((name, n) => [name, n, n + 1])).map((line) => line.split(' > ')[0])
  expect(precursors.filter(Boolean)).toHaveLength(26)
  expect(precursors.join('+').split('+')).toHaveLength(60)
})
