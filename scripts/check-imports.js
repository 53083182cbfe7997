// Holds the shape of src/. It fails when an import points upwards, when files import each other in a circle, or when
// anything but src/dispatch imports bullmq. Imports of types and dynamic imports count like any other.
import { readdirSync, readFileSync } from 'node:fs'
import { join, posix, sep } from 'node:path'
import { fileURLToPath } from 'node:url'

// From the top down. A folder may import the lines under it, and the folders to its right on its own line.
const LAYERS = [
  ['cli', 'dashboard', 'testing', 'http', 'client', 'embedded'],
  ['index', 'engine'],
  ['automations', 'worker'],
  ['schedules', 'signals', 'workflows'],
  ['maintenance', 'runs', 'queries'],
  ['dispatch'],
  ['limits'],
  ['commit'],
  ['telemetry', 'db'],
  ['interpreter'],
  ['definition'],
  ['expressions'],
  ['base', 'types'],
]
const ORDER = LAYERS.flat()
const SPECIFIER = /\b(?:from|import|require)\s*\(?\s*['"]([^'"\n]+)['"]/g

const source = process.argv[2] ?? fileURLToPath(new URL('../src', import.meta.url))
const files = readdirSync(source, { recursive: true })
  .filter((file) => /\.tsx?$/.test(file))
  .map((file) => file.replaceAll(sep, '/'))
  .sort()

const withoutExtension = (path) => path.replace(/\.[jt]sx?$/, '')
const folderOf = (path) => withoutExtension(path.split('/')[0])
const isRelative = (specifier) => specifier.startsWith('.')
const resolve = (file, specifier) => withoutExtension(posix.join(posix.dirname(file), specifier))
const specifiersOf = (file) =>
  Array.from(readFileSync(join(source, file), 'utf8').matchAll(SPECIFIER), ([, specifier]) => specifier)

function layerFaults(file) {
  const folder = folderOf(file)
  if (!ORDER.includes(folder))
    return [`"${folder}" has no layer. Add it to LAYERS in scripts/check-imports.js.`]
  return specifiersOf(file).flatMap((specifier) => {
    if (/^bullmq(\/|$)/.test(specifier) && folder !== 'dispatch') return 'only dispatch/ may import bullmq.'
    const target = isRelative(specifier) && folderOf(resolve(file, specifier))
    const isAbove = ORDER.slice(0, ORDER.indexOf(folder)).includes(target)
    return isAbove ? `imports ${specifier}, but ${target} lies above ${folder}.` : []
  })
}

/** Follows the imports depth first. An import of a file that is still on the path closes a circle. */
function findCircles() {
  const byModule = new Map(files.map((file) => [withoutExtension(file), file]))
  const visited = new Set()
  const circles = []
  function visit(file, path) {
    if (path.includes(file)) circles.push([...path.slice(path.indexOf(file)), file])
    if (visited.has(file)) return
    visited.add(file)
    for (const specifier of new Set(specifiersOf(file).filter(isRelative))) {
      const imported = byModule.get(resolve(file, specifier))
      if (imported) visit(imported, [...path, file])
    }
  }
  for (const file of files) visit(file, [])
  return circles
}

const faults = [
  ...files.flatMap((file) => layerFaults(file).map((fault) => `src/${file}: ${fault}`)),
  ...findCircles().map((circle) => `src/${circle[0]}: is in a circle of imports: ${circle.join(' → ')}.`),
]
console.log(faults.join('\n') || `Imports point downwards, with no circle, in all ${files.length} files.`)
process.exitCode = faults.length > 0 ? 1 : 0
