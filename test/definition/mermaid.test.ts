import { toMermaid } from 'millrace'
import { expect, it } from 'vitest'
import { everyStep } from './every-step.js'

/** The edges, with each node's id replaced by the first line of its label. */
function edges(chart) {
  const names = new Map(
    [...chart.matchAll(/^ {2}(n\d+)[[({/]+"(.*?)(?:<br\/>|")/gm)].map(([, id, name]) => [
      id,
      name.trim() || 'o',
    ]),
  )
  return [...chart.matchAll(/^ {2}(n\d+) (\S*->)(?:\|"(.*)"\|)? (n\d+)$/gm)].map(
    ([, from, , label, to]) => `${names.get(from)} >${label ? ` ${label} >` : ''} ${names.get(to)}`,
  )
}

it('draws where every type of step leads', () => {
  expect(edges(toMermaid(everyStep)).sort()).toEqual(
    [
      'Everything > charge',
      'charge > on failure > invoice',
      'charge > large',
      'invoice > large',
      'large > true > cool off',
      'large > false > notify',
      'cool off > notify',
      'notify > mail',
      'notify > sms',
      'mail > o',
      'sms > o',
      'o > route',
      'route > run.isReplay > again',
      'route > otherwise > anew',
      'again > lines',
      'anew > lines',
      'lines > each item > pick',
      'pick > poll',
      'poll > each pass > ask',
      'ask > poll',
      'poll > done > build',
      'build > fetch',
      'fetch > pack',
      'pack > review',
      'review > draft',
      'draft > write',
      'write > context.write.ok > done',
      'write > draft',
      'done > paid',
      'paid > ship',
      'ship > finally',
      'finally > tidy',
      'tidy > end',
    ].sort(),
  )
})

it('keeps names as text', () => {
  const name = '"]; click n0 call x()\n%%{init}%% <img src=x> `a` $$b$$ fa:fa-x #35;'
  const chart = toMermaid({ name: 'Test', steps: [{ type: 'action', name }] })
  const label = /^ {2}n1\["(.*)"\]$/m.exec(chart)[1]
  expect(label.replace(/#\d+;/g, '')).toMatch(/^[\w =-]+$/)
  expect(label.replace(/#(\d+);/g, (_, point) => String.fromCodePoint(point))).toBe(name.replace('\n', ' '))
})

it('refuses a definition that could not be saved', () => {
  expect(() => toMermaid({ name: 'Test', steps: [] })).toThrow(
    expect.objectContaining({ code: 'INVALID_DEFINITION' }),
  )
})
