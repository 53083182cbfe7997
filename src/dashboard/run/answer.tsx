import { MessageSquareReply } from 'lucide-react'
import { type ReactNode, use, useState } from 'react'
import type { Step } from '../../client/index.js'
import { api } from '../app/session.js'
import { stored } from '../app/stored.js'
import { parseObject } from '../text/payload.js'
import { Ask, Confirmation } from '../ui/command.js'
import { Field } from '../ui/field.js'
import { Notice } from '../ui/status.js'
import { Snippet } from '../ui/value.js'
import { ItemValues, nameOf } from './items.js'
import { LiveView, type RunView } from './run-view.js'
import { answerIn, heldAnswer, takesAnswer } from './standing.js'

function textIn(form: FormData): string {
  return String(form.get('answer')).trim()
}

/** Says why a wait that was open takes no answer any more. */
function Overtaken({ view, step }: { view: RunView; step: Step }): ReactNode {
  const answer = answerIn(heldAnswer(view, step) ?? step.result)
  const hasTimedOut = step.result?.timedOut === true || step.errorCode === 'WAIT_TIMEOUT'
  const what = answer !== undefined ? 'was answered' : hasTimedOut ? 'timed out' : 'was stopped'
  return (
    <div role="alert">
      <Notice status="waiting" title={`This wait ${what} while you were here. `}>
        It takes no further answer, and your text is kept below.
        {answer !== undefined && (
          <p>
            Its answer is <Snippet value={answer} />
          </p>
        )}
      </Notice>
    </div>
  )
}

function AnswerDialog(props: { view: RunView; step: Step; onClose(): void }): ReactNode {
  const view = use(LiveView) ?? props.view
  const step = view.tree.byId.get(props.step.id) ?? props.step
  const name = nameOf(view.tree, step)
  // The text outlasts the dialog, a reload and a session that expires.
  const [draft] = useState(() => stored('sessionStorage', `millrace:answer:${step.id}`))
  // The run's stream may tell of this dialog's own answer before the request has returned.
  const [isSending, setSending] = useState(false)
  const isOpen = takesAnswer(view, step)
  async function send(form: FormData): Promise<string> {
    const answer = parseObject(textIn(form) || '{}')
    setSending(true)
    const { status } = await api.resolveWait(step.runId, step.id, answer).catch((error) => {
      setSending(false)
      throw error
    })
    // A function's wait may have a schema that refuses the answer later, and the text is then needed again.
    if (!step.call) draft.set(null)
    return `${step.call ? 'Sent the answer to' : 'Answered'} ${name}${status === 'paused' ? '. It takes effect when the run is resumed.' : ''}`
  }
  return (
    <Confirmation
      title={`Answer ${name}`}
      verb="Send answer"
      isReady={isOpen}
      caution={(form) =>
        textIn(form) ? undefined : 'The answer is empty, and would be sent as {}. Are you sure?'
      }
      send={send}
      onClose={props.onClose}
    >
      {isOpen || isSending ? (
        <p>A wait takes one answer. Later steps read it as this step's payload.</p>
      ) : (
        <Overtaken view={view} step={step} />
      )}
      <Field label="Answer, as a JSON object">
        {(field) => (
          <textarea
            {...field}
            name="answer"
            className="mono"
            rows={5}
            placeholder={'{"approved": true}'}
            spellCheck={false}
            defaultValue={draft.get() ?? ''}
            onChange={({ target }) => draft.set(target.value || null)}
          />
        )}
      </Field>
      <ItemValues tree={view.tree} step={step} />
    </Confirmation>
  )
}

export function AnswerWait({ view, step }: { view: RunView; step: Step }): ReactNode {
  return (
    <Ask
      icon={MessageSquareReply}
      look="primary"
      dialog={(onClose) => <AnswerDialog view={view} step={step} onClose={onClose} />}
    >
      Answer
    </Ask>
  )
}
