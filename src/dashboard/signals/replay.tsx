import { History } from 'lucide-react'
import type { ReactNode } from 'react'
import type { TriggerExplanation } from '../../client/index.js'
import { go, href } from '../app/route.js'
import { api } from '../app/session.js'
import { counted } from '../text/numbers.js'
import { Ask, Confirmation } from '../ui/command.js'
import { Checkbox } from '../ui/field.js'
import { useOutcomes } from './outcomes.js'

interface ReplayProps {
  signalId: string
  /** Replays the signal for this workflow alone, and then opens that run. */
  definitionId?: string
}

/** A signal with no run of its own may still have its work done, which nothing but this would tell the user. */
function whyTwice(entries: TriggerExplanation[]): string | undefined {
  const entry = entries.find(({ outcome }) => outcome === 'pending' || outcome === 'debounced')
  if (!entry) return undefined
  const workflow = entry.key ?? entry.definitionId
  return entry.outcome === 'pending'
    ? `The workflow ${workflow} still holds this signal, and will start by itself. A replay would do its work twice.`
    : `A later signal took this one's place in the workflow ${workflow}. A replay would do its work twice.`
}

function ReplayDialog({ signalId, definitionId, onClose }: ReplayProps & { onClose(): void }): ReactNode {
  const { data: outcomes = [], isFetched } = useOutcomes(signalId)
  const twice = whyTwice(
    outcomes.filter((entry) => entry.definitionId === (definitionId ?? entry.definitionId)),
  )
  async function send(form: FormData): Promise<string> {
    const dryRun = form.has('dryRun')
    const runs = await api.replay(signalId, {
      definitionId,
      dryRun,
      skipWaits: dryRun,
      skipDelays: form.has('skipDelays'),
    })
    if (!runs[0]) throw new Error('No run started, because no enabled workflow matches this signal today.')
    if (definitionId) go(href('runs', runs[0].id))
    return `Started ${counted(runs.length, dryRun ? 'dry run' : 'new run')}`
  }
  return (
    <Confirmation
      title={`Replay this ${definitionId ? 'run' : 'signal'}?`}
      verb="Start replay"
      isReady={isFetched}
      caution={(form) => (form.has('dryRun') ? undefined : twice)}
      send={send}
      onClose={onClose}
    >
      <p>
        {definitionId
          ? "A new run of this workflow's current version starts, with the same signal."
          : 'Each workflow that matches this signal today gets a new run.'}{' '}
        Actions run again, but for those registered with <code>replaySafe: false</code>.
      </p>
      <div>
        <Checkbox name="dryRun">Dry run: skip every action, and waits that nothing answers</Checkbox>
        <Checkbox name="skipDelays">Skip delays</Checkbox>
      </div>
    </Confirmation>
  )
}

export function Replay(props: ReplayProps): ReactNode {
  return (
    <Ask icon={History} dialog={(onClose) => <ReplayDialog {...props} onClose={onClose} />}>
      Replay
    </Ask>
  )
}
