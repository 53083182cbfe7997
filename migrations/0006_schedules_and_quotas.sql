CREATE TABLE "millrace_lost_ticks" (
	"schedule_id" text collate "C" NOT NULL,
	"tenant_id" text collate "C" NOT NULL,
	"dropped" bigint NOT NULL,
	"last_dropped_at" timestamp with time zone,
	"skipped" bigint NOT NULL,
	"last_skipped_at" timestamp with time zone,
	"last_skip_cause" text,
	CONSTRAINT "millrace_lost_ticks_pk" PRIMARY KEY("schedule_id")
);
--> statement-breakpoint
CREATE TABLE "millrace_quotas" (
	"tenant_id" text collate "C" NOT NULL,
	"name" text collate "C" NOT NULL,
	"quota" integer NOT NULL,
	CONSTRAINT "millrace_quotas_pk" PRIMARY KEY("tenant_id","name")
);
--> statement-breakpoint
CREATE TABLE "millrace_schedules" (
	"id" text collate "C" NOT NULL,
	"tenant_id" text collate "C" NOT NULL,
	"key" text collate "C" NOT NULL,
	"workflow" text collate "C" NOT NULL,
	"definition_id" text collate "C" NOT NULL,
	"cron_expression" text,
	"cron_timezone" text,
	"cron_catch_up" text,
	"every_ms" bigint,
	"jitter_ms" bigint,
	"start_at" timestamp with time zone,
	"end_at" timestamp with time zone,
	"payload" jsonb NOT NULL,
	"resource_type" text,
	"resource_id" text collate "C",
	"is_enabled" boolean NOT NULL,
	"next_tick_at" timestamp with time zone,
	"created_at" timestamp with time zone NOT NULL,
	"updated_at" timestamp with time zone NOT NULL,
	CONSTRAINT "millrace_schedules_pk" PRIMARY KEY("id"),
	CONSTRAINT "millrace_schedules_timing" CHECK ((cron_expression is null) <> (every_ms is null)),
	CONSTRAINT "millrace_schedules_ticking" CHECK (next_tick_at is null or is_enabled)
);
--> statement-breakpoint
CREATE TABLE "millrace_ticker" (
	"id" boolean NOT NULL,
	"busy_since" timestamp with time zone,
	"last_round_at" timestamp with time zone,
	"dropped" bigint DEFAULT 0 NOT NULL,
	"skipped" bigint DEFAULT 0 NOT NULL,
	CONSTRAINT "millrace_ticker_pk" PRIMARY KEY("id")
);
--> statement-breakpoint
CREATE UNIQUE INDEX "millrace_schedules_key" ON "millrace_schedules" USING btree ("tenant_id","key");--> statement-breakpoint
CREATE INDEX "millrace_schedules_list" ON "millrace_schedules" USING btree ("created_at","id");--> statement-breakpoint
CREATE INDEX "millrace_schedules_tenant" ON "millrace_schedules" USING btree ("tenant_id","created_at","id");--> statement-breakpoint
CREATE INDEX "millrace_schedules_workflow" ON "millrace_schedules" USING btree ("definition_id","created_at","id");--> statement-breakpoint
CREATE INDEX "millrace_schedules_resource" ON "millrace_schedules" USING btree ("tenant_id","resource_id") WHERE resource_id is not null;--> statement-breakpoint
CREATE INDEX "millrace_schedules_tick" ON "millrace_schedules" USING btree ("next_tick_at") WHERE next_tick_at is not null;--> statement-breakpoint
CREATE INDEX "millrace_schedules_turns" ON "millrace_schedules" USING btree ("tenant_id","next_tick_at") WHERE next_tick_at is not null;--> statement-breakpoint
CREATE INDEX "millrace_definitions_turns" ON "millrace_workflow_definitions" USING btree ("tenant_id","next_tick_at") WHERE next_tick_at is not null;