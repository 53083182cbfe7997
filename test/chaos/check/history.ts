// Goes through a run's timeline in order. A retry begins a new life, in which a step may begin once more.
import { type Entry, isCleanUp, type Objection, type RunRecord, stepsByName } from './record.js'

interface Visit {
  life: number
  firstAt: number
  beganAt: number
  status: string
  /** It has completed, and nothing has set that aside. */
  stands: boolean
  /** The end of its backoff. */
  notBefore?: number
}

const parentOf = (path: string) => path.slice(0, Math.max(path.lastIndexOf('/'), 0))

export function checkHistory(record: RunRecord, object: Objection) {
  const definitions = stepsByName(record.definition)
  const rows = new Map(record.steps.map((row) => [row.seq, row]))
  const names = new Map(record.steps.map(({ path, name }) => [path, name]))
  const visits = new Map<string, Visit>()
  let life = 0
  let isOver = false

  /** The paths that must have ended before this one begins. */
  function predecessors(path: string, step) {
    const [, lane, index] = path.match(/^(.*\.)(\d+)$/)
    if (index !== '0') return [lane + (Number(index) - 1)]
    const parent = parentOf(path)
    const pass = Number(lane.match(/\/p(\d+)\.$/)?.[1])
    if (pass > 0) {
      const before = `${parent}/p${pass - 1}.`
      return [`${before}0`, `${before}1`].filter((other) => visits.has(other))
    }
    const { nodes } = definitions.get(names.get(parent)) ?? {}
    return (step?.needs ?? []).map(
      (needed) => `${parent}/n${nodes.findIndex(({ name }) => name === needed)}.0`,
    )
  }

  function begin(path: string, step, at: number) {
    const earlier = visits.get(path)
    if (earlier && (earlier.life === life || earlier.status === 'open'))
      object('outcome', `${path} began twice`)
    const isLeaf =
      step && !step.config?.steps && ['action', 'condition', 'delay', 'wait', 'workflow'].includes(step.type)
    if (earlier?.stands && isLeaf) object('outcome', `${path} had completed, and ran again`)
    for (const other of predecessors(path, step))
      if ((visits.get(other)?.status ?? 'open') === 'open')
        object('order', `${path} began before ${other} had ended`)
    visits.set(path, { life, firstAt: earlier?.firstAt ?? at, beganAt: at, status: 'open', stands: false })
  }

  function end(path: string, step, { type, detail, at }: Entry) {
    const status = type.slice('step_'.length)
    const earlier = visits.get(path)
    if (earlier?.status !== 'open') {
      // A step that is skipped, or fails in an expression, ends without having begun.
      if (earlier?.life === life || status === 'completed')
        object('outcome', `${path} has a second outcome, ${status}`)
      visits.set(path, { life, firstAt: earlier?.firstAt ?? at, beganAt: at, status, stands: false })
      return
    }
    Object.assign(earlier, { status, stands: status === 'completed' })
    if (status === 'completed' && at < earlier.firstAt + (step?.delayMs ?? 0))
      object('order', `the delay ${path} ended early`)
    if (detail?.code === 'WAIT_TIMEOUT' && step?.type === 'wait' && at < earlier.beganAt + step.timeoutMs)
      object('order', `the wait ${path} timed out early`)
    if (status === 'completed' && !step) setAside((other) => `${other}/`.startsWith(`${parentOf(path)}/`))
  }

  function setAside(isAffected: (path: string) => boolean) {
    for (const [path, visit] of visits) if (isAffected(path)) visit.stands = false
  }

  for (const entry of record.entries) {
    const { type, at } = entry
    const path = rows.get(entry.step?.[0])?.path
    const step = definitions.get(entry.step?.[2])
    const visit = visits.get(path)
    if (entry.step && !path) {
      object('outcome', `its timeline has ${type} for ${entry.step[2]}, which has no row`)
    } else if (type === 'run_retried') {
      if (!isOver) object('outcome', 'it was retried before it had ended')
      const from = record.definition.steps.findIndex(({ name }) => name === entry.detail?.fromStep)
      if (from >= 0) setAside((other) => Number.parseInt(other.slice(1), 10) >= from)
      life++
      isOver = false
    } else if (/^run_(completed|failed|canceled)$/.test(type)) {
      if (isOver) object('outcome', `it ended a second time, with ${type}`)
      isOver = true
    } else if (type === 'step_scheduled') {
      if (isOver && !isCleanUp(path)) object('order', `${path} began after its run had ended`)
      begin(path, step, at)
    } else if (type === 'step_started') {
      if (visit?.status !== 'open') object('outcome', `${path} started when it was not due`)
      else if (at < visit.notBefore) object('order', `${path} started before its backoff had passed`)
    } else if (type === 'step_retrying' && visit) {
      visit.notBefore = at + Number(entry.detail.delayMs)
    } else if (/^step_(completed|failed|skipped)$/.test(type)) {
      end(path, step, entry)
    }
  }

  for (const { path, status, seq, name, type, result } of record.steps) {
    const visit = visits.get(path)
    if (visit?.status !== status)
      object('outcome', `${path} is ${status}, but its timeline says ${visit?.status}`)
    const starts = record.claims.filter((claim) => claim.seq === seq).map(({ startedAt }) => startedAt)
    if (Math.min(...starts) < visit?.firstAt) object('order', `${path} was claimed before it was reached`)
    if (type !== 'action' || status !== 'completed') continue
    if (starts.length === 0 && !definitions.get(name)?.cache)
      object('outcome', `${path} completed without a claim`)
    if (result?.calledAt < Math.max(...starts))
      object('outcome', `${path} kept the result of a claim that was taken back`)
  }
}
