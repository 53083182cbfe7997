-- Tables of the chaos run's own, beside the engine's.

-- What transactional actions write. It has no unique key, so that a second write would show.
create table chaos_writes (run_id text collate "C", step text, key text);

create table chaos_repairs (n integer primary key);

-- The process that a `stall` step has frozen, and whether it has since had time to hand in its outcome.
create table chaos_stalls (run_id text primary key, pid integer, has_woken boolean default false);

-- Each claim that started, noted by the database itself as the claim ends.
create table chaos_claims (
  task_id text, run_id text collate "C", seq integer, tenant_id text, handler text, started_at timestamptz, ended_at timestamptz
);

create function chaos_note_claim() returns trigger language plpgsql as $$
begin
  insert into chaos_claims values (old.id, old.run_id, old.seq, old.tenant_id, old.handler, old.started_at, clock_timestamp());
  return null;
end $$;

create trigger chaos_claim_ended after delete on millrace_tasks for each row
  when (old.started_at is not null) execute function chaos_note_claim();

create trigger chaos_claim_replaced after update on millrace_tasks for each row
  when (old.started_at is not null and (old.worker_id, old.fence) is distinct from (new.worker_id, new.fence))
  execute function chaos_note_claim();

-- When each run took its unique key and gave it up. A run's own times are those at which its transactions began.
create table chaos_keys (run_id text collate "C" primary key, taken_at timestamptz, freed_at timestamptz);

create function chaos_note_key() returns trigger language plpgsql as $$
begin
  insert into chaos_keys values (new.id, clock_timestamp()) on conflict (run_id) do update set freed_at = clock_timestamp();
  return new;
end $$;

create trigger chaos_key_taken after insert on millrace_workflow_runs for each row
  when (new.unique_key is not null) execute function chaos_note_key();

create trigger chaos_key_freed before update on millrace_workflow_runs for each row
  when (new.unique_key is not null and old.ended_at is null and new.ended_at is not null) execute function chaos_note_key();

-- The runs that were deleted, which only an erasure does.
create table chaos_erased (run_id text, had_ended boolean);

create function chaos_note_erased() returns trigger language plpgsql as $$
begin
  insert into chaos_erased values (old.id, old.ended_at is not null);
  return null;
end $$;

create trigger chaos_run_erased after delete on millrace_workflow_runs for each row execute function chaos_note_erased();
