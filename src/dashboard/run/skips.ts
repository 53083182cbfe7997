import type { SkipReason } from '../../client/index.js'

/** Why a step was skipped: as a `note` beside its name, and as the rest of a sentence that ends in "because". */
export const SKIPS: Record<SkipReason, { note: string; because: string }> = {
  when: { note: 'when was false', because: 'its “when” was false' },
  condition: { note: 'after a condition', because: 'a condition before it was false' },
  stopped: {
    note: 'stopped',
    because: 'it was stopped: by a failure, a cancel, a lost race or the end of the run',
  },
  dryRun: {
    note: 'dry run',
    because: 'a dry run skips every action, and each step that needs the result of one',
  },
  replayOption: { note: 'not waited for', because: 'the replay was told to skip delays or waits' },
  replayUnsafe: { note: 'not safe to replay', because: 'it has replaySafe: false, and this run is a replay' },
}
