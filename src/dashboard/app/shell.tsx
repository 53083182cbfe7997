import { LogOut, Moon, Sun } from 'lucide-react'
import { type ReactNode, useEffect, useRef } from 'react'
import logo from '../logo.svg'
import { IconButton } from '../ui/button.js'
import { Toasts } from '../ui/toast.js'
import { useKeptScroll } from './place.js'
import { href, tenantOf, useRoute } from './route.js'
import { Search } from './search.js'
import { useCaller } from './session.js'
import { useStored } from './stored.js'
import { chooseTheme, useTheme } from './theme.js'
import { signOut, token } from './token.js'

const SECTIONS = {
  '': 'Overview',
  runs: 'Runs',
  workflows: 'Workflows',
  schedules: 'Schedules',
  signals: 'Signals',
}

export function Brand(): ReactNode {
  return (
    <span className="brand">
      <img src={logo} width={22} height={22} alt="" />
      Millrace
    </span>
  )
}

export function Shell({ children }: { children: ReactNode }): ReactNode {
  const { section, id, params } = useRoute()
  const { isOperator, isConfined, tenantId } = useCaller()
  const hasToken = useStored(token) !== null
  const other = useTheme() === 'dark' ? 'light' : 'dark'
  const main = useRef<HTMLElement>(null)
  const page = `${section}/${id}`
  const shown = useRef(page)

  useKeptScroll(page)
  // The keyboard and a screen reader start a new page at its top.
  useEffect(() => {
    if (shown.current === page) return
    shown.current = page
    main.current?.focus({ preventScroll: true })
  }, [page])

  return (
    <>
      <header className="top">
        <div>
          <button type="button" className="skip button" onClick={() => main.current?.focus()}>
            Skip to content
          </button>
          <Brand />
          <nav aria-label="Sections">
            {Object.entries(SECTIONS).map(([each, label]) => (
              <a
                key={each}
                href={href(each, { tenantId: tenantOf(params) })}
                aria-current={each === section ? 'page' : undefined}
              >
                {label}
              </a>
            ))}
          </nav>
          <Search />
          {isConfined && (
            <span className="tag" title={`You see only the tenant ${tenantId}`}>
              {tenantId}
            </span>
          )}
          {!isOperator && <span className="tag">Read only</span>}
          <IconButton
            icon={other === 'dark' ? Moon : Sun}
            label={`Use the ${other} theme`}
            onClick={() => chooseTheme(other)}
          />
          {hasToken && <IconButton icon={LogOut} label="Sign out" onClick={signOut} />}
        </div>
      </header>
      <main ref={main} tabIndex={-1}>
        {children}
      </main>
      <footer>
        <a className="muted" href="licenses.txt">
          Open-source licences
        </a>
      </footer>
      <Toasts />
    </>
  )
}
