import { Circle, CircleDot, Maximize2, Zap, ZoomIn, ZoomOut } from 'lucide-react'
import { type ReactNode, useEffect, useRef, useState } from 'react'
import type { StepStatus } from '../../types/records.js'
import { IconButton } from '../ui/button.js'
import { Mark } from '../ui/status.js'
import { mostUrgent } from '../ui/urgency.js'
import { useWidth } from '../ui/width.js'
import type { Box, Drawing } from './sketch.js'
import { STEP_ICONS } from './step-words.js'

/** How the step runs of one name stand, taken together. */
export interface NodeState {
  status: StepStatus
  note?: string
}

interface Marks {
  /** By step name. With it the graph is a run's, and a step that it lacks has not been reached. */
  states?: Map<string, NodeState>
  selected: string | undefined
  onSelect(name: string): void
}

/** A graph opens no smaller than this, and scrolls instead. */
const LEGIBLE_SCALE = 0.8
const ZOOM_STEP = 1.25

function stateOf({ step, keys = [] }: Box, states: Map<string, NodeState>): NodeState | undefined {
  if (step) return states.get(step.name)
  const urgent = mostUrgent(keys.flatMap((key) => states.get(key) ?? []))
  return urgent && { status: urgent.status }
}

function Node({ box, marks }: { box: Drawing['boxes'][number]; marks: Marks }): ReactNode {
  const { x: left, y: top, width, height, title, detail, step, inner, kind } = box
  const state = marks.states && stateOf(box, marks.states)
  const head = (
    <>
      {state ? <Mark status={state.status} isNamed /> : <BoxIcon box={box} />}
      <strong className="clip">{title}</strong>
      {detail && <small className="clip">{state?.note ?? detail}</small>}
    </>
  )
  return (
    <div
      className={`node${inner ? ' frame' : ''}${kind === 'start' ? ' terminal' : ''}`}
      data-status={marks.states && kind !== 'start' ? (state?.status ?? 'unreached') : undefined}
      style={{ left, top, width, height }}
    >
      {step && (state || !marks.states) ? (
        <button
          type="button"
          className="node-head"
          title={`${title}\n${detail}`}
          aria-pressed={marks.selected === step.name}
          onClick={() => marks.onSelect(step.name)}
        >
          {head}
        </button>
      ) : (
        <div className="node-head" title={`${title}\n${detail}`}>
          {head}
        </div>
      )}
      {inner && <Level drawing={inner} marks={marks} />}
    </div>
  )
}

function BoxIcon({ box: { step, kind, detail } }: { box: Box }): ReactNode {
  if (kind === 'start') return detail ? <Zap /> : <CircleDot />
  const Icon = step ? STEP_ICONS[step.type] : Circle
  return <Icon />
}

function Level({ drawing, marks, scale }: { drawing: Drawing; marks: Marks; scale?: number }): ReactNode {
  const { width, height, boxes, edges } = drawing
  const joined = (isDashed: boolean): string =>
    edges.map((edge) => (!!edge.isDashed === isDashed ? edge.path : '')).join('')
  return (
    <div className="drawing" style={{ width, height, scale, marginInline: scale ? 0 : 'auto' }}>
      <svg className="edges" width={width} height={height} aria-hidden="true">
        <path d={joined(false) + edges.map(({ tip }) => tip ?? '').join('')} />
        <path d={joined(true)} className="dashed" />
      </svg>
      {edges.map(
        ({ label }) =>
          label && (
            <code
              key={`${label.x} ${label.y}`}
              className="edge-label clip"
              title={label.text}
              style={{ left: label.x, top: label.y, width: label.width }}
            >
              {label.text}
            </code>
          ),
      )}
      {boxes.map((box) => (
        <Node key={`${box.x} ${box.y}`} box={box} marks={marks} />
      ))}
    </div>
  )
}

/** A drawing of steps, from left to right. Steps that hold steps are frames. */
export function Graph({ drawing, ...marks }: { drawing: Drawing } & Marks): ReactNode {
  const view = useRef<HTMLElement>(null)
  const room = useWidth(view)
  const [zoom, setZoom] = useState<number>()
  const fitting = Math.min((room || drawing.width) / (drawing.width + 1), 1)
  const scale = zoom ?? Math.max(fitting, LEGIBLE_SCALE)

  // biome-ignore lint/correctness/useExhaustiveDependencies: each of them moves the selected node
  useEffect(() => {
    const frame = view.current?.getBoundingClientRect()
    const node =
      view.current?.querySelector('[aria-pressed="true"]') ?? view.current?.querySelector('.terminal')
    const place = node?.getBoundingClientRect()
    if (!frame || !place) return
    const isBeside = place.left < frame.left || place.right > frame.right
    const isBeyond = place.top < frame.top || place.bottom > frame.bottom
    view.current?.scrollBy(
      isBeside ? place.left - frame.left - Math.max((frame.width - place.width) / 2, 20) : 0,
      isBeyond ? place.top - frame.top - frame.height / 2 : 0,
    )
  }, [marks.selected, scale])

  return (
    <div className="graph">
      {/* biome-ignore lint/a11y/noNoninteractiveTabindex: the keyboard must be able to scroll it */}
      <section ref={view} className="graph-view" aria-label="Graph" tabIndex={0}>
        <div className="graph-sheet" style={{ width: drawing.width * scale, height: drawing.height * scale }}>
          <Level drawing={drawing} marks={marks} scale={scale} />
        </div>
      </section>
      {fitting < 1 && (
        <div className="zoom">
          <IconButton
            icon={ZoomOut}
            label="Zoom out"
            onClick={() => setZoom(Math.max(scale / ZOOM_STEP, fitting / 2))}
          />
          <IconButton
            icon={ZoomIn}
            label="Zoom in"
            onClick={() => setZoom(Math.min(scale * ZOOM_STEP, 1.5))}
          />
          <IconButton icon={Maximize2} label="Fit to width" onClick={() => setZoom(fitting)} />
        </div>
      )}
    </div>
  )
}
