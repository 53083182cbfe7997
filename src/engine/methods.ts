import { erase } from '../maintenance/erase/erase.js'
import { prune } from '../maintenance/prune.js'
import { readAll } from '../queries/paging.js'
import { getStats } from '../queries/stats.js'
import { cancelRuns, resumeRuns, retryRuns } from '../runs/bulk.js'
import { RunCommands } from '../runs/commands.js'
import { RunDetails } from '../runs/details.js'
import { watchTimeline } from '../runs/follow.js'
import { RunReads } from '../runs/read.js'
import { getResult } from '../runs/result.js'
import { readStream } from '../runs/streams.js'
import { upgradeRuns } from '../runs/upgrade.js'
import { waitForRun } from '../runs/wait.js'
import type { Watchers } from '../runs/watchers.js'
import { Schedules } from '../schedules/schedules.js'
import { SignalCommands, type SignalParts } from '../signals/commands.js'
import { replayMany } from '../signals/replay.js'
import { Workflows } from '../workflows/workflows.js'
import type { EngineMethods } from './api.js'

export interface EngineParts extends SignalParts {
  watchers: Watchers
}

/** The type of a run's output is what its workflow declares, which nothing checks at run time. */
function typed<Declared>(result: Promise<unknown>): Promise<Declared> {
  return result as Promise<Declared>
}

/** The engine's methods, for all tenants or confined to one. None uses `this`, so callers may destructure them. */
export function methodsFor(parts: EngineParts, tenantId?: string): EngineMethods<boolean> {
  const { runtime, watchers } = parts
  const signals = new SignalCommands(parts, tenantId)
  const workflows = new Workflows(runtime, tenantId)
  const schedules = new Schedules(runtime, tenantId)
  const reads = new RunReads(runtime, tenantId)
  const details = new RunDetails(runtime, tenantId)
  const commands = new RunCommands(runtime, tenantId)
  return {
    emit: (signal, options) => signals.emit(signal, options),
    emitMany: (list, options) => signals.emitMany(list, options),
    startRun: (workflow, input, options) => typed(signals.startRun(workflow, input, options)),
    getTrigger: (id) => signals.get(id),
    listTriggers: (query) => signals.list(query),
    explainTrigger: (id) => signals.explain(id),
    replay: (id, options) => signals.replay(id, options),

    createWorkflow: (input) => workflows.create(input),
    upsertWorkflow: (input) => workflows.upsert(input),
    updateWorkflow: (id, changes) => workflows.update(id, changes),
    getWorkflow: (id) => workflows.get(id),
    listWorkflows: (query) => workflows.list(query),
    getWorkflowVersions: (id) => readAll(workflows.allVersions(id)),
    listWorkflowVersions: (id, options) => workflows.versionPage(id, options),
    enableWorkflow: (id) => workflows.setEnabled(id, true),
    disableWorkflow: (id) => workflows.setEnabled(id, false),
    deleteWorkflow: (id) => workflows.delete(id),

    upsertSchedule: (input) => schedules.upsert(input),
    getSchedule: (name) => schedules.get(name),
    listSchedules: (query) => schedules.list(query),
    deleteSchedule: (name) => schedules.delete(name),

    getRun: (id) => reads.get(id),
    getRunSteps: (id) => readAll(details.allSteps(id)),
    getRunLogs: (id) => readAll(details.allLogs(id)),
    getRunTimeline: (id) => readAll(details.wholeTimeline(id)),
    listRunSteps: (id, options) => details.stepPage(id, options),
    listRunLogs: (id, options) => details.logPage(id, options),
    listRunTimeline: (id, options) => details.timelinePage(id, options),
    getRunsByTrigger: (id) => reads.byTrigger(id),
    getFailedRuns: (ofTenant) => reads.failed(ofTenant),
    listRuns: (query) => reads.list(query),
    getArtifact: (id, name) => reads.artifact(id, name),
    waitForRun: (id, options) => waitForRun(runtime, reads, id, options),
    getResult: (run, options) => typed(getResult(runtime, reads, run, options)),
    watchRun: (id, options) => watchTimeline(watchers, id, options, tenantId),
    readStream: (id, options) => readStream(watchers, id, options, tenantId),
    cancelRun: (id, reason) => commands.cancel(id, reason),
    retryRun: (id, options) => commands.retry(id, options),
    pauseRun: (id) => commands.pause(id),
    resumeRun: (id) => commands.resume(id),
    resolveWait: (id, step, payload) => commands.resolveWait(id, step, payload),
    resolveToken: (token, payload) => commands.resolveToken(token, payload),
    replayMany: (filter, options) => replayMany(runtime, filter, options, tenantId),
    cancelRuns: (filter, reason) => cancelRuns(runtime, filter, reason, tenantId),
    retryRuns: (filter, options) => retryRuns(runtime, filter, options, tenantId),
    upgradeRuns: (filter, options) => upgradeRuns(runtime, filter, options, tenantId),
    resumeRuns: (filter) => resumeRuns(runtime, filter, tenantId),
    prune: (options) => prune(runtime, options, tenantId),
    erase: (...args) => erase(runtime, args, tenantId),
    getStats: (query) => getStats(runtime, query, tenantId),
  }
}
