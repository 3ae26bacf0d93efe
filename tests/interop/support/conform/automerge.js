// Ways to break one rule of automerge-repo's protocol, by the case that must catch each.

import * as Automerge from "@automerge/automerge";
import { cbor } from "@automerge/automerge-repo";
import { Encoder } from "cbor-x";

/** @import { Hook, Hooks, Link } from "./proxy.js" */
/** @typedef {(message: any, link: Link) => object | object[] | false | void} Rewrite */

/** It leaves floats as floats, and byte strings untagged. */
const encoder = new Encoder({ useRecords: false, tagUint8Array: false });

/** @type {Record<string, { rule: string, breaker: () => Hooks }>} */
export const BREAKERS = {
  "handshake/1": {
    rule: "selects a version that was not offered",
    breaker: () => ({ toClient: on("peer", (it) => ({ ...it, selectedProtocolVersion: "2" })) }),
  },
  "handshake/5": {
    rule: "accepts any version",
    breaker: () => ({
      toServer: on("join", (it) => ({ ...it, supportedProtocolVersions: ["1"] })),
    }),
  },
  "handshake/10": {
    rule: "puts its metadata where the specification does",
    breaker: () => ({
      toClient: on("peer", ({ peerMetadata, ...rest }) => ({ ...rest, metadata: peerMetadata })),
    }),
  },
  "encoding/5": {
    rule: "writes bytes as a list of numbers",
    breaker: () => ({ toClient: on("sync", (it) => ({ ...it, data: [...it.data] })) }),
  },
  "sync/3": {
    rule: "sends sync messages under another id",
    breaker: () => ({ toClient: on("sync", (it) => ({ ...it, senderId: "another" })) }),
  },
  "unavailable/1": {
    rule: "never says that a document is unavailable",
    breaker: () => ({ toClient: on("doc-unavailable", () => []) }),
  },
  "unavailable/3": {
    rule: "says so before it has looked in storage",
    breaker: () => ({
      toServer: on("request", ({ senderId, targetId, documentId }, link) => {
        const ids = { senderId: targetId, targetId: senderId, documentId };
        link.sendToClient(encoder.encode({ type: "doc-unavailable", ...ids }));
      }),
    }),
  },
  "sync/4": {
    rule: "pushes no changes",
    breaker: () => ({
      toClient: on("sync", (it) => {
        const { changes } = Automerge.decodeSyncMessage(it.data);
        return changes.length > 0 && it.data[0] === FIRST_VERSION && [];
      }),
    }),
  },
  "ephemeral/2": {
    rule: "relays under its own id",
    breaker: () => ({ toClient: on("ephemeral", (it) => ({ ...it, senderId: "server" })) }),
  },
  "ephemeral/4": {
    rule: "echoes to the author",
    breaker: () => ({
      toServer: on("ephemeral", (it, link) => link.sendToClient(encoder.encode(it))),
    }),
  },
  "gossip/3": {
    rule: "writes timestamps as long integers",
    breaker: () => ({
      toClient: on("remote-heads-changed", (it) => {
        for (const news of Object.values(it.newHeads)) news.timestamp = BigInt(news.timestamp);
        return it;
      }),
    }),
  },
  "gossip/5": {
    rule: "never unsubscribes",
    breaker: () => ({
      toServer: on("remote-subscription-change", (it) => ({ ...it, remove: [] })),
    }),
  },
};

/** The type byte of the sync messages in which the gateway pushes changes. */
const FIRST_VERSION = 0x42;

/**
 * A hook for the messages of one type. A message for which `rewrite` returns nothing goes as it is.
 * @param {string} type
 * @param {Rewrite} rewrite
 * @returns {Hook}
 */
function on(type, rewrite) {
  return (frame, link) => {
    const message = /** @type {any} */ (cbor.decode(/** @type {Buffer} */ (frame)));
    const rewritten = message.type === type && rewrite(message, link);
    return rewritten ? [rewritten].flat().map((it) => encoder.encode(it)) : undefined;
  };
}
