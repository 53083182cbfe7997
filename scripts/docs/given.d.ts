// Names that the manual's samples may use without declaring them: what the reader's application would have.

// Made in an earlier sample.
declare const engine: import('millrace').Engine
declare const ctx: import('millrace').WorkflowContext
declare const clock: import('millrace/testing').TestClock
declare const client: import('millrace/client').Client
declare const handler: import('millrace/http').Handler
declare const authenticate: import('millrace/http').HandlerOptions['authenticate']
declare const orderPlaced: import('millrace').Trigger<{ cents: number; lines: { sku: string }[] }>
declare const { ALL_TENANTS, createEngine, defineWorkflow }: typeof import('millrace')
declare const { createHandler, toNodeHandler }: typeof import('millrace/http')

// Values.
declare const signal: import('millrace').TriggerInput
declare const runId: string, definitionId: string, token: string, stripeSecret: string, githubSecret: string
declare const tenantId: string, changedAccounts: string[]
declare const customers: { id: string; cronExpression: string; cronTimezone: string }[]
declare const friday: Date, monday: Date, expiresAt: Date
declare const outageBegan: Date, outageEnded: Date
declare const abortSignal: AbortSignal
declare const order: { cents: number }, invoice: { id: string }

// The application's clients.
declare const pool: import('pg').Pool
declare const redis: import('ioredis').Redis
declare const connection: import('bullmq').ConnectionOptions
declare const db: import('drizzle-orm/node-postgres').NodePgDatabase
declare const prisma: {
  $transaction<Result>(work: (tx: Prisma.TransactionClient) => Promise<Result>): Promise<Result>
}
declare const invoices: import('drizzle-orm/pg-core').PgTable
declare const app: import('express').Express
declare const express: typeof import('express')
declare const payments: {
  create(order: object, options: { idempotencyKey: string }): Promise<{ id: string }>
}

// The application's functions.
declare const syncContact: import('millrace').ActionHandler
declare function charge(cents: number, idempotencyKey: string): Promise<{ chargeId: string }>
declare function refund(chargeId: string): Promise<void>
declare function reserve(sku: string): Promise<void>
declare function sendInvoice(reason: string): Promise<void>
declare function sendReminder(to?: string, idempotencyKey?: string): Promise<void>
declare function sendMail(mail: { to: string }): Promise<void>
declare function remindOf(invoice: { invoiceId: string }): Promise<void>
declare function sendDigest(customerId: string): Promise<void>
declare function syncAccount(account: { accountId: string }): Promise<void>
declare function buildReport(period: { month: string }): Promise<{ url: string }>
declare function sendCode(message: { code: string }): Promise<void>
declare function respond(report: { url: string }): void
declare function loadInvoice(id: string): Promise<{ dueCents: number; email: string }>
declare function loadSales(): Promise<{ cents: number }>
declare function loadCosts(): Promise<{ cents: number }>
declare function render(sales: { cents: number }, costs: { cents: number }): Promise<string>
declare function regionsOf(tenantId: string): string[]
declare function tenantOf(customer: string): Promise<string>
declare function userOf(cookie: string | null): Promise<{ isStaff: boolean; accountId: string } | null>

// As much as the samples use of packages that the project does not install.
declare namespace Prisma {
  interface TransactionClient {
    $queryRawUnsafe(text: string, ...params: unknown[]): Promise<unknown>
    credit: { create(query: { data: object }): Promise<{ id: string }> }
  }
}
declare const test: (name: string, body: () => Promise<void>, timeoutMs?: number) => void
declare const expect: (value: unknown) => { toBe(expected: unknown): void }
declare namespace Stripe {
  interface Event {
    type: string
    data: { object: { id: string; customer: string; total: number } }
  }
}
declare module '@opentelemetry/exporter-trace-otlp-http' {
  export const OTLPTraceExporter: new () => import('@opentelemetry/sdk-trace-node').SpanExporter
}
declare module 'vue' {
  export type MaybeRefOrGetter<T> = T | { value: T } | (() => T)
  export function shallowRef<T>(): { value: T | undefined }
  export function toValue<T>(source: MaybeRefOrGetter<T>): T
  export function watchEffect(effect: (onCleanup: (cleanUp: () => void) => void) => void): void
}
declare module '@nestjs/common' {
  type Decorator = (...target: unknown[]) => void
  export const Controller: (path: string) => Decorator, Module: (metadata: object) => Decorator
  export const Global: () => Decorator, Injectable: () => Decorator, Post: () => Decorator
}
declare module '@nestjs/core' {
  interface Application {
    get<Provider>(token: new () => Provider): Provider
    use(path: string, middleware: unknown): void
    enableShutdownHooks(): void
    listen(port: string | number, host: string): Promise<void>
  }
  export const NestFactory: { create(root: unknown, options: object): Promise<Application> }
}
