// Each limit on a size, a depth or a count: what is exactly at it passes, and one more does not.

import assert from "node:assert/strict";
import { test } from "node:test";
import * as encoding from "lib0/encoding";
import { LoroAdaptor } from "loro-adaptors/loro";
import { LoroMap } from "loro-crdt";
import { CrdtType, decode, encode, MessageType, UpdateStatusCode } from "loro-protocol";
import * as Y from "yjs";

import {
  AutomergePeer,
  converged,
  LoroPeer,
  noise,
  QUIC_TRANSPORTS,
  QuicSiltPeer,
  RawSocket,
  SiltPeer,
  startGateway,
  until,
  within,
  YjsPeer,
} from "./support/index.js";

const limited = (t, limits, flags) => startGateway(t, { config: `[limits]\n${limits}`, flags });

async function assertClosed(peer, code, cause) {
  const closure = await until(() => peer.closure ?? peer.closures?.[0], "a close");
  assert.equal(closure.code, code);
  assert.match(closure.reason, cause);
}

/** A Silt event whose whole frame has `size` bytes. */
const eventFrame = (size) => `{"t":"event","event":"${"e".repeat(size - 24)}"}`;

async function siltSocket(t, gateway) {
  const raw = await RawSocket.open(t, `${gateway.url}/silt/room`);
  raw.send(JSON.stringify({ t: "hello", id: "raw" }));
  await raw.next();
  return raw;
}

for (const transport of ["websocket", ...QUIC_TRANSPORTS]) {
  test(`frame_size on ${transport}`, async (t) => {
    const gateway = await limited(t, "frame_size = 200000");
    const hearer = await SiltPeer.open(t, gateway.url, "room");
    const socket =
      transport === "websocket"
        ? await siltSocket(t, gateway)
        : (await QuicSiltPeer.join(t, gateway, transport, "room", "raw")).socket;
    socket.send(eventFrame(200_000));
    const { event } = await until(() => hearer.events[0], "the event");
    assert.equal(event, JSON.parse(eventFrame(200_000)).event);
    socket.send(eventFrame(200_001));
    await assertClosed(socket, 1009, /limits\.frame_size/);
  });
}

test("frame_size bounds the sum of a WebSocket message's fragments", async (t) => {
  const raw = await siltSocket(t, await limited(t, "frame_size = 1000"));
  raw.socket.send("a".repeat(1000), { fin: false });
  raw.socket.send("a");
  await assertClosed(raw, 1009, /limits\.frame_size/);
});

/** A Yjs update of exactly `size` bytes. If it `waits`, it follows one that is never sent. */
function yjsUpdate(size, { waits = false } = {}) {
  for (let length = size; ; length--) {
    const doc = new Y.Doc();
    // A random id takes four bytes instead of five in one update of 16.
    doc.clientID = 1;
    if (waits) doc.getText("text").insert(0, "lost");
    const before = Y.encodeStateVector(doc);
    doc.getText("text").insert(0, noise(length));
    const update = Y.encodeStateAsUpdate(doc, before);
    if (update.length === size) return update;
    if (update.length < size) length = size;
  }
}

/** Sends an update to a room, and waits until it has been relayed or its sender closed. */
async function offer(t, gateway, room, update) {
  const [sender, hearer] = await Promise.all([0, 1].map(() => YjsPeer.open(t, gateway.url, room)));
  const message = encoding.createEncoder();
  encoding.writeUint8Array(message, Uint8Array.of(0, 2));
  encoding.writeVarUint8Array(message, update);
  const frame = encoding.toUint8Array(message);
  sender.socket.send(frame);
  const isRelayed = () => hearer.received.some((it) => it.equals(frame));
  await until(() => sender.closures[0] || isRelayed(), "the relay or the refusal");
  return sender;
}

for (const key of ["update_size", "document_size"]) {
  test(key, async (t) => {
    t.mock.method(console, "warn", () => {});
    const gateway = await limited(t, `${key} = 10000`);
    assert.deepEqual((await offer(t, gateway, "at", yjsUpdate(10_000))).closures, []);
    await assertClosed(await offer(t, gateway, "past", yjsUpdate(10_001)), 4413, RegExp(key));
  });
}

test("waiting_size", async (t) => {
  t.mock.method(console, "warn", () => {});
  const gateway = await limited(t, "waiting_size = 10000");
  const waiting = (room, size) => offer(t, gateway, room, yjsUpdate(size, { waits: true }));
  // The refusal says how much would wait, which is the text and its bookkeeping.
  const past = await waiting("far past", 11_000);
  await assertClosed(past, 4413, /^\d+ bytes .*waiting_size/);
  const fits = 11_000 - (parseInt(past.closures[0].reason) - 10_000);
  assert.deepEqual((await waiting("at", fits)).closures, []);
  await assertClosed(await waiting("past", fits + 1), 4413, /waiting_size/);
});

test("presence_size", async (t) => {
  const gateway = await limited(t, "presence_size = 10000");
  const [raw, hearer] = [await siltSocket(t, gateway), await SiltPeer.open(t, gateway.url, "room")];
  const post = (size) => raw.send(JSON.stringify({ t: "presence", state: "p".repeat(size) }));
  post(9000);
  await until(() => hearer.peers.get("raw")?.length === 9000, "the state");
  post(10_001);
  assert.match(String(await raw.next((frame) => frame.includes("error"))), /limits\.presence_size/);
  assert.equal(hearer.peers.get("raw").length, 9000);
});

test("backlog_size", async (t) => {
  const gateway = await limited(t, 'backlog_size = "1MiB"');
  const stalled = await siltSocket(t, gateway);
  const [sender, hearer] = await Promise.all(
    [0, 1].map(() => SiltPeer.open(t, gateway.url, "room")),
  );
  const emit = async (count) => {
    for (let sent = 0; sent < count; sent++) {
      const heard = hearer.events.length;
      sender.emit(noise(1 << 17));
      await until(() => hearer.events.length > heard, "the event");
    }
  };
  stalled.socket.pause();
  await emit(8);
  stalled.socket.resume();
  await until(() => stalled.inbox.filter((it) => it.length > 1 << 17).length === 8, "the events");

  stalled.socket.pause();
  while (gateway.logLines("fell behind").length === 0 && hearer.events.length < 400) await emit(1);
  stalled.socket.resume();
  await assertClosed(stalled, 1013, /limits\.backlog_size/);
});

/** Each makes maps that are `depth` levels below a root. */
const NESTERS = new Map([
  [
    LoroPeer,
    ({ doc }, depth) => {
      let map = doc.getMap("map");
      while (depth-- > 0) map = map.setContainer("k", new LoroMap());
      map.set("k", 1);
      doc.commit();
    },
  ],
  [
    YjsPeer,
    ({ doc }, depth) => {
      let map = doc.getMap("map");
      while (depth-- > 0) map = map.set("k", new Y.Map());
      map.set("k", 1);
    },
  ],
  [
    AutomergePeer,
    ({ handle }, depth) => {
      const maps = (left) => (left > 0 ? { k: maps(left - 1) } : 1);
      handle.change((doc) => void (doc.map = maps(depth)));
    },
  ],
]);

for (const [Client, nest] of NESTERS) {
  test(`nesting in ${Client.protocol}`, async (t) => {
    t.mock.method(console, "warn", () => {});
    const gateway = await limited(t, "nesting = 8");
    const at = await Client.create(t, gateway.url);
    nest(at, 8);
    at.append("kept");
    await converged([await Client.open(t, gateway.url, at.room)], "kept");

    const past = await Client.create(t, gateway.url);
    nest(past, 9);
    if (Client !== LoroPeer) return assertClosed(past, Client === YjsPeer ? 4413 : 1009, /nesting/);
    // An Ack has no text.
    const isRefusal = ({ status }) => status === UpdateStatusCode.PayloadTooLarge;
    await until(() => past.client.received.some(isRefusal), "the Ack");
    await gateway.logged(/refused an update.*nesting/);
  });
}

test("translation_size", async (t) => {
  t.mock.method(console, "warn", () => {});
  const gateway = await limited(t, "translation_size = 1000", ["--bridge", "*"]);
  const writer = await YjsPeer.open(t, gateway.url, "room");
  const reader = await LoroPeer.open(t, gateway.url, "room");
  writer.append("a".repeat(990));
  await converged([reader], writer.text());
  writer.append("b".repeat(1001));
  await assertClosed(writer, 4413, /translation_size/);
});

test("rooms_per_connection, of which leaving frees one", async (t) => {
  const peer = await LoroPeer.create(t, (await limited(t, "rooms_per_connection = 2")).url);
  const join = (roomId) =>
    within(peer.client.join({ roomId, crdtAdaptor: new LoroAdaptor() }), "an answer");
  const second = await join("second");
  await assert.rejects(join("third"), /limits\.rooms_per_connection/);
  await second.leave();
  await join("third");
});

test("fragmented_updates", async (t) => {
  const gateway = await limited(t, "fragmented_updates = 3");
  const raw = await RawSocket.open(t, `${gateway.url}/loro`, {
    decode: (frame) => decode(new Uint8Array(frame)),
  });
  const send = (type, fields) =>
    raw.send(encode({ crdt: CrdtType.Loro, roomId: "room", type, ...fields }));
  send(MessageType.JoinRequest, { auth: new Uint8Array(), version: new Uint8Array() });
  await raw.next();
  for (const batch of [1, 2, 3, 4]) {
    const header = { batchId: `0x000000000000000${batch}`, fragmentCount: 2, totalSizeBytes: 9 };
    send(MessageType.DocUpdateFragmentHeader, header);
  }
  const { refId, status } = await raw.next(({ type }) => type === MessageType.Ack);
  assert.deepEqual([refId, status], ["0x0000000000000004", UpdateStatusCode.RateLimited]);
  const { message } = await raw.next(({ type }) => type === MessageType.RoomError);
  assert.match(message, /limits\.fragmented_updates/);
});

test("handshake_time ends a peer that has not greeted, and not one that has", async (t) => {
  const gateway = await limited(t, 'handshake_time = "2s"');
  const greeter = await LoroPeer.open(t, gateway.url, "room", { url: gateway.url });
  await assertClosed(await RawSocket.open(t, gateway.url), 1001, /limits\.handshake_time/);
  greeter.append("still here");
  await greeter.settled();
  assert.deepEqual(greeter.closures, []);
});
