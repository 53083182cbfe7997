/** The source of a pattern for a JSON string. */
export const JSON_STRING = String.raw`"[^"\\\n]*(?:\\.[^"\\\n]*)*"`

const STRINGS_AND_NUMBERS = new RegExp(String.raw`${JSON_STRING}|-?\d[\d.eE+-]*`, 'g')

/** A long id that is written as a number would be stored with other digits. */
export function roundingFault(literal: string): string | undefined {
  if (!/^-?[1-9]\d{15,}$/.test(literal) || String(Number(literal)) === literal) return undefined
  return `The number ${literal.slice(0, 40)} has too many digits to be kept exactly. Put it in quotes.`
}

export function parseJson(text: string): { value: unknown } | { fault: string } {
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch (error) {
    // Its position would count from the start of the value, not of the file.
    const reason = (error as Error).message.replace(/( in JSON)? at position.*| is not valid JSON$/s, '')
    return { fault: `This is not valid JSON: ${reason.replace(/\s+/g, ' ')}.` }
  }
  if (/\d{16}/.test(text)) {
    for (const [token] of text.matchAll(STRINGS_AND_NUMBERS)) {
      const fault = roundingFault(token)
      if (fault) return { fault }
    }
  }
  return { value }
}
