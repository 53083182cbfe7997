import { describe, expect, it } from 'vitest'
import { newerPartOf } from '../../src/definition/newer-parts.js'
import { evaluate } from '../../src/expressions/expression.js'
import { action, refused, sandbox, workflow } from '../support/index.js'

const item = {
  total: 1234.5,
  count: 12,
  prices: [19.5, 5, 0.25],
  lines: [
    { sku: 'b', units: 2 },
    { units: 2, sku: 'b' },
    { sku: 'a', units: 7 },
  ],
}

describe('extensions', () => {
  it.each([
    ['[2.5, -2.5, 0.49999999999999994, 7].map(x, math.round(x))', [3, -3, 0, 7]],
    [
      '[math.ceil(-4.7), math.floor(-4.2), math.trunc(-4.7), math.abs(-3), math.sqrt(49)]',
      [-4, -5, -4, 3, 7],
    ],
    [
      '[math.sign(-8), math.sign(0.3), math.greatest(item.prices), math.least(4, 2.5, 9)]',
      [-1, 1, 19.5, 2.5],
    ],
    ['[type(math.greatest(2, 2.0)), type(math.least(2.0, 2)), math.least(6)]', ['int', 'double', 6]],
    ['[math.isNaN(double("NaN")), math.isInf(double("-inf")), math.isFinite(3)]', [true, true, true]],
    ['[math.bitAnd(item.count, 6), math.bitOr(8, 3), math.bitXor(6, 3), math.bitNot(5)]', [4, 11, 5, -6]],
    ['[math.bitShiftLeft(3, 4), math.bitShiftRight(-1, 60), math.bitShiftLeft(3, 64)]', [48, 15, 0]],
    [
      '"%s owes %.2f for %d items (50%%)".format(["Kim", item.total, item.count])',
      'Kim owes 1234.50 for 12 items (50%)',
    ],
    [
      '"%.0f %.0f %.1f %.2f %.1f".format([0.5, 2.5, 0.75, 1.005, 1e21])',
      '0 2 0.8 1.00 1000000000000000000000.0',
    ],
    ['"%e %.1e %.0e %.2e".format([0, 9.99, -0.00025, 1e100])', '0.000000e+00 1.0e+01 -3e-04 1.00e+100'],
    ['"%b %o %x %X %x".format([item.count, 64, -255, "é", b"\\x01"])', '1100 100 -ff C3A9 01'],
    [
      '"%s".format([[1e-7, null, {"b": 1, "a": [true]}, duration("1m")]])',
      '[0.0000001, null, {a: [true], b: 1}, 60s]',
    ],
    [
      '"%s %s".format([timestamp(1800000000), timestamp("2027-01-01T00:00:10.5Z")])',
      '2027-01-15T08:00:00Z 2027-01-01T00:00:10.5Z',
    ],
    [
      '["a😀b".charAt(1), "ab".charAt(2), "a😀b".reverse(), strings.quote("a\\"\\n")]',
      ['😀', '', 'b😀a', '"a\\"\\n"'],
    ],
    ['[0, 2, -1].map(n, "a-b-c-d".replace("-", "+", n))', ['a-b-c-d', 'a+b+c-d', 'a+b+c+d']],
    ['["a😀".replace("", "."), "abc".replace("", ".", 2), "".replace("", ".")]', ['.a.😀.', '.a.bc', '.']],
    [
      '[item.prices.sum(), [].sum(), [1, 2].sum() / 2, [duration("1m"), duration("5s")].sum()]',
      [24.75, 0, 1, '65s'],
    ],
    [
      '[[10, 9.5, 1].sort(), ["b", "B", "a"].sort(), [1, 2].reverse()]',
      [
        [1, 9.5, 10],
        ['B', 'a', 'b'],
        [2, 1],
      ],
    ],
    ['item.lines.sortBy(line, -line.units).map(line, line.sku)', ['a', 'b', 'b']],
    ['[size(item.lines.distinct()), [1, 1.0, "1", [1], [1.0], null].distinct()]', [2, [1, '1', [1], null]]],
    ['[[1, [2, [3]], []].flatten(), [[[1]], 2].flatten(2), [[1]].flatten(0)]', [[1, 2, [3]], [1, 2], [[1]]]],
    ['[item.prices.slice(1, 3), item.prices.slice(3, 3)]', [[5, 0.25], []]],
    [
      '[item.prices.all(i, v, v > i), {"a": 1}.exists(k, v, k == "a" && v == 1), [4, 4].existsOne(i, v, i == 1)]',
      [false, true, true],
    ],
    [
      '[[5, 6, 7].transformList(i, v, i != 1, i * v), {"a": 1, "b": 2}.transformMap(k, v, v > 1, v * 2)]',
      [[0, 14], { b: 4 }],
    ],
    [
      '[item.?count.optMap(n, n * 2), item.?absent.optMap(n, n * 2), optional.of(item).optFlatMap(x, x.?count)]',
      [24, null, 12],
    ],
    ['[optional.ofNonZeroValue("").orValue("none"), optional.none().hasValue()]', ['none', false]],
    ['[base64.encode(b"ok"), string(base64.decode("b2s")), uint("7")]', ['b2s=', 'ok', 7]],
    ['-9223372036854775808 < 0 && 18446744073709551615u > 9223372036854775807', true],
    ['[b"é😀".hex(), b"\\xe9".hex()]', ['c3a9f09f9880', 'e9']],
    ['[["ab"]].map(strings, strings.size())', [1]],
  ])('%s', (text, expected) => expect(evaluate(text, { item })).toStrictEqual(expected))

  it.each([
    ['round(1.5)', 'write it as math.round(value)'],
    ['math.rond(1.5)', 'Did you mean "math.round"?'],
    ['math.least()', 'wrong number of arguments'],
    ['math.least([])', 'empty list'],
    ['math.greatest(1, "2")', 'takes numbers'],
    ['math.bitOr(1.5, 1)', 'whole numbers'],
    ['math.bitShiftLeft(1, -2)', 'negative'],
    ['math.sqrt(-1)', 'JSON cannot hold'],
    ['"%s %s".format([1])', 'more clauses'],
    ['"%d".format(["1"])', '%d in format() does not work on a string'],
    ['"100%".format([])', 'write %%'],
    ['"%.999f".format([1])', 'at most 100'],
    ['"ab".charAt(3)', 'outside the text'],
    ['["1"].sum()', 'numbers or durations'],
    ['[9223372036854775807, 1].sum()', '64 bits'],
    ['[1, "a"].sort()', 'cannot be put in order'],
    ['[{}].sort()', 'cannot be put in order'],
    ['[1].slice(0, 2)', 'outside a list of 1'],
    ['[1].flatten(-1)', 'negative'],
    ['base64.decode("b2s*")', 'not base64'],
    ['uint(-1)', 'negative'],
  ])('refuses %s', (text, cause) => expect(() => evaluate(text, {})).toThrow(cause))
})

describe('the budget', () => {
  const long = Array.from({ length: 10_000 }, (_, id) => ({ id: (id * 7919) % 5000, tags: ['a', 'b'] }))
  const doubled = (seed, twice) => `[${seed}]${`.map(x, ${twice})`.repeat(60)}`

  it('has room to sort, sum, flatten and deduplicate 10,000 items', () => {
    const text =
      '[size(item.distinct()), item.map(x, x.id).sort()[2], item.map(x, 1).sum(), size(item.map(x, x.tags).flatten())]'
    expect(evaluate(text, { item: long })).toEqual([5000, 1, 10_000, 20_000])
  })

  it.each([
    `${doubled('1', '[x, x]')}.flatten(99)`,
    `${doubled('1', '[x, x]')}.distinct()`,
    `"%s".format(${doubled('1', '[x, x]')})`,
    doubled('"ab"', '"%s%s".format([x, x])'),
    doubled('"ab"', '"%x".format([x])'),
    doubled('"ab"', 'x.replace("", x)'),
    doubled('"\\\\"', 'strings.quote(x)'),
    ...['sum()', 'sort()', 'reverse()', 'slice(0, 9999)'].map(
      (call) => `cel.bind(ids, item.map(x, x.id), ids.all(x, ids.${call} != null))`,
    ),
    'cel.bind(ids, item.map(x, x.id), ids.all(x, math.least(ids) == 0))',
    'item.all(x, "%.100e".format([5e-324]) != "")',
  ])('stops costly work (%#)', (text) =>
    expect(() => evaluate(text, { item: long })).toThrow('too much time or memory'),
  )
})

describe('beside a worker of 0.1.0', () => {
  const rounds = action('work', { input: { to: ['{{ 1 }} and {{ math.round(1.5) }}'] } })

  it.each([
    [{ steps: [{ type: 'foreach', name: 'each', items: '[1]', steps: [rounds] }] }, 'math.round()'],
    [{ filter: '[1].all(i, v, true)' }, 'all() with two variables'],
    [{ output: '{{ "a".replace("a", "b", 1) }}' }, 'replace()'],
    [{ output: '{{ "a".replace("a", "b") }}', config: { text: '{{ [1].sum() }}' } }, undefined],
  ])('finds what that worker lacks (%#)', (fields, part) => {
    expect(newerPartOf({ name: 'Test', steps: [action('work')], ...fields })).toBe(
      part && `expression with ${part}`,
    )
  })

  it('saves no workflow with a new function until that worker has gone', async () => {
    const box = await sandbox()
    const engine = await box.engine()
    await box.pool.query(`insert into millrace_workers
      (id, lease_ms, lease_until, handlers, concurrency, transport, job_queue, started_at)
      values ('wrk_old', 1000, now() + interval '1 hour', '{}', 1, '', '', now())`)
    const error = await refused('INVALID_STATE', engine.createWorkflow(workflow([rounds])))
    expect(error.message).toMatch(/math\.round\(\).*wrk_old/)
    await box.pool.query('delete from millrace_workers')
    expect((await engine.createWorkflow(workflow([rounds]))).version).toBe(1)
  })
})
