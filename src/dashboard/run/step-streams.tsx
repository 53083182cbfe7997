// Shows what a step writes with `ctx.stream`, as it arrives. Only the chosen stream is read, since a browser gives a
// host six connections.
import { keepPreviousData, useQuery } from '@tanstack/react-query'
import { type ReactNode, useEffect, useRef, useState, useSyncExternalStore } from 'react'
import type { Run, Step } from '../../client/index.js'
import { hasEnded, stepIdOfWriter } from '../../types/records.js'
import { api } from '../app/session.js'
import { numeral } from '../text/numbers.js'
import { Choices, CopyButton } from '../ui/button.js'
import { Stale } from '../ui/states.js'

const NAMES_POLL_MS = 1000
const REDRAW_MS = 50
const LAST_LINES = 14
const LAST_CHARACTERS = 2000

function onVisibilityChange(listener: () => void): () => void {
  document.addEventListener('visibilitychange', listener)
  return () => document.removeEventListener('visibilitychange', listener)
}

/** A step's values in one stream: pieces of text joined, and any other value as a line of JSON. */
function useStreamText(run: Run, stepId: string, name: string): { text: string; error?: Error } {
  const [shown, setShown] = useState<{ text: string; error?: Error }>({ text: '' })
  const read = useRef<{ text: string; after?: string }>({ text: '' }).current
  const isHidden = useSyncExternalStore(onVisibilityChange, () => document.hidden)
  // The reading ends with the run, and goes on from there after a retry.
  const endedAt = hasEnded(run.status) && run.updatedAt

  // biome-ignore lint/correctness/useExhaustiveDependencies: a change of endedAt is a reason to read again
  useEffect(() => {
    if (isHidden) return
    const stop = new AbortController()
    let redraw: ReturnType<typeof setTimeout> | undefined
    async function follow(): Promise<void> {
      setShown({ text: read.text })
      for await (const entry of api.readStream(run.id, {
        name,
        after: read.after,
        abortSignal: stop.signal,
      })) {
        read.after = entry.id
        if (stepIdOfWriter(entry.writer) !== stepId) continue
        if (entry.retracted) read.text = ''
        else read.text += typeof entry.value === 'string' ? entry.value : `${JSON.stringify(entry.value)}\n`
        redraw ??= setTimeout(() => {
          redraw = undefined
          setShown({ text: read.text })
        }, REDRAW_MS)
      }
    }
    follow().catch((error) => {
      clearTimeout(redraw)
      setShown({ text: read.text, error })
    })
    return () => {
      stop.abort()
      clearTimeout(redraw)
    }
  }, [run.id, stepId, name, read, isHidden, endedAt])
  return shown
}

function StreamText({ run, step, name }: { run: Run; step: Step; name: string }): ReactNode {
  const { text, error } = useStreamText(run, step.id, name)
  const [isWhole, setWhole] = useState(false)
  const end = text.slice(-LAST_CHARACTERS).split('\n').slice(-LAST_LINES).join('\n')
  return (
    <section className="value" aria-label="Stream">
      <header className="row">
        <h3>Stream: {name}</h3>
        <CopyButton text={text} what="stream" />
      </header>
      <Stale error={error} />
      {text && <pre>{isWhole || end === text ? text : `…${end}`}</pre>}
      {end !== text && (
        <button type="button" className="link" onClick={() => setWhole(!isWhole)}>
          {isWhole ? 'Show less' : `Show all ${numeral(text.length)} characters`}
        </button>
      )}
    </section>
  )
}

/** Give it the step's id as its `key`. */
export function StepStreams({ run, step }: { run: Run; step: Step }): ReactNode {
  const { id, status, attempt, startedAt, completedAt } = step
  const { data: streams = [] } = useQuery({
    queryKey: ['streams', id, status, attempt, completedAt],
    queryFn: ({ signal }) => api.listStreams(run.id, { stepId: id }, { abortSignal: signal }),
    enabled: startedAt !== undefined,
    refetchInterval: status === 'running' && NAMES_POLL_MS,
    placeholderData: keepPreviousData,
  })
  const [chosen, choose] = useState<string>()
  const { name } = streams.find((stream) => stream.name === chosen) ?? streams[0] ?? {}
  if (name === undefined) return null
  return (
    <>
      {streams.length > 1 && (
        <Choices
          label="Streams"
          options={streams.map((stream) => [stream.name, stream.name] as const)}
          isChosen={(each) => each === name}
          onChoose={choose}
        />
      )}
      <StreamText key={name} run={run} step={step} name={name} />
    </>
  )
}
