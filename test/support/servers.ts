import { inject } from 'vitest'

/** A database made for this run of the suite, and Redis unless none was found. Never stop or flush them. */
export const { databaseUrl, redisUrl } = inject('servers')
