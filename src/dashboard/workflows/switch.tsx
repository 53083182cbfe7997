import { useQuery } from '@tanstack/react-query'
import type { ReactNode } from 'react'
import { ALL_TENANTS } from '../../base/limits.js'
import type { Workflow } from '../../client/index.js'
import { api, useCaller } from '../app/session.js'
import { useCommand } from '../ui/command.js'

async function readSharedKeys(abortSignal: AbortSignal): Promise<string[]> {
  const keys: string[] = []
  let cursor: string | undefined
  do {
    const page = await api.listWorkflows({ limit: 1000, cursor }, { abortSignal })
    for (const { tenantId, key } of page.items) if (tenantId === ALL_TENANTS && key) keys.push(key)
    cursor = page.nextCursor
  } while (cursor)
  return keys
}

/** A confined operator may switch neither a workflow that all tenants share nor its tenant's override of one. */
function useMaySwitch({ tenantId, key }: Workflow): boolean {
  const caller = useCaller()
  const isOwn = caller.isOperator && caller.isConfined && caller.tenantId === tenantId
  const shared = useQuery({
    queryKey: ['shared-keys'],
    queryFn: ({ signal }) => readSharedKeys(signal),
    enabled: isOwn && key !== undefined,
  })
  if (!isOwn) return caller.isOperator && !caller.isConfined
  // If the keys cannot be read the switch is offered, and the server has the last word.
  return key === undefined || (!shared.isPending && !shared.data?.includes(key))
}

/** Says whether a workflow is enabled and, to a caller who may change that, offers a switch. */
export function WorkflowSwitch({ workflow }: { workflow: Workflow }): ReactNode {
  const { id, name, isEnabled } = workflow
  const maySwitch = useMaySwitch(workflow)
  const toggle = useCommand(async () => {
    await (isEnabled ? api.disableWorkflow(id) : api.enableWorkflow(id))
    return isEnabled ? `Disabled ${name}. It starts no more runs, and live ones go on.` : `Enabled ${name}`
  })
  return (
    <span className="row">
      {maySwitch && (
        <button
          type="button"
          className="switch"
          role="switch"
          aria-checked={isEnabled}
          aria-label={`${name} is enabled`}
          onClick={toggle}
        />
      )}
      <span className={isEnabled ? undefined : 'muted'}>{isEnabled ? 'Enabled' : 'Disabled'}</span>
    </span>
  )
}
