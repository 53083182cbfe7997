CREATE TABLE "millrace_failure_counts" (
	"workflow_key" text collate "C" NOT NULL,
	"runs" bigint NOT NULL,
	CONSTRAINT "millrace_failure_counts_pk" PRIMARY KEY("workflow_key")
);
--> statement-breakpoint
CREATE TABLE "millrace_signal_outcomes" (
	"trigger_id" text collate "C" NOT NULL,
	"definition_id" text collate "C" NOT NULL,
	"tenant_id" text collate "C" NOT NULL,
	"misses" jsonb NOT NULL,
	CONSTRAINT "millrace_signal_outcomes_pk" PRIMARY KEY("trigger_id","definition_id")
);
--> statement-breakpoint
ALTER TABLE "millrace_workflow_runs" ADD COLUMN "cause" text collate "C";--> statement-breakpoint
ALTER TABLE "millrace_triggers" ADD COLUMN "made_run" boolean;--> statement-breakpoint
CREATE INDEX "millrace_definitions_listening" ON "millrace_workflow_definitions" USING btree ("trigger_type","tenant_id") WHERE deleted_at is null;--> statement-breakpoint
CREATE INDEX "millrace_runs_cause" ON "millrace_workflow_runs" USING btree ("cause","created_at","id","tenant_id") WHERE status = 'failed' and cause is not null;--> statement-breakpoint
CREATE INDEX "millrace_runs_cause_ended" ON "millrace_workflow_runs" USING btree ("cause","ended_at","tenant_id") WHERE status = 'failed' and cause is not null;--> statement-breakpoint
CREATE INDEX "millrace_runs_slow" ON "millrace_workflow_runs" USING btree ("ended_at","created_at") WHERE ended_at - created_at > interval '600000 ms';--> statement-breakpoint
CREATE INDEX "millrace_triggers_runless" ON "millrace_triggers" USING btree ("created_at","id","tenant_id") WHERE made_run is not true;