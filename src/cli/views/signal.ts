import type { TriggerEnvelope } from '../../types/records.js'
import type { TriggerExplanation, TriggerOutcome } from '../../types/reports.js'
import { type Line, styled } from '../terminal/output.js'
import { columns, table } from '../terminal/table.js'
import { printableJson, shortened } from '../terminal/text.js'
import { moment, span } from './words.js'

/** What is said of an outcome that has no `detail`. */
const MEANINGS: Partial<Record<TriggerOutcome, string>> = {
  disabled: 'The workflow was off.',
  overridden: "The tenant's own workflow with this key replaced the shared one.",
  filtered: "The workflow's filter was false.",
  throttled: "The workflow's throttle skipped it.",
  concurrency: "The workflow's concurrency limit skipped it.",
  pending: 'A debounce or startAt still holds it.',
  unknown: 'No reason was recorded, as Millrace 0.1.0 records none.',
}

export function signalTable(signals: TriggerEnvelope[]): Line[] {
  return table(
    ['SIGNAL', 'TYPE', 'TENANT', 'RESOURCE', 'AGE'],
    signals.map(({ id, type, tenantId, resourceId = '', createdAt }) => [
      id,
      ...[type, tenantId, resourceId].map((text) => shortened(text, 36)),
      span(Date.now() - +createdAt),
    ]),
  )
}

function outcomeTable(outcomes: TriggerExplanation[]): Line[] {
  if (outcomes.length === 0) return ['No workflow of this tenant listened for this type of signal.']
  return table(
    ['WORKFLOW', 'OUTCOME', 'DETAIL'],
    outcomes.map(({ definitionId, key, outcome, runId, detail = MEANINGS[outcome] }) => [
      shortened(key ?? definitionId, 40),
      styled(outcome === 'started' ? 'green' : outcome === 'filterFailed' ? 'red' : 'yellow', outcome),
      [runId, detail && shortened(detail, 800)].filter(Boolean).join('  '),
    ]),
  )
}

export function signalDetails(signal: TriggerEnvelope, outcomes: TriggerExplanation[]): Line[] {
  const facts: [string, string | undefined][] = [
    ['Tenant', signal.tenantId],
    ['Source', signal.source],
    ['Resource', [signal.resourceType, signal.resourceId].filter(Boolean).join('  ')],
    ['Environment', signal.environment],
    ['Created', moment(signal.createdAt)],
    ['Payload', shortened(printableJson(signal.payload), 200)],
  ]
  return [
    [styled('bold', signal.id), '  ', signal.type],
    ...columns(facts.flatMap(([label, text]) => (text ? [[styled('dim', label), text]] : []))),
    '',
    ...outcomeTable(outcomes),
  ]
}
