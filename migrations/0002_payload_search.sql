ALTER TABLE "millrace_workflow_runs" ADD COLUMN "is_late" boolean DEFAULT false NOT NULL;--> statement-breakpoint
ALTER TABLE "millrace_triggers" ADD COLUMN "is_large" boolean DEFAULT false NOT NULL;--> statement-breakpoint
UPDATE "millrace_workflow_runs" r SET "is_late" = true FROM "millrace_triggers" g WHERE g."id" = r."trigger_id" AND g."created_at" NOT BETWEEN r."created_at" - interval '1 minute' AND r."created_at" + interval '1 minute';--> statement-breakpoint
CREATE INDEX "millrace_runs_late" ON "millrace_workflow_runs" USING btree ("created_at","id","tenant_id") WHERE is_late;--> statement-breakpoint
CREATE INDEX "millrace_triggers_payload" ON "millrace_triggers" USING gin ("payload" jsonb_path_ops) WITH (gin_pending_list_limit=256) WHERE not is_large and payload <> '{}';--> statement-breakpoint
CREATE INDEX "millrace_triggers_large" ON "millrace_triggers" USING btree ("tenant_id","created_at") WHERE is_large;
