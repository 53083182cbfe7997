import { type ReactNode, useId } from 'react'

interface FieldProps {
  label: string
  fault?: string
  /** Gets the attributes that tie a control to its label and its fault. */
  children(control: { id: string; 'aria-invalid'?: true; 'aria-describedby'?: string }): ReactNode
}

export function Field({ label, fault, children }: FieldProps): ReactNode {
  const id = useId()
  return (
    <div className="field">
      <label htmlFor={id}>{label}</label>
      {children(fault ? { id, 'aria-invalid': true, 'aria-describedby': `${id}-fault` } : { id })}
      {fault && (
        <span id={`${id}-fault`} className="danger" role="alert">
          {fault}
        </span>
      )}
    </div>
  )
}

export function Checkbox({ name, children }: { name: string; children: ReactNode }): ReactNode {
  return (
    <label className="row">
      <input type="checkbox" name={name} />
      {children}
    </label>
  )
}
