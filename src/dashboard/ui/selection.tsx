import { type ReactNode, useState } from 'react'
import type { Column } from './table.js'

interface Selection<Row> {
  ids: string[]
  /** The column of checkboxes. Its heading selects or clears the rows of one page. */
  column: Column<Row>
  clear(): void
}

/** Rows that the user has ticked, on any page of a list. They are cleared when `listKey` changes. */
export function useSelection<Row extends { id: string }>(listKey: string): Selection<Row> {
  const [state, setState] = useState({ listKey, ids: [] as string[] })
  if (state.listKey !== listKey) setState({ listKey, ids: [] })
  const { ids } = state
  function checkbox(label: string, rows: Row[]): ReactNode {
    const own = rows.map(({ id }) => id)
    const isChecked = own.every((id) => ids.includes(id))
    const others = ids.filter((id) => !own.includes(id))
    return (
      <label className="tick">
        <input
          type="checkbox"
          aria-label={label}
          checked={isChecked}
          onChange={() => setState({ listKey, ids: isChecked ? others : [...others, ...own] })}
        />
      </label>
    )
  }
  return {
    ids,
    clear: () => setState({ listKey, ids: [] }),
    column: {
      title: 'Select',
      width: 38,
      head: (rows) => checkbox('Select all on this page', rows),
      cell: (row) => checkbox(`Select ${row.id}`, [row]),
    },
  }
}
