import { describeSkippedVacuum, findSkippedVacuums } from '../../maintenance/vacuum.js'
import { listWorkers } from '../../queries/stats.js'
import type { Connection } from '../connect.js'
import { counted } from '../views/words.js'
import type { Check } from './servers.js'

/** Builds between two releases share a version, and differ in their protocol. */
export async function checkVersions({ runtime }: Connection): Promise<Check[]> {
  const name = 'Versions'
  const workers = await listWorkers(await runtime.database.open())
  const idsByBuild = new Map<string, string[]>()
  for (const { id, version, protocol } of workers.toSorted((a, b) => a.protocol - b.protocol)) {
    const build = `${version} (protocol ${protocol})`
    idsByBuild.set(build, [...(idsByBuild.get(build) ?? []), id])
  }
  if (workers[0] === undefined) return []
  if (idsByBuild.size === 1)
    return [{ name, status: 'ok', message: `every worker runs ${workers[0].version}` }]
  const message = `Workers run ${counted(idsByBuild.size, 'version')} of Millrace. Use new features only once the older workers are replaced:`
  const details = [...idsByBuild].map(([build, ids]) => `${build}: ${ids.join(', ')}`)
  return [{ name, status: 'warning', message, details }]
}

/** Judges the roles of the live workers. This command's own role stands in where none is known. */
export async function checkVacuum({ runtime }: Connection): Promise<Check> {
  const name = 'Vacuum'
  const db = await runtime.database.open()
  const roles = (await listWorkers(db)).map(({ role }) => role)
  const [message, ...details] = (await findSkippedVacuums(db, roles.length > 0 ? roles : [null])).map(
    describeSkippedVacuum,
  )
  if (message === undefined) return { name, status: 'ok', message: 'workers may vacuum their tables' }
  return { name, status: 'warning', message, details }
}
