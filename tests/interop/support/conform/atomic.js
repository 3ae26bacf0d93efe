// Ways to make the gateway break one of Atomic's rules, by the case that must notice.

import { verify } from "node:crypto";

import { Agent, Chunk, decode, encode, property } from "../atomic/index.js";

/** @import { Frame, Revision } from "../atomic/frames.js" */
/** @import { Hook, Hooks } from "./proxy.js" */
/** @typedef {(frame: Frame) => Frame | Frame[]} Change */

/**
 * Each makes a case fail by what comes, so none waits for a timeout.
 * @type {Record<string, [fault: string, breaker: () => Hooks]>}
 */
export const BREAKERS = {
  "auth/2": ["a signature is not checked", () => ({ toServer: rewrite("AUTH", signAnew) })],
  "get/1": [
    "a snapshot is not flagged",
    () => ({ toClient: rewrite("UPDATE", (it) => ({ ...it, flags: 0 })) }),
  ],
  "get/3": [
    "the baseline's ERROR has a code",
    () => ({ toClient: rewrite("ERROR", (it) => ({ ...it, message: `\0\0${it.message}` })) }),
  ],
  "commit/7": [
    "a forged commit is acknowledged",
    () => ({
      toClient: rewrite(
        "ERROR",
        (it) => (it.code ? { type: "COMMIT_OK", id: it.id, receipt: "{}" } : it),
        "later",
      ),
    }),
  ],
  "sub/2": ["UNSUB is ignored", () => ({ toServer: rewrite("UNSUB", () => []) })],
  "query/3": [
    "a query's filter is ignored",
    () => ({
      toServer: rewrite("SUBSCRIBE_QUERY", (it) => ({ ...it, body: { drive: it.body.drive } })),
    }),
  ],
  "sync/2": [
    "pull and push are swapped",
    () => ({
      toClient: rewrite("SYNC_DIFF", (it) => ({
        ...it,
        diff: { pull: it.diff.push, push: it.diff.pull },
      })),
    }),
  ],
  "sync/4": [
    "the client's versions are ignored",
    () => ({
      toServer: rewrite("SYNC", (it) => ({ ...it, state: { peers: [], resources: {} } })),
    }),
  ],
  "chunk/1": ["a push of many is one chunk", () => ({ toClient: joinChunks() })],
  "chunk/2": ["a large push is one chunk", () => ({ toClient: joinChunks() })],
  "blob/2": [
    "a blob loses its first byte",
    () => ({
      toClient: rewrite("BLOB_RESPONSE", (it) => ({ ...it, bytes: it.bytes.subarray(1) })),
    }),
  ],
  "live/3": [
    "the sender's agent is left empty",
    () => ({ toClient: rewrite("EPHEMERAL", (it) => ({ ...it, agent: "" }), "later") }),
  ],
};

/**
 * @param {string} type Frames of any other pass as they are.
 * @param {Change} change
 * @param {Revision} [revision]
 * @returns {Hook}
 */
function rewrite(type, change, revision = "baseline") {
  return (bytes) => {
    const frame = decode(bytes, revision);
    if (frame.type !== type) return bytes;
    return [change(frame)].flat().map((it) => encode(it, revision));
  };
}

/**
 * Only the impostor's proof is replaced, so that the owner stays who it is.
 * @type {Change}
 */
function signAnew(frame) {
  const field = (/** @type {string} */ name) => frame.proof[property(`auth/${name}`)];
  const audience = field("requestedSubject");
  const jwk = { kty: "OKP", crv: "Ed25519", x: field("publicKey") };
  const isGood = verify(
    null,
    Buffer.from(`${audience} ${field("timestamp")}`),
    { key: jwk, format: "jwk" },
    Buffer.from(field("signature"), "base64url"),
  );
  return isGood ? frame : { ...frame, proof: new Agent().proof(audience) };
}

function joinChunks() {
  /** @type {unknown[]} */
  const entries = [];
  return rewrite("SYNC_PUSH", (chunk) => {
    entries.push(...chunk.entries);
    return chunk.flags & Chunk.LAST ? { ...chunk, entries } : [];
  });
}
