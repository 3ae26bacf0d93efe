// Routes in a config, the links that they make, and waits for both.

import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { generateAutomergeUrl, parseAutomergeUrl } from "@automerge/automerge-repo";

import { add, call, RoomApi } from "./api.js";
import { scrape } from "./operations.js";
import { until } from "./wait.js";

/** @import { Gateway } from "./gateway.js" */
/** @import { Attendee } from "./roster.js" */
/** @import { SiltPeer } from "./silt.js" */

export const BRIDGE_ALL = '[[bridge]]\nrooms = "*"\n';

/** Far longer than a lap of a ring on loopback, and far shorter than any client's heartbeat. */
const SILENCE_MS = 300;
const ACTIVITY = /^(frames_total|updates_total|translated_updates_total|commit_seconds_count)/;

/**
 * A `[[route]]` table. Keys that are `undefined` are left out.
 * @param {Record<string, unknown>} keys
 */
export function route(keys) {
  const lines = Object.entries(keys)
    .filter(([, value]) => value !== undefined)
    .map(([key, value]) => `${key} = ${toml(value)}\n`);
  return `[[route]]\n${lines.join("")}`;
}

/**
 * A route from every room to a server, which retries quickly and is patient with a cold join.
 * @param {string} base A URL without a path.
 * @param {string} protocol
 * @param {Record<string, unknown>} [keys]
 */
export function uplink(base, protocol, keys) {
  const times = { join_time: "30s", retry_time: "20ms", longest_retry: "200ms" };
  return route({ from: "*", to: `${base}/${protocol}`, protocol, ...times, ...keys });
}

/**
 * `name`, or for Automerge a new document id, since its clients can open nothing else.
 * @param {string} protocol
 * @param {string} name
 * @returns {string}
 */
export function roomFor(protocol, name) {
  return protocol === "automerge" ? parseAutomergeUrl(generateAutomergeUrl()).documentId : name;
}

/**
 * Starts a room's text through the API.
 * @param {Gateway} gateway
 * @param {string} room
 * @param {string} crdt
 * @param {string} text
 */
export function seed(gateway, room, crdt, text) {
  return new RoomApi(gateway, room).patch([add("/text", text)], `?document=${crdt}`);
}

/**
 * Waits until a room has this text on disk.
 * @param {Gateway} gateway
 * @param {string} room
 * @param {string} text
 */
export function stored(gateway, room, text) {
  const path = `${new RoomApi(gateway, room).path}/json`;
  return becomes(async () => (await call(gateway, "GET", path)).body.text, text);
}

/**
 * @param {Gateway} gateway
 * @returns {Promise<any[]>}
 */
export async function linksOf(gateway) {
  return (await call(gateway, "GET", "/api/links")).body.links;
}

/**
 * Waits until a room has a link in one of these states, and returns it.
 * @param {Gateway} gateway
 * @param {string} room
 * @param {string[]} states
 */
export function linkIs(gateway, room, ...states) {
  /** @type {any[]} */
  let links = [];
  const find = async () =>
    (links = await linksOf(gateway)).find((it) => it.room === room && states.includes(it.state));
  return until(find, `a link of ${room} that is ${states.join(" or ")}`, { state: () => links });
}

/**
 * Waits until a member sees exactly these others, by the `name` in their states.
 * @param {Attendee | SiltPeer} member
 * @param {string[]} names
 */
export function sees(member, names) {
  const others = () => /** @type {any} */ ("others" in member ? member.others() : member.peers);
  return becomes(() => [...others().values()].map((it) => it?.name).sort(), names.toSorted());
}

/**
 * Waits until a Silt member has heard `marker`, and returns every event so far.
 * @param {SiltPeer} member
 * @param {unknown} marker
 */
export async function heardUntil(member, marker) {
  const heard = () => member.events.map(({ event }) => event);
  const hasMarker = () => heard().some((event) => isDeepStrictEqual(event, marker));
  await until(hasMarker, `the event ${JSON.stringify(marker)}`, { state: heard });
  return heard();
}

/**
 * Waits for a spell in which no gateway moves a frame or stores anything. A loop never has one.
 * @param {Gateway[]} gateways
 */
export async function fallsSilent(...gateways) {
  const activity = async () =>
    (await Promise.all(gateways.map(scrape))).map((samples) =>
      Object.fromEntries(Object.entries(samples).filter(([series]) => ACTIVITY.test(series))),
    );
  let [before, after] = [{}, {}];
  const isSilent = async () => {
    before = await activity();
    await sleep(SILENCE_MS);
    return isDeepStrictEqual(before, (after = await activity()));
  };
  await until(isSilent, "silence", { state: () => ({ before, after }) });
}

/**
 * Waits until `read` gives what is deeply equal to `expected`.
 * @param {() => unknown} read
 * @param {unknown} expected
 */
export async function becomes(read, expected) {
  /** @type {unknown} */
  let seen;
  const matches = async () => isDeepStrictEqual((seen = await read()), expected);
  await until(matches, JSON.stringify(expected), { state: () => seen });
}

/** @param {any} value A string, a list of strings, or a table of strings. */
function toml(value) {
  if (value.constructor !== Object) return JSON.stringify(value);
  const pairs = Object.entries(value).map(([key, it]) => `${key} = ${JSON.stringify(it)}`);
  return `{ ${pairs.join(", ")} }`;
}
