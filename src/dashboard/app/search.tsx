import { SearchIcon } from 'lucide-react'
import { type KeyboardEvent as KeyEvent, type ReactNode, useLayoutEffect, useRef } from 'react'
import { runFilterOf } from '../runs/filter.js'
import { isPayloadSearch } from '../text/payload.js'
import { go, href, type Params, searchParamsOf, tenantOf, useRoute } from './route.js'
import { api } from './session.js'

const SECTION_OF_PREFIX: Record<string, string> = { run: 'runs', trg: 'signals', wfd: 'workflows' }

/** The filters that a text could be meant for, likeliest first. */
function readingsOf(text: string): string[] {
  if (isPayloadSearch(text)) return ['payload', 'errorMessage']
  return /\s/.test(text)
    ? ['errorMessage', 'resourceId', 'uniqueKey']
    : ['resourceId', 'uniqueKey', 'errorMessage']
}

/** A filter that the server refuses, as it does one on a masked value, finds nothing. */
async function findsRuns(params: Params): Promise<boolean> {
  const filter = runFilterOf(searchParamsOf(params))
  const page = await api.listRuns({ ...filter, limit: 1 }).catch(() => undefined)
  return !!page?.items.length
}

async function addressOf(text: string, tenantId: string | undefined): Promise<string> {
  const [, prefix = ''] = /^(run|trg|wfd)_\w{20,}$/.exec(text) ?? []
  const section = SECTION_OF_PREFIX[prefix]
  if (section) return href(section, text)
  const searches = readingsOf(text).map((name) => ({ tenantId, [name]: text }))
  for (const search of searches) if (await findsRuns(search)) return href('runs', search)
  return href('runs', searches[0])
}

/** Opens a record by its id, or finds runs by resource, unique key, payload or error. `/` puts the cursor in it. */
export function Search(): ReactNode {
  const { params } = useRoute()
  const input = useRef<HTMLInputElement>(null)
  useLayoutEffect(() => {
    function onKey(event: KeyboardEvent): void {
      if (event.key !== '/' || (event.target as Element).closest('input, textarea, select, dialog')) return
      event.preventDefault()
      input.current?.focus()
    }
    addEventListener('keydown', onKey)
    return () => removeEventListener('keydown', onKey)
  }, [])
  async function search({ key, currentTarget }: KeyEvent<HTMLInputElement>): Promise<void> {
    const text = currentTarget.value.trim()
    if (key !== 'Enter' || !text) return
    const from = location.hash
    const address = await addressOf(text, tenantOf(params))
    // The user may have typed on, or gone elsewhere, while the server was asked.
    if (currentTarget.value.trim() !== text || location.hash !== from) return
    go(address)
    currentTarget.value = ''
  }
  return (
    <search className="search">
      <SearchIcon />
      <input
        ref={input}
        type="search"
        aria-label="Search"
        aria-keyshortcuts="/"
        placeholder="Id, field=value or an error's text"
        spellCheck={false}
        onKeyDown={search}
      />
      <kbd>/</kbd>
    </search>
  )
}
