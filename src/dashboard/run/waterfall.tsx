import { useVirtualizer } from '@tanstack/react-virtual'
import { ListX } from 'lucide-react'
import { type CSSProperties, type KeyboardEvent, type ReactNode, useEffect, useMemo, useRef } from 'react'
import type { Step } from '../../client/index.js'
import { recalled, remember, useKept } from '../app/place.js'
import { numeral } from '../text/numbers.js'
import { Choices } from '../ui/button.js'
import { Card } from '../ui/page.js'
import { Empty, Loading } from '../ui/states.js'
import { Axis, rulingOf } from './axis.js'
import { itemText, whereIs } from './items.js'
import type { RunView } from './run-view.js'
import { ROW_HEIGHT, StepRow } from './step-row.js'
import { useTimeScale } from './time-scale.js'
import { ancestorsOf, type Row, rowsOf } from './tree.js'

/** A step with more than this inside it starts closed, so that the steps after it are in sight. */
const MOST_OPEN = 60
const FEWEST_TO_SEARCH = 12
const MOVES: Record<string, number> = {
  ArrowDown: 1,
  ArrowUp: -1,
  PageDown: 10,
  PageUp: -10,
  End: Infinity,
  Home: -Infinity,
}
const KINDS = {
  All: () => true,
  Failed: (step: Step) => step.status === 'failed',
  Unfinished: (step: Step) => ['pending', 'scheduled', 'running'].includes(step.status),
}

type Kind = keyof typeof KINDS

interface WaterfallProps {
  view: RunView
  selected: Step | undefined
  onSelect(step: Step): void
}

/** Every step against time. Only the rows in sight are in the page. */
export function Waterfall({ view, selected, onSelect }: WaterfallProps): ReactNode {
  const { tree, isPartial } = view
  const scale = useTimeScale(view)
  const [toggled, setToggled] = useKept<Record<string, boolean>>('openSteps', {})
  const [kind, setKind] = useKept<Kind>('stepKind', 'All')
  const [search, setSearch] = useKept('stepSearch', '')
  const setOpen = (step: Step, isOpen: boolean): void => setToggled({ ...toggled, [step.id]: isOpen })
  const above = ancestorsOf(tree, selected)
  const toReveal = above.map(({ id }) => id).join(' ')

  useEffect(() => {
    if (toReveal)
      setToggled((before) => ({
        ...before,
        ...Object.fromEntries(toReveal.split(' ').map((id) => [id, true])),
      }))
  }, [toReveal, setToggled])

  const rows = useMemo((): Row[] => {
    const words = search.trim().toLowerCase()
    if (kind === 'All' && !words)
      return rowsOf(tree, ({ id }) => toggled[id] ?? (tree.children.get(id)?.length ?? 0) <= MOST_OPEN)
    const isFound = (step: Step): boolean =>
      `${step.name} ${whereIs(tree, step)}\n${itemText(tree, step)}\n${step.errorMessage ?? ''}`
        .toLowerCase()
        .includes(words)
    return tree.steps.filter((step) => KINDS[kind](step) && isFound(step)).map((step) => ({ step, depth: 0 }))
  }, [tree, toggled, kind, search])

  const kinds = useMemo(
    () =>
      (Object.keys(KINDS) as Kind[]).flatMap((each) => {
        const count = tree.steps.filter(KINDS[each]).length
        return count > 0 || each === kind
          ? [[each, `${each} ${numeral(count)}${isPartial ? '+' : ''}`] as const]
          : []
      }),
    [tree, kind, isPartial],
  )

  const scroller = useRef<HTMLDivElement>(null)
  const virtual = useVirtualizer({
    count: rows.length,
    getScrollElement: () => scroller.current,
    estimateSize: () => ROW_HEIGHT,
    overscan: 12,
    initialOffset: () => recalled<number>('stepsScroll') ?? 0,
  })
  const place = rows.findIndex(({ step }) => step.id === selected?.id)
  const choice = `${selected?.id} ${kind} ${search}`
  const scrolledTo = useRef(recalled('stepsScroll') === undefined ? undefined : choice)
  useEffect(() => {
    // Scroll only once for each selection, so that a live run's updates do not move the list while it is being read.
    if (place < 0 || scrolledTo.current === choice) return
    scrolledTo.current = choice
    const { startIndex = 0, endIndex = 0 } = virtual.range ?? {}
    // After a jump the step goes near the top, since the list's foot may be below the window.
    if (place < startIndex - 1 || place > endIndex + 1)
      virtual.scrollToIndex(Math.max(place - 2, 0), { align: 'start' })
    else virtual.scrollToIndex(place)
  })

  function onKeyDown(event: KeyboardEvent): void {
    const row = rows[place]
    const move = MOVES[event.key]
    if (move) {
      const next = rows[Math.min(Math.max(place + move, 0), rows.length - 1)]
      if (next) onSelect(next.step)
    } else if (event.key === 'ArrowRight' && row) setOpen(row.step, true)
    else if (event.key === 'ArrowLeft' && row?.isOpen) setOpen(row.step, false)
    else if (event.key === 'ArrowLeft' && above[0]) onSelect(above[0])
    else return
    event.preventDefault()
    event.currentTarget.scrollIntoView({ block: 'nearest' })
  }

  const inSight = virtual.getVirtualItems()
  const tools = (tree.steps.length >= FEWEST_TO_SEARCH || tree.itemHolders.size > 1) && (
    <span className="row wrap push">
      <Choices<Kind> label="Show" options={kinds} isChosen={(each) => each === kind} onChoose={setKind} />
      <input
        type="search"
        aria-label="Find a step"
        placeholder="Name, item or error"
        value={search}
        onChange={({ target }) => setSearch(target.value)}
      />
    </span>
  )
  return (
    <div
      className={rows.length > 10 ? 'waterfall long' : 'waterfall'}
      style={{ '--ruling': rulingOf(scale) } as CSSProperties}
    >
      <Card title="Steps" beside={tools}>
        {tree.steps.length > 0 && <Axis scale={scale} />}
        <div
          ref={scroller}
          className="step-rows"
          hidden={rows.length === 0}
          role="tree"
          aria-label="Steps"
          aria-activedescendant={inSight.some(({ index }) => index === place) ? selected?.id : undefined}
          tabIndex={0}
          onKeyDown={onKeyDown}
          onScroll={({ currentTarget }) => remember('stepsScroll', currentTarget.scrollTop)}
        >
          <div style={{ height: virtual.getTotalSize() }}>
            {inSight.map(({ index, start }) => {
              const row = rows[index] as Row
              return (
                <StepRow
                  key={row.step.id}
                  {...{ view, row, scale, top: start, isSelected: index === place }}
                  onSelect={() => onSelect(row.step)}
                  onToggle={() => setOpen(row.step, !row.isOpen)}
                />
              )
            })}
          </div>
        </div>
        {rows.length === 0 && isPartial && <Loading />}
        {rows.length === 0 && !isPartial && (
          <Empty icon={ListX} title={tree.steps.length > 0 ? 'No step matches' : 'No step has begun'} />
        )}
      </Card>
    </div>
  )
}
