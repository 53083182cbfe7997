import { type ReactNode, useMemo, useState } from 'react'
import { numeral } from '../text/numbers.js'
import { CopyButton } from './button.js'

const CHARACTERS_PER_LINE = 120
const SNIPPET_LENGTH = 2000
/** Past this, an element for each token would make the page slow. */
const MOST_COLOURED = 50_000
const TOKEN = /("(?:[^"\\]|\\.)*":?|-?\d[\d.e+-]*|true|false|null)/

function classOf(token: string): string {
  if (token.endsWith(':')) return 'json-key'
  return token.startsWith('"') ? 'json-text' : 'json-literal'
}

function coloured(json: string): ReactNode {
  if (json.length > MOST_COLOURED) return json
  return json.split(TOKEN).map((part, n) =>
    n % 2 === 0 ? (
      part
    ) : (
      // biome-ignore lint/suspicious/noArrayIndexKey: a token has nothing but its place
      <span key={n} className={classOf(part)}>
        {part}
      </span>
    ),
  )
}

interface ValueProps {
  title: string
  value: unknown
  /** Shows the value as an error's text, and not as JSON. */
  isError?: boolean
  /** How many are shown at first. */
  lines?: number
}

/** A user's value, of which a long one shows its start until it is asked for. */
export function Value({ title, value, isError, lines = 14 }: ValueProps): ReactNode {
  const [isWhole, setWhole] = useState(false)
  const text = useMemo(
    () => (isError ? String(value) : (JSON.stringify(value, null, 2) ?? '')),
    [value, isError],
  )
  if (value === undefined) return null
  const preview = text
    .slice(0, lines * CHARACTERS_PER_LINE)
    .split('\n', lines)
    .join('\n')
  const shown = isWhole ? text : preview
  return (
    <section className="value">
      <header className="row">
        <h3>{title}</h3>
        <CopyButton text={text} what={title.toLowerCase()} />
      </header>
      {isError ? <pre data-status="failed">{shown}</pre> : <pre>{coloured(shown)}</pre>}
      {preview.length < text.length && (
        <button type="button" className="link" onClick={() => setWhole(!isWhole)}>
          {isWhole ? 'Show less' : `Show all ${numeral(text.length)} characters`}
        </button>
      )}
    </section>
  )
}

/** A user's value within a line of text. */
export function Snippet({ value }: { value: unknown }): ReactNode {
  const [isWhole, setWhole] = useState(false)
  const text = JSON.stringify(value) ?? ''
  return (
    <code className="muted">
      {isWhole ? text : text.slice(0, SNIPPET_LENGTH)}{' '}
      {!isWhole && text.length > SNIPPET_LENGTH && (
        <button type="button" className="link" onClick={() => setWhole(true)}>
          Show all
        </button>
      )}
    </code>
  )
}
