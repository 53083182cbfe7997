import { type UseMutationResult, useMutation, useQueryClient } from '@tanstack/react-query'
import {
  createContext,
  type MouseEvent,
  type ReactNode,
  type SubmitEvent,
  use,
  useEffect,
  useId,
  useRef,
  useState,
} from 'react'
import { recheckCallerAfter } from '../app/session.js'
import { Button } from './button.js'
import { causeOf, isUnanswered } from './states.js'
import { Notice } from './status.js'
import { toast } from './toast.js'

function whyNotDone(error: Error): string {
  const doubt = ' The change may still have been made, so look before you repeat it.'
  return causeOf(error) + (isUnanswered(error) ? doubt : '')
}

/** The second click of a double click would repeat a change, undo it, or confirm what has not been read. */
function isRepeatClick({ detail }: MouseEvent): boolean {
  return detail > 1
}

/** What to tell the user of a change. A `shortfall` says that only part of it was made, and stays until it is dismissed. */
export type Outcome = string | { shortfall: string }

/** Sends a change, shows the text that `send` returns as a toast, and refetches all that is on the page. */
function useChange<Input>(
  send: (input: Input) => Promise<Outcome>,
  onError: (error: Error) => void,
): UseMutationResult<Outcome, Error, Input> {
  const cache = useQueryClient()
  return useMutation({
    mutationFn: send,
    onSuccess: (outcome) =>
      typeof outcome === 'string' ? toast(outcome) : toast(outcome.shortfall, 'failed'),
    onError(error) {
      recheckCallerAfter(error)
      onError(error)
    },
    // A refusal often means that what is shown is out of date.
    onSettled: () => void cache.invalidateQueries(),
  })
}

/** The click handler for a change that needs no confirmation, because another undoes it. */
export function useCommand(send: () => Promise<string>): (event: MouseEvent) => void {
  const { mutate, isPending } = useChange<void>(send, (error) => toast(whyNotDone(error), 'failed'))
  return (event) => isPending || isRepeatClick(event) || mutate()
}

export interface ConfirmationProps {
  title: string
  /** The words on the button that goes ahead. */
  verb: string
  isDestructive?: boolean
  isReady?: boolean
  /** A reason to ask once more before this form is sent, if there is one. */
  caution?(form: FormData): string | undefined
  send(form: FormData): Promise<Outcome>
  onClose(): void
  children: ReactNode
}

/** Asks before a change, and sends it once. It stays open, with the cause, when the change is refused. */
export function Confirmation(props: ConfirmationProps): ReactNode {
  const { title, verb, isDestructive, isReady = true, caution, send, onClose, children } = props
  const dialog = useRef<HTMLDialogElement>(null)
  const titleId = useId()
  const [cautioned, setCautioned] = useState<string>()
  // `isPending` is true only from the next render on, which a second click can come before.
  const isSent = useRef(false)
  const { mutate, reset, isPending, error } = useChange(send, () => {
    isSent.current = false
  })
  const close = (): void => dialog.current?.close()
  useEffect(() => dialog.current?.showModal(), [])
  function submit(event: SubmitEvent<HTMLFormElement>): void {
    event.preventDefault()
    const form = new FormData(event.currentTarget)
    if (isSent.current) return
    const reason = caution?.(form)
    reset()
    setCautioned(reason)
    if (reason && reason !== cautioned) return
    isSent.current = true
    mutate(form, { onSuccess: close })
  }
  const problem = error ? whyNotDone(error) : cautioned
  return (
    <dialog
      ref={dialog}
      aria-labelledby={titleId}
      onClose={onClose}
      onCancel={(event) => isPending && event.preventDefault()}
    >
      <form className="stack" onSubmit={submit} onInput={() => setCautioned(undefined)}>
        <h2 id={titleId}>{title}</h2>
        {children}
        {problem && (
          <div role="alert">
            <Notice status={error ? 'failed' : 'waiting'} title={problem} />
          </div>
        )}
        <div className="row push">
          <Button onClick={close} disabled={isPending}>
            Go back
          </Button>
          <Button
            type="submit"
            look={isDestructive ? 'destructive' : 'primary'}
            disabled={!isReady || isPending}
            onClick={(event) => isRepeatClick(event) && event.preventDefault()}
          >
            {isPending ? 'Working…' : cautioned ? `${verb} anyway` : verb}
          </Button>
        </div>
      </form>
    </dialog>
  )
}

const ShowDialog = createContext<(dialog: ReactNode) => void>(() => {})

/** Holds the dialog that an `Ask` inside it has opened. So a live page can drop the button, and the dialog stays. */
export function Dialogs({ children }: { children: ReactNode }): ReactNode {
  const [dialog, show] = useState<ReactNode>()
  return (
    <ShowDialog value={show}>
      {children}
      {dialog}
    </ShowDialog>
  )
}

interface AskProps extends Omit<Parameters<typeof Button>[0], 'onClick'> {
  /** Called once, at the click, so that the dialog acts on what the page showed then. */
  dialog(onClose: () => void): ReactNode
}

/** A button that opens a confirmation. */
export function Ask({ dialog, ...button }: AskProps): ReactNode {
  const show = use(ShowDialog)
  return <Button {...button} aria-haspopup="dialog" onClick={() => show(dialog(() => show(undefined)))} />
}
