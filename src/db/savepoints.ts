// A transactional handler is already in a transaction, which only the engine may end. So the transactions that its
// own code begins on `ctx.tx`, as an ORM's `transaction()` does, are rewritten as savepoints.
import { MillraceError } from '../base/errors.js'
import { statementsOf, type Token } from './sql-text.js'

/** Spares most queries the parsing. */
const MAY_CONTROL = /\b(begin|start|commit|end|rollback|abort|prepare)\b/i

type Control = 'begin' | 'commit' | 'rollback' | 'other'

/** What a statement does to its transaction. `other` is an ending that no savepoint can stand for. */
function controlOf(tokens: Token[]): Control | undefined {
  const [verb, ...rest] = tokens.map(({ text }) => text)
  if (verb === 'begin' || (verb === 'start' && rest[0] === 'transaction')) return 'begin'
  if (verb === 'prepare') return rest[0] === 'transaction' && rest.length === 1 ? 'other' : undefined
  const isCommit = verb === 'commit' || verb === 'end'
  if ((!isCommit && verb !== 'rollback' && verb !== 'abort') || rest.includes('to')) return undefined
  if (!/^(work|transaction)? ?(and no chain)?$/.test(rest.join(' '))) return 'other'
  return isCommit ? 'commit' : 'rollback'
}

/** It fails a step for good, since the next attempt would send the same. */
export class RefusedEnding extends MillraceError {}

function refusal(statement: string): RefusedEnding {
  return new RefusedEnding(
    'INVALID_STATE',
    `${statement.toUpperCase()} was refused on ctx.tx, since it would end the step's own transaction. Return to commit, throw to roll back, or send BEGIN first to undo a part.`,
  )
}

export interface Rewritten {
  text: string
  /** Call it if the query fails. The savepoints that it would have released are then still there to roll back. */
  onFailure(): void
}

export class Savepoints {
  /** The names of the open ones, outermost first. */
  #open: string[] = []
  #made = 0

  /** Gives nothing for text that needs no change. It throws, and changes nothing, if the text would end the transaction. */
  rewrite(text: string): Rewritten | undefined {
    if (!MAY_CONTROL.test(text)) return undefined
    const open = [...this.#open]
    let mostOpen = this.#open
    let rewritten = ''
    let from = 0
    for (const tokens of statementsOf(text)) {
      const control = controlOf(tokens)
      if (!control) continue
      const name = control === 'begin' ? `millrace_${++this.#made}` : open.pop()
      if (name === undefined || control === 'other')
        throw refusal(tokens.map((token) => token.text).join(' '))
      if (control === 'begin') open.push(name)
      if (control !== 'commit') mostOpen = [...open]
      const release = `release savepoint ${name}`
      const replacement = {
        begin: `savepoint ${name}`,
        commit: release,
        rollback: `rollback to savepoint ${name}; ${release}`,
      }[control]
      rewritten += text.slice(from, tokens[0]?.start) + replacement
      from = tokens.at(-1)?.end ?? from
    }
    if (from === 0) return undefined
    this.#open = open
    const onFailure = (): void => {
      this.#open = mostOpen
    }
    return { text: rewritten + text.slice(from), onFailure }
  }
}
