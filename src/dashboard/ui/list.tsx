import { keepPreviousData, useQuery } from '@tanstack/react-query'
import { ChevronLeft, ChevronRight, ListX } from 'lucide-react'
import { type ReactNode, useRef, useState } from 'react'
import type { Page, PageQuery, ReadOptions } from '../../client/index.js'
import { recalled, remember } from '../app/place.js'
import { setParams, useRoute } from '../app/route.js'
import { Button } from './button.js'
import { Empty, Loaded, Loading, Stale } from './states.js'
import { type Column, Table } from './table.js'

export const POLL_MS = 3000
const STILL_MS = 1200
/** In a trail of cursors, it stands for pages that were not visited. */
const UNKNOWN = ''

/** The API pages only onwards, so each page remembers the cursors that led to it. The last is its own. */
function turnTo(trail: string[]): void {
  setParams({ cursor: trail.at(-1) })
  remember('trail', trail)
  scrollTo(0, 0)
}

function Pager({
  cursor,
  nextCursor,
}: {
  cursor: string | undefined
  nextCursor: string | undefined
}): ReactNode {
  // A page that was opened from a link has no trail, and can lead back only to the first.
  const trail = recalled<string[]>('trail') ?? (cursor ? [UNKNOWN, cursor] : [])
  const before = trail.slice(0, -1)
  return (
    <div className="pager row">
      <Button
        icon={ChevronLeft}
        disabled={!cursor}
        onClick={() => turnTo(before.at(-1) === UNKNOWN ? [] : before)}
      >
        {before.at(-1) === UNKNOWN ? 'Newest' : 'Newer'}
      </Button>
      <Button disabled={!nextCursor} onClick={() => nextCursor && turnTo([...trail, nextCursor])}>
        Older
        <ChevronRight />
      </Button>
    </div>
  )
}

interface ListProps<Item, Extra> {
  label: string
  /** All that `read` depends on. */
  queryKey: unknown[]
  read(page: PageQuery, options: ReadOptions): Promise<Page<Item> & Extra>
  columns: (Column<Item> | false)[]
  /** For a search that is too dear to repeat often. */
  isCostly?: boolean
  /** Shown above the table. It gets what was read with the rows, such as their count, so the two always agree. */
  above?(read: Extra | undefined): ReactNode
  empty: ReactNode
}

/** A table of one page, which keeps itself up to date. The page's cursor is in the address. */
export function List<Item extends { id: string }, Extra>(props: ListProps<Item, Extra>): ReactNode {
  const { label, queryKey, read, columns, isCostly, above, empty } = props
  const cursor = useRoute().params.get('cursor') ?? undefined
  const [isAiming, setAiming] = useState(false)
  const rest = useRef<number>(undefined)
  const query = useQuery<Page<Item> & Extra>({
    queryKey: [...queryKey, cursor],
    queryFn: ({ signal }) => read({ cursor }, { abortSignal: signal }),
    placeholderData: keepPreviousData,
    refetchInterval: !isAiming && POLL_MS * (isCostly ? 5 : 1),
  })

  /** Holds back updates while the pointer moves, so that a row does not shift just before it is clicked. */
  function holdStill(): void {
    setAiming(true)
    clearTimeout(rest.current)
    rest.current = window.setTimeout(() => setAiming(false), STILL_MS)
  }

  function rowsOrWhyNone(items: Item[]): ReactNode {
    if (items.length > 0) return <Table label={label} columns={columns} rows={items} keyOf={({ id }) => id} />
    // The words for an empty list describe the new filters, whose answer has not come yet.
    if (query.isPlaceholderData) return <Loading />
    return cursor ? <Empty icon={ListX} title="Nothing is left on this page" /> : empty
  }

  return (
    <>
      {above?.(query.data)}
      {query.data && <Stale error={query.error} />}
      <div className="card" aria-busy={query.isPlaceholderData} onPointerMove={holdStill}>
        <Loaded query={query}>
          {({ items, nextCursor }) => (
            <>
              {rowsOrWhyNone(items)}
              {(cursor || nextCursor) && (
                <Pager cursor={cursor} nextCursor={query.isPlaceholderData ? undefined : nextCursor} />
              )}
            </>
          )}
        </Loaded>
      </div>
    </>
  )
}
