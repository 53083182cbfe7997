import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { gzipSync } from 'node:zlib'
import { Ajv } from 'ajv'
import { describe, expect, test } from 'vitest'
import { parse } from 'yaml'
import { everyStep } from '../definition/every-step.js'
import { action, projectRoot, spawnNode } from '../support/index.js'
import { CONTROL, connected, HOSTILE, terminal, utf16 } from './command.js'

const yaml = (key: string) => `key: ${key}
name: Café ☕
description: |
  Two
  lines
steps:
  - type: action
    name: first
    retryPolicy: { maxAttempts: 3, backoffMs: 2s }
  - type: action
    name: second
    retryPolicy: { maxAttempts: 3, backoffMs: 2s }
`
const json = (key: string) => JSON.stringify(parse(yaml(key)), null, '\t')

describe('workflow files', { timeout: 180_000 }, () => {
  test('files as people save them give the same workflow as a clean one', async () => {
    const { cli, engine } = await connected()
    const saved = {
      'clean.yaml': yaml('clean'),
      'bom.yaml': `\ufeff${yaml('bom')}`,
      'crlf.yml': yaml('crlf').replaceAll('\n', '\r\n'),
      'cr.yaml': yaml('cr').replaceAll('\n', '\r'),
      'le.yaml': utf16(`\ufeff${yaml('le').replaceAll('\n', '\r\n')}`),
      'be.yaml': utf16(`\ufeff${yaml('be')}`).swap16(),
      'unmarked.yaml': utf16(yaml('unmarked')),
      'several.yaml': `# Two\n\n---\n${yaml('one')}\n---\n# none\n---\n${yaml('two')}...\n`,
      'merged.yaml': yaml('merged')
        .replace('{ max', '&retry { max')
        .replace(/Policy: {.*/, 'Policy: { <<: *retry }'),
      'tabs.json': `\ufeff${json('tabs')}`,
      'notes.json': `// A note\n${json('notes').replace('{', '{ "$schema": "https://a/b", /* more */').replace(/\n}$/, ',\n}')}`,
      'list.json': `[${json('three')},${json('four')}]`,
    }
    await cli.ok('apply --tenant acme', ...Object.entries(saved).map(([name, text]) => cli.write(name, text)))
    const { items } = await engine.listWorkflows()
    expect(items).toHaveLength(14)
    const retryPolicy = { maxAttempts: 3, backoffMs: 2000 }
    const steps = [action('first', { retryPolicy }), action('second', { retryPolicy })]
    for (const stored of items)
      expect(stored).toMatchObject({ name: 'Café ☕', description: 'Two\nlines\n', steps })
  })

  test('validate shows every fault with its file, line and column, and suggests the field that was meant', async () => {
    const cli = terminal()
    cli.write(
      'a.yaml',
      utf16(
        `\ufeff${yaml('a')}---\nname: B\ntrigerType: x\nsteps:\n  - type: delay\n    name: d\n    delayMs: 5 minutse\n  - type: action\n`.replaceAll(
          '\n',
          '\r\n',
        ),
      ),
    )
    cli.write(
      'b.json',
      `{\n  "name": "B",\n  "steps": [{ "type": "acton", "name": "a" }],\n  ${JSON.stringify(HOSTILE)}: 1\n}`,
    )
    const told = await cli.fails(1, 'validate a.yaml b.json missing.yaml .')
    expect(told).toContain('a.yaml:15:1: trigerType: is not a known field here. Did you mean "triggerType"?')
    expect(told).toContain('a.yaml:19:14: steps[0].delayMs: "5 minutse" is not a duration.')
    expect(told).toContain('  19 |     delayMs: 5 minutse\n                    ^\n')
    expect(told).toContain('a.yaml:20:5: steps[1].name: is required.')
    expect(told).toContain('b.json:3:23: steps[0].type: "acton" is not a step type. Did you mean "action"?')
    expect(told).toContain('b.json:4:3: ')
    expect(told).toContain('missing.yaml: There is no such file.')
    expect(told).toContain('.: This is a folder.')
    expect(told).not.toMatch(CONTROL)
  })

  test('a file that cannot be read as it was meant is refused with the cause', async () => {
    const cli = terminal()
    const layers = Array.from({ length: 30 }, (_, n) => `a${n + 1}: &a${n + 1} [${Array(9).fill(`*a${n}`)}]`)
    const cases = {
      'bomb.yaml': [['a0: &a0 lol', ...layers].join('\n'), 8, 'With its aliases written out'],
      'cycle.yaml': ['a: &a [*a]', 1, 'inside the value that it stands for'],
      'large.yaml': [`# ${'x'.repeat(3_000_000)}`, undefined, 'larger than 2 MiB'],
      'crowded.yaml': [`[${'1,'.repeat(1_000_000)}]`, undefined, 'more than 250,000 words'],
      'deep.json': [`${'['.repeat(20_000)}${']'.repeat(20_000)}`, 1, 'nested'],
      'latin.yaml': [Buffer.from(yaml('latin'), 'latin1'), 2, 'not UTF-8'],
      'packed.yaml': [gzipSync(yaml('packed')), undefined, 'compressed'],
      'empty.yaml': ['# Nothing yet\n', undefined, 'holds no workflow'],
      'twice.yaml': [`${yaml('twice')}name: Again`, 13, '"name" is given twice'],
      'pasted.yaml': [yaml('pasted').replace('name: ', 'name:\u00a0'), 2, 'no-break space'],
      'fenced.yaml': [`\`\`\`yaml\n${yaml('fenced')}`, 1, 'Markdown fence'],
      'tab.yaml': ['steps:\n\t- type: action', 2, 'indented with spaces'],
      'template.yaml': [`${yaml('template')}output: {{ context.first }}`, 13, 'begins with "{{" in quotes'],
      'digits.yaml': [`${yaml('digits')}config: { id: 12345678901234567891 }`, 13, 'too many digits'],
      'cut.json': [json('cut').slice(0, -3), 22, 'not valid JSON: a closing "]" is missing'],
    }
    const { code, stdout } = await cli.run(
      'validate --json',
      ...Object.entries(cases).map(([name, [text]]) => cli.write(name, text)),
    )
    expect(code).toBe(1)
    expect(JSON.parse(stdout).faults.map(({ file, line, message }) => [file, line, message])).toEqual(
      Object.entries(cases).map(([file, [, line, cause]]) => [file, line, expect.stringContaining(cause)]),
    )
  })

  test('validate and graph need no database', async () => {
    const cli = terminal()
    cli.write('a.yaml', yaml('a'))
    expect(await cli.ok('validate a.yaml')).toBe('✓ a.yaml: a is valid\n')
    expect((await cli.pipe(yaml('a'), 'graph -')).stdout).toMatch(/^flowchart TD\n.*"first.*"second/s)
    expect(await cli.fails(1, 'graph b.yaml')).toContain('b.yaml: There is no such file')
  })

  test('apply says what it changed', async () => {
    const { cli } = await connected()
    cli.write('a.yaml', `tenantId: acme\n${yaml('a')}---\ntenantId: '*'\n${yaml('b')}`)
    expect(await cli.ok('apply a.yaml')).toMatch(
      /^WORKFLOW .*\na +acme +1 +created +wfd_\w+\nb +\* +1 +created/,
    )
    cli.write('a.yaml', `tenantId: acme\n${yaml('a')}---\ntenantId: '*'\npriority: 2\n${yaml('b')}`)
    expect(await cli.json('apply a.yaml')).toMatchObject([
      { key: 'a', version: 1, change: 'unchanged' },
      { key: 'b', version: 2, change: 'updated' },
    ])
  })

  test('apply stores nothing when a file has a fault, or the database refuses one workflow', async () => {
    const { cli, engine, box } = await connected()
    cli.write('good.yaml', `tenantId: acme\n${yaml('good')}`)
    cli.write('bad.yaml', `${yaml('a').replace('key: a\n', '')}---\ntenantId: acme\n${yaml('good')}`)
    const told = await cli.fails(1, 'apply good.yaml bad.yaml missing.yaml')
    expect(told).toMatch(
      /key: is required.*--tenant.*also the key of a workflow in good.yaml.*no such file.*Nothing was applied/s,
    )

    await box.pool.query(
      "alter table millrace_workflow_definitions add constraint picky check (key <> 'last')",
    )
    expect(
      await cli.fails(1, 'apply good.yaml --tenant acme', cli.write('last.yaml', yaml('last'))),
    ).toContain('picky')
    expect((await engine.listWorkflows()).items).toEqual([])
  })
})

describe('the JSON Schema', { timeout: 180_000 }, () => {
  test('is what the generator makes of the schemas today', async () => {
    const { code, stderr } = await spawnNode('scripts/workflow-schema.ts', { args: ['--check'] }).exited
    expect({ code, stderr }).toEqual({ code: 0, stderr: '' })
  })

  test('accepts every type of step and the examples in the manual, and refuses mistakes', () => {
    const accepts = new Ajv().compile(
      JSON.parse(readFileSync(join(projectRoot, 'workflow.schema.json'), 'utf8')),
    )
    const manual = readFileSync(join(projectRoot, 'docs/guides/workflow-files.md'), 'utf8')
    const example = parse(/```yaml\n(.*?)```/s.exec(manual)[1])
    for (const good of [everyStep, example, [example], { $schema: 'a', ...example }])
      expect(accepts(good), JSON.stringify(accepts.errors)).toBe(true)
    for (const step of [
      action('a', { retryPolcy: {} }),
      action('a', { timeoutMs: 'soon' }),
      { type: 'nap', name: 'a' },
    ])
      expect(accepts({ name: 'A', steps: [step] })).toBe(false)
  })
})

test.each(['*/5 * * * *', '* * * * *'])('the bare schedule %s is told to take quotes', async (schedule) => {
  const cli = terminal()
  cli.write('tick.yaml', `name: Tick\ncronExpression: ${schedule}\nsteps: [{ type: action, name: work }]`)
  expect(await cli.fails(1, 'validate tick.yaml')).toMatch(/tick\.yaml:2:\d+: .*Put the schedule in quotes/)
})
