import { ArrowDown, Users } from 'lucide-react'
import type { ReactNode } from 'react'
import type { Overview } from '../../client/index.js'
import { href, setParams, useRoute } from '../app/route.js'
import { useCaller } from '../app/session.js'
import { counted, numeral, percent } from '../text/numbers.js'
import { picked } from '../ui/filters.js'
import { Card } from '../ui/page.js'
import { Empty } from '../ui/states.js'
import { type Column, Table } from '../ui/table.js'

type Tenant = Overview['tenants'][number]

const ORDERS = {
  completed: ({ completed }: Tenant) => completed,
  failed: ({ failed }: Tenant) => failed,
  rate: ({ completed, failed, canceled }: Tenant) => failed / (completed + failed + canceled),
}

type Order = keyof typeof ORDERS

/** The busiest tenants and those with failures, by default those with the most failures first. */
export function Tenants({ overview: { tenants, failingTenants } }: { overview: Overview }): ReactNode {
  const { sort, range, tenantId: only } = picked(useRoute().params, 'sort', 'range', 'tenantId')
  const isNarrowed = useCaller().isConfined || !!only
  const order = sort && Object.hasOwn(ORDERS, sort) ? (sort as Order) : 'failed'
  const sorted = tenants.toSorted((a, b) => ORDERS[order](b) - ORDERS[order](a))
  const unlisted = failingTenants - tenants.filter(({ failed }) => failed > 0).length
  const sortable = (
    title: string,
    by: Order,
    width: number,
    format: (figure: number) => string,
  ): Column<Tenant> => ({
    title,
    width,
    isNumber: true,
    isSorted: by === order,
    head: () => (
      <button type="button" className="sort" onClick={() => setParams({ sort: by }, 'replace')}>
        {by === order && <ArrowDown />}
        {title}
      </button>
    ),
    cell(tenant) {
      const look = tenant.failed > 0 ? 'danger' : 'muted'
      return <span className={by === 'completed' ? undefined : look}>{format(ORDERS[by](tenant))}</span>
    },
  })
  const failing = !isNarrowed && failingTenants > 0 && (
    <span className="muted">and those with failures, {numeral(failingTenants)} in all</span>
  )
  return (
    <Card title="Busiest tenants" beside={failing}>
      {tenants.length === 0 ? (
        <Empty icon={Users} title="No run ended in this time" />
      ) : (
        // biome-ignore lint/a11y/noNoninteractiveTabindex: the keyboard must be able to scroll it
        <div className="scrolls" tabIndex={0}>
          <Table
            label="Tenants"
            rows={sorted}
            keyOf={({ tenantId }) => tenantId}
            columns={[
              {
                title: 'Tenant',
                // The tenant's own overview has the same figures, which a list of runs would not have after a retry.
                cell: ({ tenantId }) =>
                  isNarrowed ? (
                    tenantId
                  ) : (
                    <a className="row-link" href={href('', { tenantId, range })}>
                      {tenantId}
                    </a>
                  ),
              },
              sortable('Completed', 'completed', 96, numeral),
              sortable('Failed', 'failed', 72, numeral),
              sortable('Rate', 'rate', 72, percent),
            ]}
          />
        </div>
      )}
      {unlisted > 0 && (
        <p className="padded muted">{counted(unlisted, 'more tenant')} had fewer failures than these.</p>
      )}
    </Card>
  )
}
