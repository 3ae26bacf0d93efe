// What peers say to each other about the versions of a whole drive.

import { createHash } from "node:crypto";

/** @typedef {Record<string, number>} Version Each Loro peer, in decimal, with its counter. */
/** @typedef {Record<string, Version>} Versions By subject. */

/** @param {Iterable<{ subject: string, version(): Version }>} resources */
export function versionsOf(resources) {
  return Object.fromEntries([...resources].map((it) => [it.subject, it.version()]));
}

/**
 * The JSON of a full SYNC: every resource has a counter for every peer of the drive.
 * @param {Versions} versions
 */
export function denseState(versions) {
  const peers = [...new Set(Object.values(versions).flatMap(Object.keys))].sort();
  const rows = sorted(versions).map(([subject, own]) => [subject, peers.map((p) => own[p] ?? 0)]);
  return { peers, resources: /** @type {Record<string, number[]>} */ (Object.fromEntries(rows)) };
}

/**
 * The first drive hash, of that same table.
 * @param {Versions} versions
 */
export function denseHash(versions) {
  const rows = sorted(denseState(versions).resources).map(([subject, row]) => `${subject}:${row}`);
  return sha256(rows.join("|")).toString("hex");
}

/**
 * The second drive hash (`"hv": 2`), which leaves the zeros out.
 * @param {Versions} versions
 */
export function sparseHash(versions) {
  const rows = sorted(versions).map(([subject, own]) => `${subject}:${counters(own, "=")}`);
  return sha256(rows.join("|")).toString("hex");
}

/**
 * The fingerprint of the subjects from `lo` up to, but not including, `hi`.
 * @param {Versions} versions
 * @param {string} lo
 * @param {string | null} hi
 */
export function fingerprint(versions, lo, hi) {
  const sum = Buffer.alloc(32);
  for (const [subject, own] of Object.entries(versions)) {
    if (subject < lo || (hi !== null && subject >= hi)) continue;
    sha256(`${subject}=${counters(own, ":")}`).forEach((byte, place) => (sum[place] ^= byte));
  }
  return sum.toString("hex");
}

/**
 * @param {Version} version
 * @param {string} separator
 */
function counters(version, separator) {
  return sorted(version)
    .map((entry) => entry.join(separator))
    .join(",");
}

/**
 * The entries in the order of their keys as strings, which an object does not keep for numbers.
 * @template T
 * @param {Record<string, T>} record
 */
function sorted(record) {
  return Object.entries(record).sort(([a], [b]) => (a < b ? -1 : 1));
}

/** @param {string} text */
function sha256(text) {
  return createHash("sha256").update(text).digest();
}
