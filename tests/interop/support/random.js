// Repeatable randomness.

import { createHash } from "node:crypto";

/**
 * Returns a function that gives whole numbers from 0 up to, but not including, its argument.
 * @param {number | string} seed
 * @returns {(bound: number) => number}
 */
export function seededRandom(seed) {
  let draws = 0;
  return (bound) =>
    createHash("sha256").update(`${seed}/${draws++}`).digest().readUInt32BE() % bound;
}

/**
 * ASCII text that compresses poorly, so that a big document is big on the wire too.
 * @param {number} length
 * @param {number | string} [seed]
 */
export function noise(length, seed = 0) {
  const hash = createHash("shake256", { outputLength: length }).update(String(seed));
  return hash.digest("base64").slice(0, length);
}
