// Runs one exported function of a scenario in a process of its own, and sends back its figures.
const [scenario, name = '', site = '', parameters = ''] = process.argv.slice(2)

process.on('disconnect', () => process.exit(1))
const trials = await import(new URL(`scenarios/${scenario}.js`, import.meta.url).href)
const figures = await trials[name](JSON.parse(site), JSON.parse(parameters))
const { userCPUTime, systemCPUTime, maxRSS } = process.resourceUsage()
process.send?.(
  { figures: { peakMb: maxRSS / 1024, cpuMs: (userCPUTime + systemCPUTime) / 1000, ...figures } },
  () => process.exit(0),
)

export {}
