import { useQuery } from '@tanstack/react-query'
import { useCallback, useEffect, useMemo, useSyncExternalStore } from 'react'
import type { RunSnapshot, RunStore } from '../../client/index.js'
import { api, recheckCallerAfter } from '../app/session.js'
import { POLL_MS } from '../ui/list.js'

/** A browser gives a host six connections, so a tab that is out of sight lets go of its stream. */
function whileVisible(store: RunStore, listener: () => void): () => void {
  let stop: (() => void) | undefined
  function follow(): void {
    stop?.()
    stop = document.hidden && store.getSnapshot().run ? undefined : store.subscribe(listener)
  }
  follow()
  document.addEventListener('visibilitychange', follow)
  return () => {
    document.removeEventListener('visibilitychange', follow)
    stop?.()
  }
}

export function useLiveRun(
  id: string,
): RunSnapshot & Pick<RunStore, 'refresh'> & { fault: Error | undefined } {
  const store = useMemo(() => api.runStore(id, { progressive: true }), [id])
  const subscribe = useCallback((listener: () => void) => whileVisible(store, listener), [store])
  const snapshot = useSyncExternalStore(subscribe, store.getSnapshot)

  // The stream ends with the run, which a retry from here or from elsewhere may open again.
  const { data: latest, error } = useQuery({
    queryKey: ['ended run', id],
    queryFn: ({ signal }) => api.getRun(id, { abortSignal: signal }),
    select: (run) => run.updatedAt,
    enabled: snapshot.connection === 'ended',
    refetchInterval: POLL_MS * 2,
  })
  const isBehind = snapshot.connection === 'ended' && !!latest && latest > (snapshot.run?.updatedAt ?? '')
  useEffect(() => {
    if (isBehind) store.refresh()
  }, [isBehind, store])

  useEffect(() => recheckCallerAfter(snapshot.error), [snapshot.error])

  const fault = snapshot.connection === 'ended' ? (error ?? undefined) : snapshot.error
  return { ...snapshot, fault, refresh: store.refresh }
}
