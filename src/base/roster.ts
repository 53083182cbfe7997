/**
 * Things that come and go thousands of times a second. A `Map` or `Set` would not do: V8 links each
 * table that one outgrows to the next, and so keeps what has left it alive until a full collection.
 */
export class Roster<Item> {
  readonly #places: (Item | undefined)[] = []
  readonly #vacant: number[] = []

  /** Returns the place to give to `remove`. */
  add(item: Item): number {
    const place = this.#vacant.pop() ?? this.#places.length
    this.#places[place] = item
    return place
  }

  remove(place: number): void {
    this.#places[place] = undefined
    this.#vacant.push(place)
  }

  list(): Item[] {
    return this.#places.filter((item) => item !== undefined)
  }
}
