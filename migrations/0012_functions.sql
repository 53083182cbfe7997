ALTER TABLE "millrace_workflow_runs" ADD COLUMN "restarted_as" text collate "C";--> statement-breakpoint
ALTER TABLE "millrace_workflow_runs" ADD COLUMN "first_run_id" text collate "C";--> statement-breakpoint
ALTER TABLE "millrace_tasks" ADD COLUMN "extra_slots" integer DEFAULT 0 NOT NULL;--> statement-breakpoint
CREATE INDEX "millrace_runs_chain" ON "millrace_workflow_runs" USING btree ("first_run_id") WHERE first_run_id is not null and restarted_as is null;