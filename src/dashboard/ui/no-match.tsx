import { SearchX } from 'lucide-react'
import type { ReactNode } from 'react'
import { useRoute } from '../app/route.js'
import { isPayloadSearch } from '../text/payload.js'
import { ClearFilters, picked } from './filters.js'
import { Empty } from './states.js'

/** Says what was searched for, and how to search payloads for the same text. */
export function NoMatch({ noun, children }: { noun: string; children?: ReactNode }): ReactNode {
  const { resourceId, uniqueKey, errorMessage, payload } = picked(
    useRoute().params,
    'resourceId',
    'uniqueKey',
    'errorMessage',
    'payload',
  )
  const text = resourceId ?? errorMessage ?? ''
  const value = isPayloadSearch(`id=${text}`) ? text : JSON.stringify(text)
  return (
    <Empty icon={SearchX} title={`No ${noun} matches`} action={<ClearFilters />}>
      {resourceId && `Resource ids were searched for “${resourceId}”, which must match whole. `}
      {uniqueKey && `Unique keys were searched for “${uniqueKey}”, which must match whole. `}
      {errorMessage && `The errors of failed runs were searched for “${errorMessage}”, in that case. `}
      {payload &&
        `Payloads were searched for ${payload}. Fields need their full path, and values must match whole. `}
      {text && !payload && (
        <>
          Payloads were not searched. To do that, name the field, as in{' '}
          <code className="wraps">order.id={value}</code>.{' '}
        </>
      )}
      {children}
    </Empty>
  )
}
