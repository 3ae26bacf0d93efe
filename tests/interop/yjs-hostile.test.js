// Bad input on /yjs is refused with its cause, and nobody else notices.

import assert from "node:assert/strict";
import { test } from "node:test";
import * as encoding from "lib0/encoding";
import * as Y from "yjs";

import { converged, RawSocket, startGateway, until, YjsPeer } from "./support/index.js";

const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");

function message(type, payload) {
  return encoding.encode((encoder) => {
    encoding.writeUint8Array(encoder, hex(type));
    encoding.writeVarUint8Array(encoder, payload);
  });
}

const update = (text) => message("0002", hex(text));

/** An update of client 2 with a map at each of these clocks, inside the map before it. */
function nestedMaps(start, end) {
  const update = encoding.encode((encoder) => {
    const write = (...numbers) => numbers.forEach((it) => encoding.writeVarUint(encoder, it));
    write(1, end - start, 2, start);
    for (let clock = start; clock < end; clock++) {
      write(0x27, ...(clock === 0 ? [1, 1, 0x6d] : [0, 2, clock - 1]), 1, 0x6b, 1);
    }
    write(0);
  });
  return message("0002", update);
}

const CASES = [
  ["a text frame", "ping", 4400, /no text frames/],
  ["an empty frame", hex(""), 4400, /ends too soon/],
  ["an unknown type", hex("09"), 4400, /unknown message type 9/],
  ["a claimed frame length", hex("0002 ffffffff0f"), 4400, /ends too soon/],
  ["a claimed state vector", message("0000", hex("ffffff7a")), 4400, /state vector/],
  ["a claimed update", update("ffffff7a"), 4400, /ends too soon/],
  ["a clock that wraps", update("0101 02ffffffff0f 04010174 0161 00"), 4400, /clock/],
  ["invalid UTF-8", update("0101 0200 04010174 02c328 00"), 4400, /UTF-8/],
  ["invalid JSON", update("0101 0200 05010174 017b 00"), 4400, /JSON/],
  ["a block after itself", update("0101 0200 840200 0161 00"), 4400, /itself/],
  ["text as a parent", update("0102 0200 04010174 0161 04000200 0162 00"), 4400, /container/],
  ["a deep value", update(`0101 0200 08010161 01 ${"7501".repeat(200_000)} 7e 00`), 4413, /nest/],
  ["deep containers", nestedMaps(0, 50_000), 4413, /nesting is 128/],
  ["awareness that is not JSON", message("01", hex("01 02 01 017b")), 4400, /./],
  ["a claimed awareness count", message("01", hex("ffffff7a")), 4400, /./],
];

test("bad messages end their own connections, and leave no trace", async (t) => {
  const gateway = await startGateway(t);
  const author = await YjsPeer.create(t, gateway.url);
  const witness = await YjsPeer.open(t, gateway.url, author.room);
  author.append("before ");

  const refused = async ([name, frame, code, reason]) => {
    const raw = await RawSocket.open(t, `${gateway.url}/yjs/${author.room}`);
    raw.send(frame);
    const denial = await raw.next(([type]) => type === 2, `the refusal of ${name}`);
    assert.match(denial.toString(), reason, name);
    assert.equal((await raw.closed()).code, code, name);
  };
  await Promise.all(CASES.map(refused));

  author.append("after");
  await converged([author, witness], "before after");
  assert.deepEqual([...author.closures, ...witness.closures], []);
  const stored = Y.encodeStateAsUpdate(author.doc);
  assert.deepEqual(Y.encodeStateAsUpdate(witness.doc), stored);
  await Promise.all([author.close(), witness.close()]);
  await gateway.restart();
  const late = await YjsPeer.open(t, gateway.url, author.room);
  assert.deepEqual(Y.encodeStateAsUpdate(late.doc), stored);
});

test("containers that nest past the limit while they wait are cut off there", async (t) => {
  const gateway = await startGateway(t);
  const sender = await YjsPeer.create(t, gateway.url);
  sender.socket.send(nestedMaps(1, 50_000));
  sender.socket.send(nestedMaps(0, 1));
  await sender.settled();
  await sender.close();
  await gateway.restart();

  const late = await YjsPeer.open(t, gateway.url, sender.room);
  let depth = 0;
  for (let map = late.doc.getMap("m").get("k"); map; map = map.get("k")) depth++;
  assert.equal(depth, 128);
  late.doc.getMap("m").delete("k");
  await late.settled();
  assert.equal((await YjsPeer.open(t, gateway.url, sender.room)).doc.getMap("m").size, 0);
});

test("the published client stops, and is told why, when it passes a limit", async (t) => {
  const gateway = await startGateway(t, { config: "[limits]\nnesting = 2" });
  const warn = t.mock.method(console, "warn", () => {});
  const peer = await YjsPeer.create(t, gateway.url);
  peer.doc.getMap("m").set("deep", [[[]]]);
  await until(() => peer.closures.length > 0, "the close");
  assert.deepEqual(peer.closures, [{ code: 4413, reason: "content nests too deep; nesting is 2" }]);
  assert.match(warn.mock.calls[0].arguments[0], /nesting is 2/);
  assert.equal(peer.provider.shouldConnect, false);
});

test("a room name that is too long or not UTF-8 is refused", async (t) => {
  const gateway = await startGateway(t);
  const code = async (room) =>
    (await (await RawSocket.open(t, `${gateway.url}/yjs/${room}`)).closed()).code;
  assert.deepEqual(await Promise.all(["n".repeat(1025), "%ff", ""].map(code)), [4413, 4400, 4400]);
});
