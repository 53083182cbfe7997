// The fields that the dialogs for one run and for many have in common, each with the function that reads it.
import type { ReactNode } from 'react'
import { Checkbox, Field } from '../ui/field.js'

export function ReasonField(): ReactNode {
  return (
    <Field label="Reason (optional)">
      {(field) => <input {...field} name="reason" autoComplete="off" />}
    </Field>
  )
}

export function reasonOf(form: FormData): string | undefined {
  return String(form.get('reason')).trim() || undefined
}

export function UpgradeFirst({ children }: { children: ReactNode }): ReactNode {
  return <Checkbox name="upgrade">{children}</Checkbox>
}

export function versionIn(form: FormData): { version?: 'latest' } {
  return form.has('upgrade') ? { version: 'latest' } : {}
}
