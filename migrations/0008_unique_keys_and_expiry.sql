ALTER TABLE "millrace_workflow_runs" ADD COLUMN "unique_key" text collate "C";--> statement-breakpoint
ALTER TABLE "millrace_triggers" ADD COLUMN "expires_at" timestamp with time zone;--> statement-breakpoint
CREATE INDEX "millrace_definitions_by_key" ON "millrace_workflow_definitions" USING btree ("key","tenant_id") WHERE key is not null;--> statement-breakpoint
CREATE UNIQUE INDEX "millrace_runs_key_holder" ON "millrace_workflow_runs" USING btree ("unique_key","tenant_id","definition_id") WHERE unique_key is not null and ended_at is null;--> statement-breakpoint
CREATE INDEX "millrace_runs_unique_key" ON "millrace_workflow_runs" USING btree ("unique_key","tenant_id","created_at","id") WHERE unique_key is not null;