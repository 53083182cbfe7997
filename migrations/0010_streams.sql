CREATE TABLE "millrace_stream_chunks" (
	"run_id" text collate "C" NOT NULL,
	"position" bigint NOT NULL,
	"since" bigint NOT NULL,
	"name" text NOT NULL,
	"writer" text collate "C" NOT NULL,
	"items" json,
	"bytes" integer NOT NULL,
	CONSTRAINT "millrace_chunks_pk" PRIMARY KEY("run_id","position")
);
--> statement-breakpoint
CREATE TABLE "millrace_stream_writers" (
	"run_id" text collate "C" NOT NULL,
	"id" text collate "C" NOT NULL,
	"step_seq" integer NOT NULL,
	"step_path" text collate "C" NOT NULL,
	"task_id" text collate "C" NOT NULL,
	"worker_id" text collate "C" NOT NULL,
	"fence" bigint NOT NULL,
	"batches" integer NOT NULL,
	"confirmed_in" integer NOT NULL,
	"is_void" boolean NOT NULL,
	CONSTRAINT "millrace_writers_pk" PRIMARY KEY("run_id","id")
);
--> statement-breakpoint
CREATE TABLE "millrace_run_streams" (
	"run_id" text collate "C" NOT NULL,
	"tenant_id" text collate "C" NOT NULL,
	"position" bigint NOT NULL,
	"bytes" bigint NOT NULL,
	"created_at" timestamp with time zone NOT NULL,
	CONSTRAINT "millrace_streams_pk" PRIMARY KEY("run_id")
);
--> statement-breakpoint
CREATE INDEX "millrace_chunks_writer" ON "millrace_stream_chunks" USING btree ("run_id","writer");--> statement-breakpoint
CREATE INDEX "millrace_chunks_retractions" ON "millrace_stream_chunks" USING btree ("run_id","since") WHERE items is null;--> statement-breakpoint
CREATE INDEX "millrace_writers_confirmed" ON "millrace_stream_writers" USING btree ("run_id","confirmed_in");--> statement-breakpoint
CREATE INDEX "millrace_streams_age" ON "millrace_run_streams" USING btree ("created_at","run_id");