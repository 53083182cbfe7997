// The token of a user who did not come with the application's cookie. It is kept in the tab's own storage, which a
// tab opened from a link does not inherit, so such a tab asks the dashboard's other tabs for it.
import { stored } from './stored.js'

type Message = { type: 'ask' } | { type: 'give' | 'signOut'; token: string }

const NAME = `millrace:token:${location.pathname}`
const otherTabs = new BroadcastChannel(NAME)
let isAsking = false

export const token = stored('sessionStorage', NAME)

function tell(message: Message): void {
  otherTabs.postMessage(message)
}

otherTabs.addEventListener('message', ({ data }: MessageEvent<Message>) => {
  const own = token.get()
  if (data.type === 'ask' && own !== null) tell({ type: 'give', token: own })
  if (data.type === 'give' && own === null && isAsking) token.set(data.token)
  if (data.type === 'signOut' && own === data.token) token.set(null)
})

/** Takes a token from any other tab that has one, until the function that it returns is called. */
export function borrowToken(): () => void {
  isAsking = true
  tell({ type: 'ask' })
  return () => {
    isAsking = false
  }
}

/** Forgets the token, in every tab that has it. */
export function signOut(): void {
  tell({ type: 'signOut', token: token.get() ?? '' })
  token.set(null)
}

/** Takes the token out of a link that ends in `#token=…`, so that the address can be shared. */
export function takeLinkedToken(): void {
  const [, linked] = /^#token=(.+)$/.exec(location.hash) ?? []
  if (!linked) return
  history.replaceState(null, '', '#/')
  token.set(new URLSearchParams(`token=${linked.replaceAll('+', '%2B')}`).get('token'))
}
