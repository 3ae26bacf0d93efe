// Ways to break one rule of the Loro protocol, each with the case that must notice.

import { encode, MessageType, tryDecode, UpdateStatusCode } from "loro-protocol";

/** @import { ProtocolMessage } from "loro-protocol" */
/** @import { Hook, Hooks } from "./proxy.js" */

const { Ack, DocUpdate, DocUpdateFragment, DocUpdateFragmentHeader } = MessageType;
const { JoinError, JoinResponseOk, Leave } = MessageType;
const NOTHING = new Uint8Array();

/**
 * `hangs` marks a rule whose case can only wait in vain.
 * @type {Array<{ rule: string, id: string, expected: RegExp, hooks: Hooks, hangs?: boolean }>}
 */
export const BREAKERS = [
  {
    rule: "pong is a binary frame",
    id: "keepalive/1",
    expected: /a text frame/,
    hooks: { toClient: (frame) => Buffer.from(frame) },
  },
  {
    rule: "an empty room has a version of zero bytes",
    id: "join/2",
    expected: /the version's bytes/,
    hooks: { toClient: rewrite(JoinResponseOk, (it) => [{ ...it, version: NOTHING }]) },
  },
  {
    rule: "a refused version does not come with the server's",
    id: "join/9",
    expected: /JoinError 01 with a version/,
    hooks: { toClient: rewrite(JoinError, (it) => [{ ...it, receiverVersion: undefined }]) },
  },
  {
    rule: "Leave is ignored",
    id: "update/9",
    expected: /permission_denied/,
    hooks: { toServer: rewrite(Leave, () => []) },
  },
  {
    rule: "every Ack comes twice",
    id: "update/1",
    expected: /no further Ack/,
    hooks: { toClient: rewrite(Ack, (it) => [it, it]) },
  },
  {
    rule: "only a batch's first update counts",
    id: "update/3",
    expected: /updates up to version/,
    hooks: { toServer: rewrite(DocUpdate, (it) => [{ ...it, updates: it.updates.slice(0, 1) }]) },
    hangs: true,
  },
  {
    rule: "a corrupt update is acknowledged as ok",
    id: "update/11",
    expected: /invalid_update/,
    hooks: { toClient: rewrite(Ack, (it) => [{ ...it, status: UpdateStatusCode.Ok }]) },
  },
  {
    rule: "a header's total is one too many",
    id: "fragment/2",
    expected: /the size of the fragments/,
    hooks: {
      toClient: rewrite(DocUpdateFragmentHeader, (it) => [
        { ...it, totalSizeBytes: it.totalSizeBytes + 1 },
      ]),
    },
  },
  {
    rule: "fragments are counted from 1",
    id: "fragment/3",
    expected: /a fragment's index/,
    hooks: { toClient: rewrite(DocUpdateFragment, (it) => [{ ...it, index: it.index + 1 }]) },
  },
  {
    rule: "a reader is told that it may write",
    id: "rights/3",
    expected: /the permission/,
    hooks: { toClient: rewrite(JoinResponseOk, (it) => [{ ...it, permission: "write" }]) },
  },
  {
    rule: "encrypted records are not deduplicated",
    id: "elo/7",
    expected: /the spans that are kept/,
    hooks: { toClient: rewrite(DocUpdate, (it) => [it, it]) },
  },
];

/**
 * A hook that replaces each message of one type.
 * @template {ProtocolMessage["type"]} T
 * @param {T} type
 * @param {(message: Extract<ProtocolMessage, { type: T }>) => ProtocolMessage[]} change
 * @returns {Hook}
 */
function rewrite(type, change) {
  return (frame) => {
    const message = typeof frame === "string" ? undefined : tryDecode(new Uint8Array(frame));
    if (message?.type !== type) return frame;
    return change(/** @type {any} */ (message)).map((it) => encode(it));
  };
}
