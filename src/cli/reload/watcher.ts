// Watches files by asking for their state a few times a second. Unlike the system's events, that survives an editor
// which replaces a file, a build which deletes its whole folder, and a container's mounts.
import { type Stats, statSync, unwatchFile, watchFile } from 'node:fs'

const POLL_MS = 200

export class Watcher {
  readonly #paths = new Set<string>()
  readonly #onChange: (path: string) => void

  constructor(onChange: (path: string) => void) {
    this.#onChange = onChange
  }

  get paths(): string[] {
    return [...this.#paths]
  }

  /** A change since the time `readAt` counts too. A folder changes when a file is made in it or removed. */
  add(path: string, readAt = Date.now()): void {
    if (this.#paths.has(path)) return
    this.#paths.add(path)
    watchFile(path, { interval: POLL_MS }, (now: Stats, before: Stats) => {
      if (now.mtimeMs !== before.mtimeMs || now.size !== before.size || now.ino !== before.ino)
        this.#onChange(path)
    })
    const changedAt = statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0
    if (changedAt > readAt && changedAt <= Date.now()) this.#onChange(path)
  }

  clear(): void {
    for (const path of this.#paths) unwatchFile(path)
    this.#paths.clear()
  }
}
