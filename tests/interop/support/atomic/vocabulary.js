// The names and numbers that Atomic's documents and frames use.

export const SUBPROTOCOL = "atomicdata-ws.v2";

/** In a list of rights, this stands for everyone. */
export const PUBLIC = "https://atomicdata.dev/agents/publicAgent";

/** The causes that an ERROR frame of the later revision gives. */
export const Code = Object.freeze({
  OTHER: 0,
  EXISTS: 1,
  NO_WRITE: 3,
  AUTH_NEEDED: 5,
  SYNC_REFUSED: 6,
  NO_READ: 7,
  AUTH_FAILED: 8,
  BAD_SIGNATURE: 9,
  IS_COMMIT: 10,
  CONFLICT: 11,
});

/** The bits of an UPDATE frame's flags. */
export const Update = Object.freeze({ SNAPSHOT: 1, HAS_COMMIT: 2, PUSHED: 4 });

/** The bits of a SYNC_PUSH frame's flags. */
export const Chunk = Object.freeze({ LAST: 1, HAS_COMMITS: 2 });

/** The kinds of EPHEMERAL frame. */
export const Live = Object.freeze({ CURSORS: 0, PRESENCE: 1, DRAFT: 2 });

/** @param {string} name Such as `parent` or `auth/agent`. */
export function property(name) {
  return `https://atomicdata.dev/properties/${name}`;
}

/** @param {string} name Such as `Drive`. */
export function classNamed(name) {
  return `https://atomicdata.dev/classes/${name}`;
}

/**
 * The same object with each short key replaced by its property's URL.
 * @param {Record<string, unknown>} fields
 * @returns {Record<string, any>}
 */
export function spelledOut(fields) {
  return Object.fromEntries(Object.entries(fields).map(([key, value]) => [property(key), value]));
}

/**
 * A copy of signed JSON with some fields replaced, and the signature left as it was.
 * @param {Record<string, unknown>} json
 * @param {Record<string, unknown>} fields Keyed by short name.
 */
export function changed(json, fields) {
  return { ...json, ...spelledOut(fields) };
}
