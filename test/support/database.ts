import { randomBytes } from 'node:crypto'
import pg from 'pg'

/** A name that no other test uses, and that needs no quoting. */
export const uniqueName = (prefix: string) => `${prefix}_${randomBytes(6).toString('hex')}`

/** Runs SQL on a connection of its own. */
export async function queryOnce(url: string, text: string, values?: unknown[]) {
  const client = new pg.Client(url)
  await client.connect()
  try {
    return (await client.query(text, values)).rows
  } finally {
    await client.end()
  }
}

/** Makes an empty database on the server at `serverUrl`. */
export async function createDatabase(serverUrl: string) {
  const name = uniqueName('millrace_test')
  await queryOnce(serverUrl, `create database ${name}`)
  const url = new URL(serverUrl)
  url.pathname = name
  return { url: url.href, name, drop: () => queryOnce(serverUrl, `drop database ${name} with (force)`) }
}
