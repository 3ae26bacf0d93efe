// Follows documents without a CRDT library, in a room that a "changes-to-events" route leads to.
//
//     const room = new Room("http://127.0.0.1:8787", "scores");
//     followDocuments(room, (document, source) => console.log(source, document));

/** @import { Room } from "./client.js" */

/**
 * An operation of RFC 6902, or a splice of a text, which counts UTF-16 units.
 * @typedef {{ op: "add" | "replace", path: string, value: unknown }
 *   | { op: "remove", path: string }
 *   | { op: "splice", path: string, index: number, delete: number, insert: string }} Operation
 */

/**
 * @typedef {{ room: string, seq: number } & ({ document: unknown } | { patch: Operation[] })} Change
 */

const GATEWAY = "syncmux";

/**
 * Call it before the room is joined, because the gateway sends each document to a newcomer once.
 * @param {Room} room
 * @param {(document: any, source: string) => void} listener Gets each version of a document, and the
 *   name of its room. Versions share what has not changed, so treat them as read-only.
 * @returns {() => void} Stops following.
 */
export function followDocuments(room, listener) {
  /** @type {Map<string, { seq: number, document: unknown }>} */
  const latest = new Map();

  return room.on("event", ({ from, event }) => {
    if (from !== GATEWAY) return;
    const change = /** @type {Change} */ (event);
    const known = latest.get(change.room);
    let document;
    if ("document" in change) document = change.document;
    else if (known?.seq === change.seq - 1) document = change.patch.reduce(applied, known.document);
    // A patch fits only the version before it, and one may come ahead of a newcomer's document.
    else return;

    latest.set(change.room, { seq: change.seq, document });
    listener(document, change.room);
  });
}

/**
 * @param {unknown} document
 * @param {Operation} operation
 */
function applied(document, operation) {
  const [, ...segments] = operation.path.split("/");
  const keys = segments.map((segment) => segment.replaceAll("~1", "/").replaceAll("~0", "~"));
  return edited(document, keys, operation);
}

/**
 * A copy of `value`, with the operation done at the end of the keys.
 * @param {any} value
 * @param {string[]} keys
 * @param {Operation} operation
 * @returns {unknown}
 */
function edited(value, [key, ...rest], operation) {
  if (key === undefined) {
    if (operation.op !== "splice") return "value" in operation ? operation.value : undefined;
    const { index, insert } = operation;
    return value.slice(0, index) + insert + value.slice(index + operation.delete);
  }

  const op = rest.length === 0 ? operation.op : "replace";
  const child = edited(value[key], rest, operation);
  if (Array.isArray(value)) {
    const index = key === "-" ? value.length : Number(key);
    if (op === "remove") return value.toSpliced(index, 1);
    return value.toSpliced(index, op === "add" ? 0 : 1, child);
  }
  const copy = { ...value, [key]: child };
  if (op === "remove") delete copy[key];
  return copy;
}
