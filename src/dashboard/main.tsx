import './styles/index.css'
import { createRoot } from 'react-dom/client'
import { App } from './app/app.js'
import { recheckCaller } from './app/session.js'
import { applyTheme } from './app/theme.js'
import { takeLinkedToken } from './app/token.js'

applyTheme()
takeLinkedToken()
addEventListener('hashchange', takeLinkedToken)

const root = createRoot(document.getElementById('root') as HTMLElement)
root.render(<App />)

addEventListener('focus', recheckCaller)
// A browser may keep the page as it is for Back, by which time somebody else may have signed in.
addEventListener('pagehide', () => root.unmount())
addEventListener('pageshow', ({ persisted }) => persisted && location.reload())
