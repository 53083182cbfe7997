// Gives each failure the fingerprint of its cause. Failures have one cause if they have the same workflow, step and
// code, and their messages differ only in ids, times and amounts. Those parts are masked, and the rest is digested.
//
// Fingerprints are stored, and users keep them in links and tickets. A change to the masks splits the causes that it
// touches into those before and those after it.
import { createHash } from 'node:crypto'
import type { RunError } from '../types/records.js'
import { REASON_PHRASES } from './http-statuses.js'

/** A fingerprint is this many hex digits for the place of the failure, and then as many for its message. */
export const FINGERPRINT_HALF = 16

const MASK = '#'
const MOST_CHARACTERS = 4000
/** How much of the text on either side of a number is read to tell whether it is a code. */
const CONTEXT = 40

const EMAIL = /[\w.+-]{1,64}@[\w-]+(?:\.[\w-]+)+/g
const WORD = /\w+(?:-+\w+)*/g
const DATE_WORD =
  /^(?:Mon|Tues?|Wed(?:nes)?|Thu(?:rs)?|Fri|Sat(?:ur)?|Sun)(?:day)?$|^(?:Jan(?:uary)?|Feb(?:ruary)?|Mar(?:ch)?|Apr(?:il)?|May|June?|July?|Aug(?:ust)?|Sep(?:t|tember)?|Oct(?:ober)?|(?:Nov|Dec)(?:ember)?)$/
const UNIT =
  /# ?(?:ms|[smhd]|(?:millisecond|second|sec|minute|min|hour|day|byte|cent)s?|[kmg]i?b|[ap]m|utc|gmt|usd|eur|gbp|jpy|cad|aud|chf|inr)\b/gi
/** Masks that stand together, as in a date or an address, with a sign or a currency before them. */
const RUN_OF_MASKS = /[-+\p{Sc}]{0,2}#(?:[\s.,:/+-]{0,3}#)*/gu

/** What precedes a code of any kind, such as an exit code. */
const NAMES_A_CODE = /\b(?:(?:exit(?:ed with)?|error)[ _]?code|errno|sqlstate)\W{0,4}$/i
/** A library's own code, such as `P2002` or `E11000`, which counts as one after the word "error". */
const LETTERED_CODE = /^[A-Z]{1,3}\d{3,5}$/
/** Statuses with no standard phrase, which proxies and some APIs give. */
const UNOFFICIAL_STATUS = /^(?:4(?:18|19|20|44|99)|5(?:09|2\d|30|98|99))$/
const STARTS_WITH_TIME_UNIT = /^ (?:ms|s|(?:millisecond|second|minute)s?)\b(?!-)/
/** What precedes an HTTP status, unless the number is a length of time. */
const NAMES_A_STATUS =
  /(?:status(?:[ _]?code)?|\bhttps?(?:\/[\d.]+)?|\b(?:answer|respond|repli)(?:ed|e?s)?)(?: (?:with|was|is|of))?(?: an?)?\W{0,4}$/i
/** What may precede a status, and may as well precede a count, as in "returned 404 rows". */
const HINTS_AT_STATUS =
  /(?:^|\b(?:code|error|failed|with|got|gave|received|unexpected|returns?|returned|response|said|says|api|upstream|server|provider|gateway|service)(?: an?)?|[-=]>|→|[([]|\/\S* )\W{0,4}$/i
const NOT_A_COUNT =
  /^(?! +[a-z])|^ (?:from|for|on|at|in|to|by|after|when|while|with|and|because|back|instead|status|error|response)\b/

/** Whether a number says what went wrong, as an HTTP status does, and not to what or how much. */
function isCode(word: string, before: string, after: string): boolean {
  if (/^[.,:]\d/.test(after) || STARTS_WITH_TIME_UNIT.test(after)) return false
  if (word.length <= 5 && NAMES_A_CODE.test(before)) return true
  if (LETTERED_CODE.test(word) && /\berror(?:[ _]?code)?\W{0,4}$/i.test(before)) return true
  if (/^(?:http|status|err|error)[_-]?[1-5]\d\d$/i.test(word)) return true
  if (!/^[1-5]\d\d$/.test(word) || /\p{Sc}$/u.test(before)) return false
  if (NAMES_A_STATUS.test(before)) return true
  const reason = REASON_PHRASES[word]
  if (reason === undefined && !UNOFFICIAL_STATUS.test(word)) return false
  if (reason !== undefined && after.replace(/^\W+/, '').startsWith(reason)) return true
  return Number(word) >= 400 && HINTS_AT_STATUS.test(before) && NOT_A_COUNT.test(after)
}

/** Whether a word with no digit is an id all the same, such as `cus_NffrFeUf`, and not a name such as `card_declined`. */
function looksRandom(word: string): boolean {
  if (/^[a-z]{2,8}_[a-z]*[A-Z][A-Za-z]*$|^[a-f-]{8,}$/.test(word)) return true
  const capitals = word.replace(/[^A-Z]/g, '').length
  return (
    word.length >= 12 && capitals >= word.length * 0.3 && capitals <= word.replace(/[_-]/g, '').length * 0.85
  )
}

/** A message with a mask in place of each id, time and amount. */
export function messagePattern(message: string): string {
  return message
    .slice(0, MOST_CHARACTERS)
    .replace(EMAIL, MASK)
    .replace(WORD, (word, at: number, text: string) => {
      if (!/\d/.test(word)) return DATE_WORD.test(word) || looksRandom(word) ? MASK : word
      const end = at + word.length
      const [before, after] = [text.slice(Math.max(at - CONTEXT, 0), at), text.slice(end, end + CONTEXT)]
      return isCode(word, before, after) ? word : MASK
    })
    .replace(UNIT, MASK)
    .replace(RUN_OF_MASKS, MASK)
    .replace(/(# [a-z]+)s\b/g, '$1')
}

/** The installation's id salts it, so that a viewer from whom the message is masked cannot check guesses against it. */
export function fingerprintOf(
  installationId: string,
  definitionId: string,
  { stepName, code, message }: RunError,
): string {
  const half = (...parts: unknown[]): string =>
    createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, FINGERPRINT_HALF)
  const place = [installationId, definitionId, stepName, code]
  return half(place) + half(place, messagePattern(message))
}
