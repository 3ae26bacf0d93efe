// Proxy hooks that each break one rule of Silt, by the case that must notice.

/** @import { Hooks, Link } from "./proxy.js" */

/** @type {Record<string, [fault: string, breaker: () => Hooks]>} */
export const BREAKERS = {
  "hello/2": [
    "lists a newcomer in its own snapshot",
    () => ({
      toClient: on("snapshot", (it) => [
        { ...it, peers: [...it.peers, { id: it.self, state: null }] },
      ]),
    }),
  ],
  "hello/3": ["has {} for a missing state", () => withStates({})],
  "hello/4": ["forgets presence", () => withStates(null)],
  "join/1": ["announces a join twice", () => ({ toClient: on("join", (it) => [it, it]) })],
  "join/2": [
    "loses one of several joins",
    () => ({
      toClient: (frame, link) =>
        on("join", () => (link.id % 2 === 0 ? [] : undefined))(frame, link),
    }),
  ],
  "event/2": ["echoes events", () => echoing("event", { from: "ann" })],
  "event/3": [
    "reorders events",
    () => ({
      toServer: on("event", (it) => {
        if (it.event === 50) return [];
        if (it.event === 51) return [it, { ...it, event: 50 }];
      }),
    }),
  ],
  "presence/1": [
    "stamps no id on presence",
    () => ({ toClient: on("presence", (it) => [{ ...it, id: undefined }]) }),
  ],
  "presence/2": ["echoes presence", () => echoing("presence", { id: "ann" })],
  "leave/3": [
    "calls every leave voluntary",
    () => ({ toClient: on("leave", (it) => [{ ...it, reason: "left" }]) }),
  ],
  "supersede/2": [
    "lets a replaced id flap",
    () => {
      /** @type {Map<string, Link>} */
      const members = new Map();
      return {
        toServer: on("hello", ({ id }, link) => {
          if (members.has(id)) {
            for (const each of members.values()) {
              each.sendToClient(JSON.stringify({ t: "leave", id, reason: "timeout" }));
              each.sendToClient(JSON.stringify({ t: "join", id }));
            }
          }
          members.set(id, link);
        }),
      };
    },
  ],
};

/**
 * A hook for the frames of one type.
 * @param {string} type
 * @param {(message: any, link: Link) => object[] | void} rewrite
 */
function on(type, rewrite) {
  return (/** @type {Buffer | string} */ frame, /** @type {Link} */ link) => {
    const message = JSON.parse(String(frame));
    if (message.t === type) return rewrite(message, link)?.map((it) => JSON.stringify(it));
  };
}

/** @param {unknown} state What every snapshot has for every peer. */
function withStates(state) {
  return {
    toClient: on("snapshot", (it) => [
      { ...it, peers: it.peers.map((/** @type {object} */ peer) => ({ ...peer, state })) },
    ]),
  };
}

/**
 * @param {string} type
 * @param {object} stamp
 */
function echoing(type, stamp) {
  return {
    toServer: on(type, (it, link) => link.sendToClient(JSON.stringify({ ...it, ...stamp }))),
  };
}
