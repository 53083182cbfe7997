// A step's path is its address in its run. It has one segment for each level of nesting, joined by `/`. A segment is
// `<sequence>.<index>`: the sequence names one list of steps inside the parent, by a letter and a number, and the
// index is the step's position in that list. The workflow's own `steps` have no letter or number. So `.2/b1.0` is the
// first step of the second branch of the third step.
//
// A scope is a set of steps that share their results: the run is one, and each item of a `foreach` is another. Paths
// are stored, so their format must not change.

/**
 * The letter of each kind of sequence. `dynamic` holds the steps that an action returned, `undo` a compensation, and `call` a
 * function's calls of one name.
 */
export const SEQUENCE = {
  main: '',
  branch: 'b',
  case: 'c',
  item: 'i',
  iteration: 'p',
  node: 'n',
  dynamic: 'd',
  fallback: 'x',
  undo: 'u',
  finally: 'f',
  call: 'k',
} as const

export type SequenceKind = (typeof SEQUENCE)[keyof typeof SEQUENCE]

/** One list of steps inside a parent: a branch, a case, an item and so on. */
export interface Sequence {
  kind: SequenceKind
  number: number
}

export const MAIN_SEQUENCE: Sequence = { kind: SEQUENCE.main, number: 0 }

/** The step that holds a function's body. The function's calls are its children. */
export const BODY_PATH = '.0'

/** The scope of the steps that are in no `foreach`. */
export const RUN_SCOPE = ''

/** The start that all paths in a sequence share. For an item's sequence, it is also the item's scope. */
export function sequencePath(parentPath: string | undefined, { kind, number }: Sequence): string {
  return `${parentPath === undefined ? '' : `${parentPath}/`}${kind}${kind === SEQUENCE.main ? '' : number}.`
}

export function parentOf(path: string): string | undefined {
  const cut = path.lastIndexOf('/')
  return cut < 0 ? undefined : path.slice(0, cut)
}

/** Whether `path` is nested in the step at `parentPath`. `undefined` stands for the run, which holds every path. */
export function isBelow(path: string, parentPath: string | undefined): boolean {
  return parentPath === undefined || path.startsWith(`${parentPath}/`)
}

export function placeOf(path: string): { sequence: Sequence; index: number } {
  const segment = path.slice(path.lastIndexOf('/') + 1)
  const dot = segment.indexOf('.')
  const sequence =
    dot === 0 ? MAIN_SEQUENCE : { kind: segment[0] as SequenceKind, number: Number(segment.slice(1, dot)) }
  return { sequence, index: Number(segment.slice(dot + 1)) }
}

/** The path's ancestors, outermost first, and then the path itself. */
export function ancestryOf(path: string): string[] {
  const parent = parentOf(path)
  return parent === undefined ? [path] : [...ancestryOf(parent), path]
}

/** The scopes whose results a step sees, outermost first. It writes to the last. */
export function scopesOf(path: string): string[] {
  const scopes = [RUN_SCOPE]
  for (let at = path.indexOf('/i'); at >= 0; at = path.indexOf('/i', at + 1)) {
    scopes.push(path.slice(0, path.indexOf('.', at) + 1))
  }
  return scopes
}

export function scopeOf(path: string): string {
  const at = path.lastIndexOf('/i')
  return at < 0 ? RUN_SCOPE : path.slice(0, path.indexOf('.', at) + 1)
}

/** Whether the step belongs to a rollback or to `finally`, which go on after a cancel. */
export function isCleanUp(path: string): boolean {
  return path.startsWith(SEQUENCE.finally) || path.includes(`/${SEQUENCE.undo}`)
}

export function isInIteration(path: string): boolean {
  return path.includes(`/${SEQUENCE.iteration}`)
}

/** Whether a path is in an earlier iteration than another, at the first point where the two part. */
export function isInEarlierIteration(path: string, other: string): boolean {
  let at = 0
  while (at < path.length && path[at] === other[at]) at++
  const start = path.lastIndexOf('/', at) + 1
  if (path[start] !== SEQUENCE.iteration || other[start] !== SEQUENCE.iteration) return false
  return Number.parseInt(path.slice(start + 1), 10) < Number.parseInt(other.slice(start + 1), 10)
}

/**
 * The key of the message that begins, enqueues or wakes a step later. A step has at most one such message at a time.
 */
export function timerKey(step: { path: string }): string {
  return `timer:${step.path}`
}

/** Whether the step belongs to the `finally` of an ending that a retry has since undone. */
export function isInEarlierFinally(path: string, retries: number): boolean {
  const current = sequencePath(undefined, { kind: SEQUENCE.finally, number: retries })
  return path.startsWith(SEQUENCE.finally) && !path.startsWith(current)
}
