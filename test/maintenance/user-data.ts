// Says of every column whether it holds users' data. `erase-everything.test.ts` fails when a table or column is not
// listed here, when marked text reaches a column that is said to hold none, and when its workload leaves a `data`
// column unmarked. So a new place for users' data needs a line here, a writer in `marked-text.ts`, and its erasure.

interface Columns {
  /** Text that a signal, a handler or a schedule gave. Erasing its resource must remove it. */
  data?: string
  /** What a tenant's workflows and settings are called and say, or what the application's code calls things. */
  names?: string
  /** SHA-256 digests, which may be of users' data. */
  digests?: string
  /** Ids, times, counts and states. */
  engine: string
}

/** By table, with the names of its columns separated by spaces. */
export const USER_DATA: Record<string, Columns> = {
  workflow_definitions: {
    names: 'tenant_id key automation_key trigger_type',
    engine: 'id version is_enabled next_tick_at tick_gap_ms created_at updated_at deleted_at',
  },
  workflow_versions: {
    names: 'key trigger_type spec automation_spec',
    engine: 'definition_id version created_at',
  },
  triggers: {
    data: 'resource_id payload idempotency_key',
    names: 'tenant_id source type resource_type environment',
    digests: 'dedupe_key',
    engine: 'id seq is_large reach definition_id expires_at made_run created_at',
  },
  unrouted_signals: { engine: 'trigger_id xid lineage' },
  signal_outcomes: { names: 'tenant_id misses', engine: 'trigger_id definition_id' },
  schedules: {
    data: 'key payload resource_id',
    names: 'tenant_id workflow resource_type cron_expression cron_timezone',
    engine:
      'id definition_id cron_catch_up every_ms jitter_ms start_at end_at is_enabled next_tick_at tick_gap_ms created_at updated_at',
  },
  lost_ticks: {
    names: 'tenant_id',
    engine: 'schedule_id dropped last_dropped_at skipped last_skipped_at last_skip_cause',
  },
  ticker: { engine: 'id busy_since last_round_at dropped skipped' },

  workflow_runs: {
    data: 'unique_key memory error output cancel_reason',
    names: 'tenant_id',
    digests: 'cause',
    engine:
      'id definition_id definition_version trigger_id parent_run_id restarted_as first_run_id is_replay is_late priority status revision current_step_index created_at updated_at started_at ended_at',
  },
  workflow_step_runs: {
    data: 'name input result error memory',
    names: 'tenant_id',
    digests: 'path',
    engine:
      'run_id scope seq parent_seq type status attempt result_bytes in_context ordinal created_at scheduled_for started_at completed_at',
  },
  run_history: { data: 'entries', engine: 'run_id revision created_at' },
  execution_logs: {
    data: 'step message data',
    names: 'tenant_id',
    engine: 'run_id id revision step_seq level created_at',
  },
  run_values: { data: 'key value', engine: 'run_id' },
  run_artifacts: { data: 'name bytes', engine: 'run_id' },
  wait_tokens: { data: 'slot', digests: 'hash path', engine: 'run_id epoch' },
  run_streams: { names: 'tenant_id', engine: 'run_id position bytes created_at' },
  stream_writers: {
    digests: 'step_path task_id',
    engine: 'run_id id step_seq worker_id fence batches confirmed_in is_void',
  },
  stream_chunks: { data: 'name items', engine: 'run_id position since writer bytes' },
  step_cache: {
    data: 'result',
    names: 'tenant_id',
    digests: 'key',
    engine: 'expires_at run_id traced_until',
  },

  tasks: {
    names: 'tenant_id queue handler',
    digests: 'id lane gates',
    engine:
      'run_id seq priority run_created_at ready_at alone held_by admitted_at worker_id fence started_at aborted extra_slots',
  },
  run_messages: { data: 'message', names: 'tenant_id', digests: 'key', engine: 'run_id due_at fire_at' },
  subscriptions: { digests: 'path topic', engine: 'run_id is_replay snapshot' },
  fan_outs: { names: 'tenant_id', digests: 'topic path', engine: 'seq trigger_ids xids run_id' },
  workers: {
    names: 'queues handlers',
    engine: 'id lease_ms lease_until concurrency transport job_queue started_at version protocol db_role',
  },
  tickets: {
    names: 'tenant_id',
    digests: 'concurrency_key throttle_key debounce_key',
    engine: 'seq definition_id version trigger_id run_id stage terms created_at due_at',
  },
  gates: { digests: 'key', engine: 'failures closed_until used_at' },
  starts: { digests: 'key', engine: 'expires_at' },
  start_totals: { digests: 'key', engine: 'expires_at total' },
  lanes: { names: 'queue handler gate', digests: 'lane', engine: 'wake_at' },

  rules: { names: 'name', engine: 'kind weight concurrency paused' },
  quotas: { names: 'tenant_id name', engine: 'quota' },
  run_tallies: { data: 'failure', names: 'tenant_id', engine: 'status runs folded ended_at' },
  rollup_buckets: { names: 'scope subject', engine: 'span_ms at completed failed canceled oldest_ready_ms' },
  rollup_totals: {
    data: 'last_failure',
    names: 'scope subject',
    engine: 'span_ms completed failed canceled last_at',
  },
  failure_counts: { names: 'workflow_key', engine: 'runs' },
  migrations: { engine: 'name applied_at' },
}

/** The columns of these kinds, each as `table.column`, sorted. */
export function columnsOf(...kinds: (keyof Columns)[]) {
  return Object.entries(USER_DATA)
    .flatMap(([table, columns]) =>
      kinds.flatMap((kind) => columns[kind]?.split(' ') ?? []).map((column) => `${table}.${column}`),
    )
    .sort()
}
