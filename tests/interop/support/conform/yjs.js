// Proxy hooks that each break one rule of y-websocket, by the case that must notice.

import * as decoding from "lib0/decoding";
import * as encoding from "lib0/encoding";
import * as Y from "yjs";

/** @import { Hooks } from "./proxy.js" */
/** @typedef {(body: Uint8Array) => Uint8Array | Uint8Array[] | void} Rewrite */

const STEP_1 = [0, 0];
const STEP_2 = [0, 1];
const UPDATE = [0, 2];
const AWARENESS = [1];
const DENIED = [2, 0];

/** @type {Record<string, [fault: string, breaker: () => Hooks]>} */
export const BREAKERS = {
  "sync/1": ["sends no step 1", () => ({ toClient: on(STEP_1, () => []) })],
  "sync/2": [
    "leaves out an empty step 2",
    () => ({ toClient: on(STEP_2, (body) => (body.length === 2 ? [] : undefined)) }),
  ],
  "sync/3": [
    "sends step 2 before the content",
    () => ({
      toClient: on(STEP_2, (body) => [framed(STEP_2, Uint8Array.of(0, 0)), framed(UPDATE, body)]),
    }),
  ],
  "sync/4": ["ignores a client's step 2", () => ({ toServer: on(STEP_2, () => []) })],
  "sync/6": [
    "ignores the state vector",
    () => ({ toServer: on(STEP_1, () => framed(STEP_1, Uint8Array.of(0))) }),
  ],
  "update/1": [
    "relays updates in format v2",
    () => ({ toClient: on(UPDATE, (body) => framed(UPDATE, Y.convertUpdateFormatV1ToV2(body))) }),
  ],
  "update/2": [
    "relays only updates that move a clock",
    () => ({ toClient: on(UPDATE, (body) => (body[0] === 0 ? [] : undefined)) }),
  ],
  "update/7": [
    "drops an update whose dependency is missing",
    () => ({
      toServer: on(UPDATE, (body) => (Y.decodeUpdate(body).structs[0].id.clock ? [] : undefined)),
    }),
  ],
  "awareness/4": [
    "relays awareness without looking at clocks",
    () => {
      /** @type {Set<import("./proxy.js").Link>} */
      const links = new Set();
      return {
        toServer(frame, link) {
          links.add(link);
          if (frame[0] === AWARENESS[0]) links.forEach((each) => each.sendToClient(frame));
        },
      };
    },
  ],
  "departure/2": [
    "does not say that a client is gone",
    () => ({
      toClient: on(AWARENESS, (body) => (Buffer.from(body).includes("null") ? [] : undefined)),
    }),
  ],
  "access/3": [
    "refuses with a code that clients retry",
    () => ({ toClient: (frame, link) => on(DENIED, () => link.close(1008))(frame) }),
  ],
  "malformed/2": [
    "answers a text frame in kind",
    () => ({
      toServer: (frame, link) => (typeof frame === "string" ? link.sendToClient("pong") : frame),
    }),
  ],
};

/**
 * A hook for the messages that start with `head`.
 * @param {number[]} head
 * @param {Rewrite} rewrite
 */
function on(head, rewrite) {
  return (/** @type {Buffer | string} */ frame) => {
    if (typeof frame === "string" || head.some((byte, index) => frame[index] !== byte)) return;
    return rewrite(decoding.readVarUint8Array(decoding.createDecoder(frame.subarray(head.length))));
  };
}

/**
 * @param {number[]} head
 * @param {Uint8Array} body
 */
function framed(head, body) {
  return encoding.encode((encoder) => {
    encoding.writeUint8Array(encoder, Uint8Array.from(head));
    encoding.writeVarUint8Array(encoder, body);
  });
}
