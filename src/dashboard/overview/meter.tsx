import type { ReactNode } from 'react'
import type { AnyStatus } from '../ui/status.js'

/** A bar that repeats the figures beside it. */
export function Meter({ shares }: { shares: [AnyStatus, number][] }): ReactNode {
  return (
    <span className="meter" aria-hidden="true">
      {shares.map(
        ([status, share]) =>
          share > 0 && <span key={status} data-status={status} style={{ width: `${share * 100}%` }} />,
      )}
    </span>
  )
}
