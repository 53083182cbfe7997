ALTER TABLE "millrace_workflow_definitions" ADD COLUMN "tick_gap_ms" bigint;--> statement-breakpoint
ALTER TABLE "millrace_schedules" ADD COLUMN "tick_gap_ms" bigint;--> statement-breakpoint
CREATE INDEX "millrace_definitions_frequent" ON "millrace_workflow_definitions" USING btree ("tick_gap_ms","next_tick_at") WHERE tick_gap_ms is not null;--> statement-breakpoint
CREATE INDEX "millrace_schedules_frequent" ON "millrace_schedules" USING btree ("tick_gap_ms","next_tick_at") WHERE tick_gap_ms is not null;