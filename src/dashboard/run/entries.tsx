import type { ReactNode } from 'react'
import type { TimelineEntry } from '../../client/index.js'
import { useKept } from '../app/place.js'
import { numeral } from '../text/numbers.js'
import { clockOf } from '../text/times.js'
import { Moment } from '../ui/time.js'
import { Snippet } from '../ui/value.js'

const AT_A_TIME = 50

/** The first of many, and a button for more. With `keptAs`, Back finds as many as were shown. */
export function Portions<Item>(props: {
  items: Item[]
  keptAs?: string
  children(item: Item, place: number): ReactNode
}): ReactNode {
  const { items, keptAs, children } = props
  const [count, setCount] = useKept(keptAs, AT_A_TIME)
  return (
    <>
      <ol className="entries">
        {items.slice(0, count).map((item, n) => (
          // biome-ignore lint/suspicious/noArrayIndexKey: items are only ever added at the end
          <li key={n}>{children(item, n)}</li>
        ))}
      </ol>
      {items.length > count && (
        <button type="button" className="link" onClick={() => setCount(count * 3)}>
          Show more of {numeral(items.length)}
        </button>
      )}
    </>
  )
}

export function Clock({ at }: { at: string }): ReactNode {
  return (
    <code className="muted">
      <Moment at={at}>{clockOf(at)}</Moment>
    </code>
  )
}

export function LogLine({ entry, hasStep }: { entry: TimelineEntry; hasStep?: boolean }): ReactNode {
  const { level, message, data } = entry.detail ?? {}
  return (
    <>
      <Clock at={entry.timestamp} />
      <span data-level={level}>
        {hasStep && <span className="muted">{entry.stepName}: </span>}
        {level !== 'info' && <strong>{String(level)} </strong>}
        {String(message)}
      </span>
      {data !== undefined && data !== null && <Snippet value={data} />}
    </>
  )
}
