import { defineConfig } from 'drizzle-kit'

export default defineConfig({
  dialect: 'postgresql',
  schema: './scripts/drizzle-schema.ts',
  out: './migrations',
})
