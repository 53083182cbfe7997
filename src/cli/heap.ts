import { setFlagsFromString } from 'node:v8'

/**
 * For commands that stream. Little stays alive in them, yet V8 lets the heap grow to four times that
 * before it collects, which alone takes a long import past 200 MB.
 */
export function keepHeapSmall(): void {
  setFlagsFromString('--heap-growing-percent=25')
}
