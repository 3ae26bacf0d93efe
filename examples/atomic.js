// Adds a line to an Atomic resource, and prints the text whenever it changes. npm has no client for
// Atomic v2, so this one writes its own frames.
//
//     node examples/atomic.js [URL] [SUBJECT]

import { generateKeyPairSync, sign } from "node:crypto";
import { LoroDoc, LoroList } from "loro-crdt";
import WebSocket from "ws";

const [gateway = "ws://127.0.0.1:8787", subject = "guestbook"] = process.argv.slice(2);

const [AUTH, AUTH_OK, ERROR, GET, UPDATE, SUB] = [0x01, 0x02, 0x03, 0x10, 0x11, 0x20];
const HAS_COMMIT_ID = 0x02;
const FIRST_GET = 1;
const ATOMIC = "https://atomicdata.dev";

// An agent is a key pair, and needs no registration.
const { publicKey, privateKey } = generateKeyPairSync("ed25519");
const key = publicKey.export({ format: "jwk" }).x;

const doc = new LoroDoc();
const text = doc.getText("text");
text.subscribe(() => console.log(`--- ${subject}\n${text.toString()}`));
let greeted = false;

console.log(`Connecting to ${gateway}`);
connect();

function connect() {
  const socket = new WebSocket(`${gateway}/atomic`, "atomicdata-ws.v2");
  /** @type {(tag: number, ...parts: Array<string | ArrayLike<number>>) => void} */
  const send = (tag, ...parts) => {
    socket.send(Buffer.concat([[tag], ...parts].map((part) => Buffer.from(part))));
  };
  const join = () => {
    greet();
    const flags = [0];
    const update = doc.export({ mode: "update" });
    send(UPDATE, flags, u16(0), u16(Buffer.byteLength(subject)), subject, update);
    // SUB sends only what happens after it, so ask again for what came before.
    send(SUB, subject);
    send(GET, u16(FIRST_GET + 1), subject);
  };

  socket.on("open", () => send(AUTH, proof()));
  socket.on("message", (/** @type {Buffer} */ frame) => {
    if (frame[0] === AUTH_OK) {
      send(GET, u16(FIRST_GET), subject);
    } else if (frame[0] === UPDATE) {
      let at = 6 + frame.readUInt16BE(4);
      if (frame[1] & HAS_COMMIT_ID) at += 2 + frame.readUInt16BE(at);
      doc.import(frame.subarray(at));
      if (frame.readUInt16BE(2) === FIRST_GET) join();
    } else if (frame[0] === ERROR) {
      const message = frame.toString("utf8", 3);
      if (!message.startsWith("Resource not found")) fail(message);
      // A new resource is private to its creator unless it says otherwise.
      const rights = doc.getMap("properties");
      const writers = rights.setContainer(`${ATOMIC}/properties/write`, new LoroList());
      writers.push(`${ATOMIC}/agents/publicAgent`);
      join();
    }
  });
  socket.on("error", () => {});
  socket.on("close", () => setTimeout(connect, 1000));
}

function greet() {
  if (!greeted) text.insert(text.length, `Hello from Atomic, process ${process.pid}\n`);
  greeted = true;
  doc.commit();
}

/** Signs the gateway's origin and the time. */
function proof() {
  const requestedSubject = new URL(gateway.replace(/^ws/, "http")).origin;
  const timestamp = Date.now();
  const signed = Buffer.from(`${requestedSubject} ${timestamp}`);
  const signature = sign(null, signed, privateKey).toString("base64url");
  const agent = `did:ad:agent:${key}`;
  const fields = Object.entries({ agent, publicKey: key, requestedSubject, timestamp, signature });
  const named = fields.map(([name, value]) => [`${ATOMIC}/properties/auth/${name}`, value]);
  return JSON.stringify(Object.fromEntries(named));
}

/** @param {number} n */
function u16(n) {
  return [n >> 8, n & 0xff];
}

/** @param {string} message */
function fail(message) {
  console.error(message);
  process.exit(1);
}
