import stringWidth from 'string-width'
import { type Line, type Span, styled, textOf } from './output.js'
import { printable } from './text.js'

const GAP = 2

function widthOf(cell: Line): number {
  return stringWidth(printable(textOf(cell)))
}

/** Lines up cells in columns. A row's last cell widens no column, so it may be long. */
export function columns(rows: Line[][]): Span[][] {
  const trimmed = rows.map((row) => row.slice(0, row.findLastIndex((cell) => textOf(cell) !== '') + 1))
  const widths: number[] = []
  for (const row of trimmed)
    for (const [n, cell] of row.slice(0, -1).entries()) widths[n] = Math.max(widths[n] ?? 0, widthOf(cell))
  return trimmed.map((row) =>
    row.flatMap((cell, n) =>
      n === row.length - 1 ? cell : [cell, ' '.repeat((widths[n] ?? 0) - widthOf(cell) + GAP)].flat(),
    ),
  )
}

/** Columns under headings. One in which every cell is empty is left out. */
export function table(headings: string[], rows: Line[][]): Line[] {
  const isUsed = headings.map((_, n) => rows.some((row) => textOf(row[n] ?? '') !== ''))
  const all = [headings.map((heading) => styled('dim', heading)), ...rows]
  return columns(all.map((row) => row.filter((_, n) => isUsed[n])))
}
