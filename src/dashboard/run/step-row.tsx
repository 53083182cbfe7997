import { ChevronRight } from 'lucide-react'
import type { ReactNode } from 'react'
import { numeral } from '../text/numbers.js'
import { span } from '../text/times.js'
import { Mark } from '../ui/status.js'
import { Elapsed } from '../ui/time.js'
import { type Bar, barsOf } from './bars.js'
import { whereIs } from './items.js'
import type { RunView } from './run-view.js'
import { SKIPS } from './skips.js'
import { isForgotten } from './standing.js'
import type { TimeScale } from './time-scale.js'
import type { Row } from './tree.js'

export const ROW_HEIGHT = 30
const INDENT = 14

interface StepRowProps {
  view: RunView
  row: Row
  scale: TimeScale
  top: number
  isSelected: boolean
  onSelect(): void
  onToggle(): void
}

function describeBar({ kind, attempt, from, to = Date.now(), error }: Bar): string {
  const what = { queued: 'Waited ', work: `Attempt ${attempt}: `, idle: '', around: '' }[kind]
  return `${what}${span(to - from)}${error ? `\n${error.slice(0, 200)}` : ''}`
}

export function StepRow({ view, row, scale, top, isSelected, onSelect, onToggle }: StepRowProps): ReactNode {
  const { step, depth, isOpen } = row
  const where = whereIs(view.tree, step)
  const bars = barsOf(step, view.entries.get(step.id))
  const attempts = bars.filter(({ kind }) => kind === 'work').length
  return (
    // biome-ignore lint/a11y/useKeyWithClickEvents lint/a11y/useFocusableInteractive: the tree takes the focus and the keys
    <div
      id={step.id}
      className="step-row"
      role="treeitem"
      aria-level={depth + 1}
      aria-expanded={isOpen}
      aria-selected={isSelected}
      style={{ top }}
      onClick={onSelect}
    >
      <span className="row" style={{ paddingLeft: depth * INDENT }}>
        <span className="twisty" aria-hidden="true" onClick={onToggle}>
          {isOpen !== undefined && <ChevronRight />}
        </span>
        <Mark status={step.status} isNamed />
        <span className="clip" title={`${step.name}\n${where}`}>
          {step.name} {where && <small className="muted">{where}</small>}
        </span>
        {attempts > 1 && (
          <span className="tag" data-from="medium">
            {attempts} attempts
          </span>
        )}
        {step.skipReason && (
          <span className="tag" data-from="medium">
            {SKIPS[step.skipReason].note}
          </span>
        )}
        {isForgotten(step) && <span className="tag">forgotten</span>}
        {step.heldBy && <span className="tag">held</span>}
        {isOpen === false && (
          <span className="tag">{numeral(view.tree.children.get(step.id)?.length ?? 0)}</span>
        )}
      </span>
      <span className="track" aria-hidden="true">
        {bars.map((bar, n) => {
          const [left, right] = [scale.shareOf(bar.from), scale.shareOf(bar.to)]
          return (
            <span
              // biome-ignore lint/suspicious/noArrayIndexKey: bars are only ever added at the end
              key={n}
              className="bar"
              data-kind={bar.kind}
              data-status={bar.status}
              title={describeBar(bar)}
              style={{ left: `${left * 100}%`, width: `${(right - left) * 100}%` }}
            />
          )
        })}
      </span>
      <span className="number">
        {step.startedAt && <Elapsed from={step.startedAt} to={step.completedAt} />}
      </span>
    </div>
  )
}
