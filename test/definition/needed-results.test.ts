import { expect, test } from 'vitest'
import { needsOfStep } from '../../src/definition/needed-results.js'

test.each([
  ['context.load.total > context["rate"].value + context.load.tax', ['load', 'rate']],
  ['has(context.load) && context.load.total > 0', []],
  ['"load" in context && context.load.total > 0', []],
  ['context.?load.total.orValue(0) > 0', []],
  ['has(context.load.total)', ['load']],
  ['context.load.?total.orValue(0) > 0', ['load']],
  ['context.load.lines.exists(line, line.total > context.rate.value)', ['load', 'rate']],
  ['context[trigger.payload.step].total > 0', []],
])('%s needs the results %j', (when, names) => {
  expect(needsOfStep({ type: 'action', name: 'next', when }).map(({ name }) => name)).toEqual(names)
})
