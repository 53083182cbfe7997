// Keeps the user's place for each entry of the browser's history: how far the page was scrolled, and whatever else
// Back or a reload should find as it was. An entry holds only a key, since browsers limit how often it may be written.
import { type Dispatch, type SetStateAction, useEffect, useLayoutEffect, useRef, useState } from 'react'
import { stored } from './stored.js'

type Place = Record<string, unknown>

/** As many entries as a browser's history holds. */
const MOST_PLACES = 50

const saved = stored('sessionStorage', `millrace:places:${location.pathname}`)
const places = new Map<string, Place>(JSON.parse(saved.get() ?? '[]'))

// The browser would restore the position before the page has loaded its data, and so scroll nowhere.
history.scrollRestoration = 'manual'
addEventListener('pagehide', () => saved.set(JSON.stringify([...places].slice(-MOST_PLACES))))

function currentPlace(): Place {
  if (!history.state?.key) history.replaceState({ key: Math.random().toString(36).slice(2) }, '')
  const place = places.get(history.state.key) ?? {}
  places.set(history.state.key, place)
  return place
}

export function recalled<Value>(name: string): Value | undefined {
  return currentPlace()[name] as Value | undefined
}

export function remember(name: string, value: unknown): void {
  currentPlace()[name] = value
}

/** As `useState`, for JSON that is part of the place. Without a name it is not kept. */
export function useKept<Value>(
  name: string | undefined,
  initial: Value,
): [Value, Dispatch<SetStateAction<Value>>] {
  const [value, setValue] = useState(() => (name ? recalled<Value>(name) : undefined) ?? initial)
  useEffect(() => {
    if (name) remember(name, value)
  }, [name, value])
  return [value, setValue]
}

/** Scrolls to `wanted` as far as the page allows, and again as the page grows, until the user scrolls elsewhere. */
function holdScroll(place: Place, wanted: number): () => void {
  let reached: number | undefined
  function restore(): void {
    scrollTo(0, wanted)
    reached = scrollY
  }
  const growth = new ResizeObserver(restore)
  function onScroll(): void {
    const foot = document.documentElement.scrollHeight - innerHeight
    if (reached !== undefined && [reached, Math.min(wanted, foot)].some((y) => Math.abs(y - scrollY) < 2))
      return
    growth.disconnect()
    reached = undefined
    place.scrollY = scrollY
  }
  place.scrollY = wanted
  restore()
  growth.observe(document.body)
  addEventListener('scroll', onScroll)
  return () => {
    growth.disconnect()
    removeEventListener('scroll', onScroll)
  }
}

/** A page that is returned to is scrolled as it was left. A new one starts at its top, and new filters move nothing. */
export function useKeptScroll(page: string): void {
  const place = currentPlace()
  const lastPage = useRef<string>(undefined)
  useLayoutEffect(() => {
    const otherwise = lastPage.current === page ? scrollY : 0
    lastPage.current = page
    return holdScroll(place, (place.scrollY as number | undefined) ?? otherwise)
  }, [place, page])
}
