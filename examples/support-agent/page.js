// Shows a run's stream. The run and its ticket are in the address, so a reload reads the stream again from its start.
const form = document.querySelector('form')
const log = document.querySelector('[role=log]')
const status = document.querySelector('[role=status]')
const { runId, ticket } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)))

/** A writer is one attempt of one step, and has one element. */
const elements = new Map()

function elementOf(writer, make) {
  if (!elements.has(writer)) elements.set(writer, log.appendChild(make()))
  return elements.get(writer)
}

function approval({ wait, question }) {
  const box = document.querySelector('template').content.firstElementChild.cloneNode(true)
  box.querySelector('legend').textContent = question
  box.addEventListener('click', async ({ target: { value: approved } }) => {
    if (!approved) return
    box.disabled = true
    const body = new URLSearchParams({ wait, approved })
    const response = await fetch(`decide?ticket=${ticket}`, { method: 'POST', body })
    if (!response.ok) status.textContent = await response.text()
  })
  return box
}

function show({ writer, value, retracted }) {
  if (retracted) return elements.get(writer)?.remove()
  // Once the agent has gone on, an earlier question takes no answer.
  for (const box of log.querySelectorAll('fieldset')) box.disabled = true
  if (value.wait) elementOf(writer, () => approval(value))
  else elementOf(writer, () => document.createElement('p')).append(value.token)
}

function follow() {
  const address = `millrace/api/runs/${runId}`
  const source = new EventSource(`${address}/streams/default?ticket=${ticket}`)
  source.addEventListener('message', ({ data }) => show(JSON.parse(data)))
  // The stream closes when the run has ended. After any other break, the browser resumes it.
  source.addEventListener('error', async () => {
    const response = await fetch(`${address}?ticket=${ticket}`)
    const run = await response.json()
    status.textContent = response.ok ? `The run is ${run.status}.` : run.detail
  })
}

form.addEventListener('submit', async (event) => {
  event.preventDefault()
  const response = await fetch('ask', { method: 'POST', body: form.elements.question.value })
  if (response.ok) location.hash = new URLSearchParams(await response.json())
  else status.textContent = await response.text()
})

addEventListener('hashchange', () => location.reload())
if (runId) follow()
