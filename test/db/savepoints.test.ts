import { sql } from 'drizzle-orm'
import { drizzle } from 'drizzle-orm/node-postgres'
import { describe, expect, test } from 'vitest'
import { Savepoints } from '../../src/db/savepoints.js'
import { action, fail, finish, sandbox } from '../support/index.js'

describe("a handler's own transaction commands", () => {
  const rewritten = (text: string) => new Savepoints().rewrite(text)?.text

  test.for([
    ['BEGIN; select 1; COMMIT;', 'savepoint millrace_1; select 1; release savepoint millrace_1;'],
    [
      '/* a /* b */ */ start transaction read write; -- c\nend work',
      '/* a /* b */ */ savepoint millrace_1; -- c\nrelease savepoint millrace_1',
    ],
    [
      'begin;begin;abort',
      'savepoint millrace_1;savepoint millrace_2;rollback to savepoint millrace_2; release savepoint millrace_2',
    ],
  ])('are rewritten in %j', ([text, expected]) => expect(rewritten(text)).toBe(expected))

  test.for([
    "select '; commit', e'\\'; commit', \"; commit\", 'it''s; commit' -- ; commit",
    'do $body$ begin perform $$; commit$$; end $body$',
    'create function f() returns int begin atomic select case when true then 1 end; select 2; end',
    'rollback transaction to savepoint a',
    'create temporary table t () on commit drop',
    'prepare transaction as select 1',
  ])('are not seen in %j', (text) => expect(rewritten(text)).toBeUndefined())

  test.for([
    'commit',
    'END',
    'select 1; rollback',
    'begin; commit; commit',
    'begin; commit and chain',
    "begin; prepare transaction 'a'",
    "select '\\'; abort",
  ])('are refused in %j', (text) => expect(() => rewritten(text)).toThrow('was refused on ctx.tx'))

  test("become savepoints, which commit only with the step, and cannot end the step's transaction", async () => {
    const box = await sandbox()
    const engine = await box.engine()
    await box.pool.query('create table ledger (entry text)')
    const insert = (entry) => `insert into ${box.schema}.ledger values ('${entry}')`
    const register = (name, handler) => engine.registerAction(name, handler, { transactional: true })
    const inDrizzle = (ctx, entry, then = (_tx) => {}) =>
      drizzle(ctx.tx).transaction((tx) => tx.execute(sql.raw(insert(entry))).then(() => then(tx)))
    register('mixed', async (ctx) => {
      await inDrizzle(ctx, 'released')
      await expect(inDrizzle(ctx, 'thrown', () => fail())).rejects.toThrow('boom')
      await expect(
        inDrizzle(ctx, 'spoiled', (tx) => tx.execute(sql`select 1 / 0`).catch(() => {})),
      ).rejects.toThrow()
      await new Promise((resolve) => ctx.tx.query({ name: 'opening', text: 'begin' }, resolve))
      await ctx.tx.query(`${insert('undone')}; rollback; ${insert('kept')}`)
      expect(await new Promise((resolve) => ctx.tx.query('rollback', resolve))).toMatchObject({
        code: 'INVALID_STATE',
      })
    })
    register('fails', (ctx) => inDrizzle(ctx, 'failed').then(() => fail()))
    register('commits', (ctx) => ctx.tx.query(insert('committed')).then(() => ctx.tx.query('commit')))
    const run = await finish(engine, [
      action('mixed'),
      action('fails', { onError: 'continue' }),
      action('commits'),
    ])
    expect(run.error).toMatchObject({
      stepName: 'commits',
      message: expect.stringContaining('COMMIT was refused'),
    })
    expect((await box.pool.query('select entry from ledger order by 1')).rows).toEqual([
      { entry: 'kept' },
      { entry: 'released' },
    ])
  })
})
