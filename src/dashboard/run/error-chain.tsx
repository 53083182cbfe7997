import type { ReactNode } from 'react'
import { type ChainLink, chainOf } from '../../base/error-chain.js'
import type { ErrorDetails } from '../../types/records.js'
import { CopyButton } from '../ui/button.js'

function headline({ title, message }: ChainLink): string {
  return message === undefined ? title : `${title}: ${message}`
}

/** The errors behind a failure, one to a line and without their stacks. */
export function Causes({ details }: { details?: ErrorDetails }): ReactNode {
  const links = details ? chainOf(details).slice(1) : []
  return links.length > 0 && <p className="message muted">{links.map(headline).join('\n')}</p>
}

/** What was thrown and each of its causes. The first stack is open, and the others open on a click. */
export function ErrorChain({ details }: { details?: ErrorDetails }): ReactNode {
  if (!details) return null
  const links = chainOf(details)
  // Without its stack, which a confined caller does not get, a plain error has nothing to add to its message.
  if (links.every(({ title, frames }) => title === 'Error' && frames.length === 0)) return null
  const text = links.map((link) => [headline(link), ...link.frames].join('\n    ')).join('\n')
  return (
    <section className="value" aria-label="Error details">
      <header className="row">
        <h3>Error details</h3>
        <CopyButton text={text} what="error details" />
      </header>
      <ol className="error-chain">
        {links.map((link, n) => (
          // biome-ignore lint/suspicious/noArrayIndexKey: an error has nothing but its place in the chain
          <li key={n} data-nesting={Math.min(link.level, 2)}>
            <strong>{link.title}</strong>
            {link.message !== undefined && `: ${link.message}`}
            {link.frames.length > 0 && (
              <details open={n === 0}>
                <summary className="muted">Stack</summary>
                <pre>{link.frames.join('\n')}</pre>
              </details>
            )}
          </li>
        ))}
      </ol>
    </section>
  )
}
