// Prints the totals of a Vitest JSON report on one line.
import { readFileSync } from 'node:fs'

const report = JSON.parse(readFileSync(process.argv[2], 'utf8'))
// A file that fails to load, or in a hook, has no failed test to count.
const brokenFiles = report.testResults.filter(
  (file) => file.status === 'failed' && !file.assertionResults.some((test) => test.status === 'failed'),
)
const skipped = report.numPendingTests + report.numTodoTests
const totals = [`${report.numPassedTests} passed`, `${report.numFailedTests + brokenFiles.length} failed`]
if (skipped > 0) totals.push(`${skipped} skipped`)
console.log(totals.join(', '))
