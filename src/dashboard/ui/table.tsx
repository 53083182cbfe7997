import type { ReactNode } from 'react'

export interface Column<Row> {
  title: string
  /** Shown in place of the title, for a heading that is a control. */
  head?(rows: Row[]): ReactNode
  cell(row: Row): ReactNode
  /** The rows are in descending order of this column. */
  isSorted?: boolean
  /** In pixels, or as a percentage. Columns without one share what is left. */
  width?: number | string
  isNumber?: boolean
  /** The narrowest screen that has room for it. */
  from?: 'medium' | 'wide'
}

interface TableProps<Row> {
  label: string
  columns: (Column<Row> | false)[]
  rows: Row[]
  keyOf(row: Row): string
}

export function Table<Row>({ label, columns, rows, keyOf }: TableProps<Row>): ReactNode {
  const shown = columns.filter((column) => column !== false)
  const looks = ({ isNumber, from }: Column<Row>): object => ({
    className: isNumber ? 'number' : undefined,
    'data-from': from,
  })
  return (
    <table aria-label={label}>
      <thead>
        <tr>
          {shown.map((column) => (
            <th
              key={column.title}
              scope="col"
              style={{ width: column.width }}
              aria-sort={column.isSorted ? 'descending' : undefined}
              {...looks(column)}
            >
              {column.head?.(rows) ?? column.title}
            </th>
          ))}
        </tr>
      </thead>
      <tbody>
        {rows.map((row) => (
          <tr key={keyOf(row)}>
            {shown.map((column) => (
              <td key={column.title} {...looks(column)}>
                {column.cell(row)}
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  )
}
