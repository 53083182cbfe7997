/** The version in package.json, which a bundled application cannot read. A test keeps the two equal. */
export const VERSION: string = '0.2.0'

/**
 * What a worker of this code can be relied on to do. Each worker records it, so that other processes can tell whether
 * every live worker understands a feature. Raise it with any change that an earlier worker would mishandle.
 * Unlike `VERSION` it also changes between releases, and it compares as a number.
 *
 * 0. The release 0.1.0, which records none.
 * 1. The worker records its version, its protocol and its role.
 * 2. The release 0.2.0, with all of its fields, options and commands.
 */
export const PROTOCOL = 2

/** What is assumed of a worker that recorded no version and no protocol. */
export const FIRST_RELEASE = { version: '0.1.0', protocol: 0 }
