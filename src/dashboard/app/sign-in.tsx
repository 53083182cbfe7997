import { type ReactNode, type SubmitEvent, useEffect } from 'react'
import { Button } from '../ui/button.js'
import { Field } from '../ui/field.js'
import { lastSignIn, recheckCaller } from './session.js'
import { Brand } from './shell.js'
import { useStored } from './stored.js'
import { borrowToken, token } from './token.js'

function submit(event: SubmitEvent<HTMLFormElement>): void {
  event.preventDefault()
  token.set(String(new FormData(event.currentTarget).get('token')).trim())
  recheckCaller()
}

function TokenForm({ wasRefused }: { wasRefused: boolean }): ReactNode {
  return (
    <form className="stack" onSubmit={submit}>
      <Field label="Token" fault={wasRefused ? 'The server did not accept that token.' : undefined}>
        {(field) => (
          <input
            {...field}
            name="token"
            type="password"
            required
            // biome-ignore lint/a11y/noAutofocus: the page has no other field
            autoFocus
            autoComplete="current-password"
          />
        )}
      </Field>
      <Button type="submit" look="primary">
        Sign in
      </Button>
    </form>
  )
}

function SessionEnded(): ReactNode {
  return (
    <>
      <div>
        <h1>Your session has ended</h1>
        <p className="muted">Sign in to the application again, and then come back to this page.</p>
      </div>
      <Button look="primary" onClick={recheckCaller}>
        Try again
      </Button>
      <button type="button" className="link" onClick={() => lastSignIn.set(null)}>
        Sign in another way
      </button>
    </>
  )
}

export function SignIn(): ReactNode {
  const wasRefused = useStored(token) !== null
  const hadSession = useStored(lastSignIn) === 'application' && !wasRefused
  useEffect(() => {
    document.title = 'Sign in · Millrace'
    return borrowToken()
  }, [])
  return (
    <main className="centered">
      <div className="card stack">
        <Brand />
        {hadSession ? (
          <SessionEnded />
        ) : (
          <>
            <div>
              <h1>Sign in</h1>
              <p className="muted">
                Sign in to the application that this dashboard is part of, and come back. Or enter a token,
                such as the one that the server printed when it started.
              </p>
            </div>
            <TokenForm wasRefused={wasRefused} />
          </>
        )}
      </div>
    </main>
  )
}
