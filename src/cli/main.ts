#!/usr/bin/env node
import { CommanderError } from 'commander'
import { explain } from './failures.js'
import { program } from './program.js'
import { tellError } from './terminal/output.js'
import { endWhenOutputFails } from './terminal/streams.js'

endWhenOutputFails()

try {
  await program().parseAsync()
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2
  else {
    const { message, exitCode } = explain(error)
    tellError(message)
    process.exitCode = exitCode
  }
}

// Flush the output and exit, since an app's own connections and timers would keep the process alive.
for (const stream of [process.stdout, process.stderr]) await new Promise((done) => stream.write('', done))
process.exit()
