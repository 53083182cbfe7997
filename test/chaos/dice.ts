import { createHash } from 'node:crypto'

export type Dice = ReturnType<typeof diceFrom>

/** Choices from a source of numbers in [0, 1). Zero always makes the plainest, so a source can be shrunk. */
export function diceFrom(next: () => number) {
  const between = (least: number, most: number) => least + Math.floor(next() * (most - least + 1))
  return {
    between,
    chance: (share: number) => next() >= 1 - share,
    pick: <T>(items: readonly T[]) => items[between(0, items.length - 1)] as T,
    weighted<Key extends string>(weights: Record<Key, number>) {
      const entries = Object.entries(weights) as [Key, number][]
      let left = next() * entries.reduce((sum, [, weight]) => sum + weight, 0)
      for (const [key, weight] of entries) {
        left -= weight
        if (left < 0) return key
      }
      return entries[0][0]
    },
    some: <T>(least: number, most: number, make: (index: number) => T) =>
      Array.from({ length: between(least, most) }, (_, index) => make(index)),
  }
}

/** Each `stream` of a seed is independent, so the timing of one cannot change the choices of another. */
export function seededDice(seed: number, stream: string) {
  let drawn = 0
  return diceFrom(
    () => createHash('md5').update(`${seed}/${stream}/${drawn++}`).digest().readUInt32BE() / 2 ** 32,
  )
}
