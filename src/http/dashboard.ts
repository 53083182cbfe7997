import { gunzipSync } from 'node:zlib'

const POLICY = [
  "default-src 'none'",
  "script-src 'self'",
  "style-src 'self'",
  "font-src 'self'",
  "img-src 'self'",
  "connect-src 'self'",
  "base-uri 'none'",
  "form-action 'none'",
  "frame-ancestors 'none'",
].join('; ')

function takesGzip(request: Request): boolean {
  // Next.js drops a route's content-encoding, and compresses the body itself.
  if ('nextUrl' in request) return false
  const codings = request.headers.get('accept-encoding')?.split(',') ?? []
  return codings.some((coding) => /^\s*gzip\s*(;\s*q=(1|0\.0*[1-9])|$)/i.test(coding))
}

/** One of the dashboard's files, by its path below the base path. They hold no data, so anyone may have them. */
export async function dashboardResponse(path: string, request: Request): Promise<Response | undefined> {
  const { files } = await import('./dashboard-files.generated.js')
  const file = files.get(path === '/' ? '/index.html' : path)
  if (!file) return undefined
  const isGzipped = takesGzip(request)
  const stored = Buffer.from(file.gzipped, 'base64')
  const body = isGzipped ? stored : gunzipSync(stored)
  return new Response(request.method === 'HEAD' ? null : body, {
    headers: {
      'content-type': file.type,
      'content-length': String(body.length),
      ...(isGzipped && { 'content-encoding': 'gzip' }),
      vary: 'accept-encoding',
      // An asset's name holds a hash of its content.
      'cache-control': path.startsWith('/assets/') ? 'public, max-age=31536000, immutable' : 'no-cache',
      'content-security-policy': POLICY,
      'referrer-policy': 'same-origin',
      'x-content-type-options': 'nosniff',
    },
  })
}
