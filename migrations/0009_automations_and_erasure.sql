ALTER TABLE "millrace_step_cache" ADD COLUMN "tenant_id" text collate "C";--> statement-breakpoint
ALTER TABLE "millrace_step_cache" ADD COLUMN "run_id" text collate "C";--> statement-breakpoint
ALTER TABLE "millrace_step_cache" ADD COLUMN "traced_until" timestamp with time zone;--> statement-breakpoint
ALTER TABLE "millrace_workflow_definitions" ADD COLUMN "automation_key" text collate "C";--> statement-breakpoint
ALTER TABLE "millrace_workflow_versions" ADD COLUMN "automation_spec" jsonb;--> statement-breakpoint
CREATE INDEX "millrace_cache_tenant" ON "millrace_step_cache" USING btree ("tenant_id","key");--> statement-breakpoint
CREATE UNIQUE INDEX "millrace_automations_key" ON "millrace_workflow_definitions" USING btree ("tenant_id","automation_key") WHERE automation_key is not null and deleted_at is null;--> statement-breakpoint
CREATE INDEX "millrace_values_taken" ON "millrace_run_values" USING btree (right(key, 30)) WHERE starts_with(key, 'taken:');