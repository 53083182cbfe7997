import { useQuery } from '@tanstack/react-query'
import { type ComponentProps, type ReactNode, useEffect, useId, useRef, useState } from 'react'
import type { SignalFilter } from '../../client/index.js'
import { href, setParams, useRoute } from '../app/route.js'
import { api, useCaller } from '../app/session.js'
import { parsePayloadSearch } from '../text/payload.js'
import { DAY, HOUR, localInputOf, MINUTE } from '../text/times.js'
import { Field } from './field.js'

const PERIODS: Record<string, [label: string, ms: number]> = {
  '15m': ['Last 15 minutes', 15 * MINUTE],
  '1h': ['Last hour', HOUR],
  '24h': ['Last 24 hours', DAY],
  '7d': ['Last 7 days', 7 * DAY],
  '30d': ['Last 30 days', 30 * DAY],
}

/** The parameters among `names` that have a value. */
export function picked<Name extends string>(
  params: URLSearchParams,
  ...names: Name[]
): { [N in Name]?: string } {
  return Object.fromEntries(
    names.flatMap((name) => (params.get(name) ? [[name, params.get(name)]] : [])),
  ) as {
    [N in Name]?: string
  }
}

/** A parameter that is `true` or `false`, if it has a value. It throws for any other. */
export function flagIn<Name extends string>(params: URLSearchParams, name: Name): { [N in Name]?: boolean } {
  const text = params.get(name)
  if (text && text !== 'true' && text !== 'false')
    throw new Error(`${name} is "${text}". Give true or false.`)
  return (text ? { [name]: text === 'true' } : {}) as { [N in Name]?: boolean }
}

/** What runs and signals are both searched by. It throws for a payload or a period that it cannot read. */
export function criteriaOf(params: URLSearchParams): Omit<SignalFilter, 'type'> {
  const { payload, last } = picked(params, 'payload', 'last')
  const ms = last && PERIODS[last]?.[1]
  if (last && !ms) throw new Error(`"${last}" is not a period. Choose one under Time.`)
  return {
    ...(ms && { from: new Date(Date.now() - ms).toISOString() }),
    ...picked(params, 'tenantId', 'resourceId', 'from', 'to'),
    ...(payload && { payload: parsePayloadSearch(payload) }),
  }
}

/** The address's filters as text, for a query's key. Empty when there are none. */
export function filterKey(params: URLSearchParams): string {
  return String(new URLSearchParams([...params].filter(([name]) => name !== 'cursor')))
}

/** An input for one parameter of the address, which it sets on Enter or when it is left. */
function ParamInput({ name, ...rest }: ComponentProps<'input'> & { name: string }): ReactNode {
  const value = useRoute().params.get(name) ?? ''
  const input = useRef<HTMLInputElement>(null)
  useEffect(() => {
    const element = input.current as HTMLInputElement
    const commit = (): void => setParams({ [name]: element.value.trim() })
    element.value = value
    // React's onChange is the browser's "input", which comes with every key.
    element.addEventListener('change', commit)
    return () => element.removeEventListener('change', commit)
  }, [name, value])
  return <input ref={input} autoComplete="off" spellCheck={false} placeholder="Any" {...rest} />
}

export function TextFilter({ name, label }: { name: string; label: string }): ReactNode {
  return <Field label={label}>{(field) => <ParamInput {...field} name={name} />}</Field>
}

export function FlagFilter(props: {
  name: string
  label: string
  ifTrue: string
  ifFalse: string
}): ReactNode {
  const { name, label, ifTrue, ifFalse } = props
  const value = useRoute().params.get(name) ?? ''
  return (
    <Field label={label}>
      {(field) => (
        <select {...field} value={value} onChange={({ target }) => setParams({ [name]: target.value })}>
          <option value="">Any</option>
          <option value="true">{ifTrue}</option>
          <option value="false">{ifFalse}</option>
        </select>
      )}
    </Field>
  )
}

/** It suggests the busiest tenants, and takes any other. */
export function TenantInput(props: ComponentProps<'input'>): ReactNode {
  const list = useId()
  const [isUsed, setUsed] = useState(false)
  const { data } = useQuery({ queryKey: ['tenants'], queryFn: () => api.getOverview(), enabled: isUsed })
  return (
    <>
      <ParamInput
        {...props}
        name="tenantId"
        list={list}
        placeholder="All tenants"
        onFocus={() => setUsed(true)}
      />
      <datalist id={list}>
        {data?.tenants.map(({ tenantId }) => (
          <option key={tenantId} value={tenantId} />
        ))}
      </datalist>
    </>
  )
}

export function TenantFilter(): ReactNode {
  return !useCaller().isConfined && <Field label="Tenant">{(field) => <TenantInput {...field} />}</Field>
}

export function PayloadFilter(): ReactNode {
  return (
    <Field label="Payload">
      {(field) => <ParamInput {...field} name="payload" className="mono" placeholder="order.id=123" />}
    </Field>
  )
}

function Bound({ name, label }: { name: string; label: string }): ReactNode {
  const value = localInputOf(useRoute().params.get(name) ?? '')
  // The browser holds a half-typed time, which a controlled input would wipe out.
  const input = useRef<HTMLInputElement>(null)
  useEffect(() => {
    if (input.current && input.current !== document.activeElement) input.current.value = value
  }, [value])
  const set = (text: string): void => setParams({ [name]: text && new Date(text).toISOString() }, 'replace')
  return (
    <Field label={label}>
      {(field) => (
        <input
          {...field}
          ref={input}
          type="datetime-local"
          max="9999-12-31T23:59"
          onChange={({ target }) => set(target.value)}
        />
      )}
    </Field>
  )
}

/** With `hasEnd`, the list can also be filtered by when its items ended. */
export function TimeFilter({ hasEnd }: { hasEnd?: boolean }): ReactNode {
  const { from, to, last, endedFrom, endedTo } = picked(
    useRoute().params,
    'from',
    'to',
    'last',
    'endedFrom',
    'endedTo',
  )
  const isCustom = !!(from || to)
  const isByEnd = hasEnd && !!(endedFrom || endedTo)
  function choose(choice: string): void {
    const hourAgo = new Date(localInputOf(new Date(Date.now() - HOUR).toISOString())).toISOString()
    const changes = { custom: { from: hourAgo }, ended: { endedFrom: hourAgo } }[choice] ?? { last: choice }
    setParams({ last: '', from: '', to: '', endedFrom: '', endedTo: '', ...changes })
  }
  return (
    <>
      <Field label="Time">
        {(field) => (
          <select
            {...field}
            value={last ?? (isCustom ? 'custom' : isByEnd ? 'ended' : '')}
            onChange={({ target }) => choose(target.value)}
          >
            <option value="">Any time</option>
            {Object.entries(PERIODS).map(([period, [label]]) => (
              <option key={period} value={period}>
                {label}
              </option>
            ))}
            <option value="custom">{hasEnd ? 'Created between…' : 'Between…'}</option>
            {hasEnd && <option value="ended">Ended between…</option>}
          </select>
        )}
      </Field>
      {isCustom && <Bound name="from" label="From" />}
      {isCustom && <Bound name="to" label="Until" />}
      {isByEnd && <Bound name="endedFrom" label="Ended from" />}
      {isByEnd && <Bound name="endedTo" label="Ended until" />}
    </>
  )
}

export function ClearFilters(): ReactNode {
  return (
    <a className="button" href={href(useRoute().section)}>
      Clear filters
    </a>
  )
}
