import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'
import { DRILLS } from './drills.js'
import { FAULTS, type FaultKind } from './faults.js'
import { FEATURES } from './features.js'
import { SAFEGUARDS } from './mutants.js'

export const USAGE = `npm run chaos -- [flags]

Runs random workflows on servers of its own, breaks things meanwhile, and checks what was recorded.
The seed fixes the workflows, signals, commands and faults, but not their timing.

  --seed N            random by default
  --runs N            runs to start, children aside (2000)
  --faults N          faults to spread among them (14)
  --kinds A,B         of ${Object.keys(FAULTS).join(', ')} (all)
  --features A,B      of ${Object.keys(FEATURES).join(', ')} (all), or none
  --featured SHARE    of signals that use one of those features (0.2)
  --released          makes one worker 0.1.0, and leaves out the features and faults that it bars
  --backend NAME      redis or postgres (redis)
  --steps-per-job N   the engine's stepsPerJob (1)
  --workers N         worker processes (3)
  --concurrency N     of each worker (32)
  --rich SHARE        of the other signals that start a nested workflow, from 0 to 1 (0.1)
  --costly SHARE      of the other workflows' steps that stream, and that are transactional or under a limit (0.13)
  --minutes N         gives up, and fails, after this long (10)
  --patience N        gives up, and fails, after this many seconds in which nothing moves (30)
  --without A,B       takes safeguards out of a copy of the engine, to see the checker object: ${Object.keys(SAFEGUARDS).join(', ')}
  --drills            in place of random runs and faults, plays stories that each go wrong without one safeguard
  --verbose           prints what the workers logged, and the record of each run at fault`

const NUMBERS = {
  runs: 2000,
  faults: 14,
  'steps-per-job': 1,
  workers: 3,
  concurrency: 32,
  rich: 0.1,
  featured: 0.2,
  costly: 0.13,
  minutes: 10,
  patience: 30,
}

export function readSettings(args: string[]) {
  const texts = ['seed', 'kinds', 'features', 'backend', 'without', ...Object.keys(NUMBERS)]
  const { values } = parseArgs({
    args,
    options: {
      ...Object.fromEntries(texts.map((flag) => [flag, { type: 'string' }])),
      released: { type: 'boolean' },
      drills: { type: 'boolean' },
      verbose: { type: 'boolean' },
      help: { type: 'boolean' },
    },
  })
  function number(flag: string, least = 0, fallback = NUMBERS[flag]) {
    const value = Number(values[flag] ?? fallback)
    if (!Number.isFinite(value) || value < least)
      throw new Error(`--${flag} must be a number, ${least} or more.`)
    return value
  }
  function oneOf(flag: string, value: string, choices: string[]) {
    if (!choices.includes(value)) throw new Error(`--${flag} must be one of ${choices.join(', ')}.`)
    return value
  }
  const backend = oneOf('backend', values.backend ?? 'redis', ['redis', 'postgres'])
  const { released, drills } = values
  if (drills && (released || values.features)) throw new Error('--drills needs every feature.')
  const someOf = (flag: string, choices: string[], fallback = choices): string[] =>
    values[flag] === 'none'
      ? []
      : (values[flag]?.split(',') ?? fallback).map((each) => oneOf(flag, each, choices))
  const possible = (table) =>
    Object.keys(table).filter(
      (name) => !(released && table[name].isNew) && (backend === 'redis' || table[name].on !== 'redis'),
    )
  const kinds = someOf('kinds', possible(FAULTS)) as FaultKind[]
  return {
    seed: number('seed', 0, randomInt(2 ** 31)),
    drills: drills ? Object.keys(DRILLS) : [],
    runs: drills ? 0 : number('runs', 1),
    faults: kinds.length > 0 && !drills ? number('faults') : 0,
    kinds,
    features: someOf('features', possible(FEATURES)),
    featured: number('featured'),
    released,
    backend,
    stepsPerJob: number('steps-per-job', 1),
    workers: number('workers', 2),
    concurrency: number('concurrency', 1),
    rich: number('rich'),
    costly: number('costly', 0.01),
    minutes: number('minutes'),
    patience: number('patience', 1),
    without: someOf('without', Object.keys(SAFEGUARDS), []),
    verbose: values.verbose,
    help: values.help,
  }
}
