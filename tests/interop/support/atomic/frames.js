// Atomic's frames, in both directions. One table of layouts drives the encoder and the decoder.

import assert from "node:assert/strict";

import { Chunk, Update } from "./vocabulary.js";

/**
 * A binary frame has its name as `type`, and the fields of its layout. A text frame has its keyword
 * as `type`, and a `body`, which is parsed if it is a JSON object.
 * @typedef {{ type: string } & Record<string, any>} Frame
 */

/**
 * `baseline` is the revision without HELLO, whose ERROR has no code.
 * @typedef {"baseline" | "later"} Revision
 */

/**
 * @typedef {object} Field
 * @property {(value: any) => Uint8Array} write
 * @property {(reader: Reader) => any} read
 */

/** @typedef {(frame: Record<string, any>, revision: Revision) => unknown} Condition */
/** @typedef {Array<[name: string, field: Field, isPresent?: Condition]>} Layout */

class Reader {
  /** @param {Buffer} bytes */
  constructor(bytes) {
    this.left = bytes;
  }

  take(length = this.left.length) {
    assert(length <= this.left.length, "the frame is cut short");
    const taken = this.left.subarray(0, length);
    this.left = this.left.subarray(length);
    return taken;
  }
}

const [u8, u16, u32] = [1, 2, 4].map(integer);
/** @type {Field} */
const rest = { write: (bytes) => bytes, read: (reader) => reader.take() };
/** @type {Field} */
const hash = {
  write: (hex) => Buffer.from(hex, "hex"),
  read: (reader) => reader.take(32).toString("hex"),
};
const text = converted(rest, (string) => Buffer.from(string), String);
const json = converted(
  text,
  (value) => JSON.stringify(value) ?? "",
  (string) => (string ? JSON.parse(string) : undefined),
);
const s16 = prefixed(u16, text);
const b32 = prefixed(u32, rest);

/** @type {Layout[number]} */
const ID = ["id", u16];
/** @type {Layout[number]} */
const DRIVE = ["drive", s16];
/** @type {Layout[number]} */
const SUBJECT = ["subject", text];

/** @type {Record<string, [tag: number, ...Layout]>} */
const FRAMES = {
  AUTH: [0x01, ["proof", json]],
  AUTH_OK: [0x02, ["capabilities", json]],
  ERROR: [0x03, ID, ["code", u16, (_, revision) => revision === "later"], ["message", text]],
  GET: [0x10, ID, SUBJECT],
  UPDATE: [
    0x11,
    ["flags", u8],
    ID,
    ["subject", s16],
    ["commitId", s16, ({ flags }) => flags & Update.HAS_COMMIT],
    ["bytes", rest],
  ],
  DESTROY: [0x12, ID, SUBJECT],
  COMMIT: [0x13, ID, ["commit", json]],
  COMMIT_OK: [0x14, ID, ["receipt", text]],
  GET_MANY: [0x15, ID, ["subjects", list(s16)]],
  GET_MANY_RESULT: [0x16, ID, ["frames", list(b32)]],
  SUB: [0x20, SUBJECT],
  UNSUB: [0x21, SUBJECT],
  SYNC: [0x30, DRIVE, ["hash", s16], ["state", json]],
  SYNC_OK: [0x31, DRIVE],
  SYNC_DIFF: [0x32, DRIVE, ["diff", json]],
  SYNC_PUSH: [
    0x33,
    DRIVE,
    ["flags", u8],
    ["entries", list(pair(s16, b32))],
    ["commits", list(pair(s16, prefixed(u32, json))), ({ flags }) => flags & Chunk.HAS_COMMITS],
  ],
  BLOB_REQUEST: [0x34, ["hash", hash]],
  BLOB_RESPONSE: [0x35, ["hash", hash], ["bytes", rest]],
  QUERY_UPDATE: [
    0x36,
    ["property", s16],
    ["value", s16],
    ["added", list(s16)],
    ["removed", list(s16)],
  ],
  HELLO: [0x37, ["name", s16], ["capabilities", json]],
  SYNC_RESEND: [0x38, ["drive", text]],
  EPHEMERAL: [0x40, ["kind", u8], ["subject", s16], ["agent", s16], ["bytes", rest]],
  KEEPALIVE: [0x41],
  CHALLENGE: [0x42, ["nonce", text]],
};

/**
 * @param {Frame} frame One with a `body` becomes a string.
 * @param {Revision} [revision]
 * @returns {Buffer | string}
 */
export function encode(frame, revision = "later") {
  const { type, body } = frame;
  if (body !== undefined) {
    return `${type} ${typeof body === "string" ? body : JSON.stringify(body)}`;
  }
  const [tag, ...layout] = FRAMES[type];
  const present = layout.filter(([, , isPresent]) => !isPresent || isPresent(frame, revision));
  const fields = present.map(([name, field]) => field.write(frame[name]));
  return Buffer.concat([Buffer.of(tag), ...fields]);
}

/**
 * Throws unless the bytes are exactly one frame. A stream does not mark text frames, so what
 * starts with no known tag is taken for one.
 * @param {Buffer | string} message
 * @param {Revision} [revision]
 * @returns {Frame}
 */
export function decode(message, revision = "later") {
  const known = Object.entries(FRAMES).find(([, [tag]]) => tag === message[0]);
  if (typeof message === "string" || !known) return decodeText(String(message));

  const [type, [, ...layout]] = known;
  const reader = new Reader(message.subarray(1));
  /** @type {Frame} */
  const frame = { type };
  for (const [name, field, isPresent] of layout) {
    const value = !isPresent || isPresent(frame, revision) ? field.read(reader) : undefined;
    if (value !== undefined) frame[name] = value;
  }
  assert.equal(reader.left.length, 0, `bytes follow a ${type} frame`);
  return frame;
}

/** @param {string} message */
function decodeText(message) {
  const [, type, body] = /^([A-Z_]+) (.*)$/s.exec(message) ?? assert.fail(`no frame: ${message}`);
  return { type, body: body.startsWith("{") ? JSON.parse(body) : body };
}

/**
 * @param {number} size
 * @returns {Field}
 */
function integer(size) {
  return {
    write(value) {
      const bytes = Buffer.alloc(size);
      bytes.writeUIntBE(value, 0, size);
      return bytes;
    },
    read: (reader) => reader.take(size).readUIntBE(0, size),
  };
}

/**
 * @param {Field} field
 * @param {(value: any) => unknown} down
 * @param {(value: any) => unknown} up
 * @returns {Field}
 */
function converted(field, down, up) {
  return { write: (value) => field.write(down(value)), read: (reader) => up(field.read(reader)) };
}

/**
 * @param {Field} length
 * @param {Field} content
 * @returns {Field}
 */
function prefixed(length, content) {
  return {
    write(value) {
      const bytes = content.write(value);
      return Buffer.concat([length.write(bytes.length), bytes]);
    },
    read: (reader) => content.read(new Reader(reader.take(length.read(reader)))),
  };
}

/**
 * @param {Field} item
 * @returns {Field}
 */
function list(item) {
  return {
    write: (items) => Buffer.concat([u16.write(items.length), ...items.map(item.write)]),
    read: (reader) => Array.from({ length: u16.read(reader) }, () => item.read(reader)),
  };
}

/**
 * @param {Field} first
 * @param {Field} second
 * @returns {Field}
 */
function pair(first, second) {
  return {
    write: ([a, b]) => Buffer.concat([first.write(a), second.write(b)]),
    read: (reader) => [first.read(reader), second.read(reader)],
  };
}
