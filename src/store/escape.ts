/**
 * `jsonb` refuses NUL and half a surrogate pair. Each is stored as U+0001 followed by its four hex
 * digits, and so is U+0001 itself. Both directions work on JSON text, where all three appear as `\uXXXX`.
 */
const UNSTORABLE = /\\(?:\\|u(000[01]|d[89a-f][0-9a-f]{2}))/g
const ESCAPED = /\\(?:\\|u0001([0-9a-f]{4}))/g

export function escapeJson(text: string): string {
  return text.includes('\\u')
    ? text.replace(UNSTORABLE, (whole, hex) => (hex ? `\\u0001${hex}` : whole))
    : text
}

export function unescapeJson(text: string): string {
  return text.includes('\\u0001') ? text.replace(ESCAPED, (whole, hex) => (hex ? `\\u${hex}` : whole)) : text
}
