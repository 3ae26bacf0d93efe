// What no published client sends on /automerge.

import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";
import { deflateRawSync } from "node:zlib";
import * as Automerge from "@automerge/automerge";
import { decode, encode } from "cbor-x";
import * as encoding from "lib0/encoding";

import {
  AutomergePeer,
  converged,
  RawSocket,
  startGateway,
  until,
  YjsPeer,
} from "./support/index.js";
import { scrape } from "./support/operations.js";

const hex = (text) => Buffer.from(text.replaceAll(" ", ""), "hex");
const varUint = (number) => encoding.encode((encoder) => encoding.writeVarUint(encoder, number));
const sized = (bytes) => Buffer.concat([varUint(bytes.length), bytes]);
const isType = (type) => (message) => message.type === type;

/** A chunk of Automerge's binary format, with the right checksum unless it is compressed. */
function chunk(type, body) {
  const content = Buffer.concat([Buffer.of(type), sized(body)]);
  const checksum = createHash("sha256").update(content).digest().subarray(0, 4);
  return Buffer.concat([hex("856f4a83"), checksum, content]);
}

/** A sync message with nothing but an update. */
const carrying = (update) => Buffer.concat([hex("42 00 00 00 01"), sized(update)]);

async function connect(t, gateway, senderId) {
  const raw = await RawSocket.open(t, `${gateway.url}/automerge`, { decode });
  raw.say = (message) => raw.send(encode({ senderId, ...message }));
  return raw;
}

async function join(t, gateway, senderId) {
  const raw = await connect(t, gateway, senderId);
  raw.say({ type: "join", supportedProtocolVersions: ["1"] });
  await raw.next(isType("peer"));
  return raw;
}

async function follow(t, gateway, senderId, documentId) {
  const raw = await join(t, gateway, senderId);
  raw.say({ type: "request", documentId, data: hex("42 00 00 01 00 00 00 02 02 84") });
  await raw.next(isType("sync"));
  return raw;
}

async function assertFails(raw, code, cause) {
  assert.match((await raw.next(isType("error"))).message, cause);
  assert.equal((await raw.closed()).code, code, `the code for ${cause}`);
}

test("a handshake fails on another version, another message, or silence", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nhandshake_time = "2s"' });
  const silent = await connect(t, gateway, "silent");
  for (const [first, cause] of [
    [{ type: "join", supportedProtocolVersions: ["2"] }, /protocol version/],
    [{ type: "leave" }, /expected join/],
  ]) {
    const raw = await connect(t, gateway, "raw");
    raw.say(first);
    await assertFails(raw, 1002, cause);
  }
  await assertFails(silent, 1002, /handshake_time/);
});

test("leave closes the connection without an error", async (t) => {
  const raw = await join(t, await startGateway(t), "raw");
  raw.say({ type: "leave" });
  assert.equal((await raw.closed()).code, 1000);
  assert.deepEqual(raw.inbox, []);
});

test("a peer id that reconnects replaces its old connection, each time", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AutomergePeer.create(t, gateway.url);
  const first = await follow(t, gateway, "bob", ann.room);
  const second = await follow(t, gateway, "bob", ann.room);
  await assertFails(first, 1000, /newer connection/);
  const bob = await AutomergePeer.open(t, gateway.url, ann.room, { peerId: "bob" });
  await assertFails(second, 1000, /newer connection/);
  ann.append("hello");
  await converged([ann, bob], "hello");
  assert.deepEqual(bob.closures, []);
});

test("ephemeral messages of a peer behind a member pass once, and old ones never", async (t) => {
  const gateway = await startGateway(t);
  const { room: documentId } = await AutomergePeer.create(t, gateway.url);
  const relay = await follow(t, gateway, "relay", documentId);
  const listener = await follow(t, gateway, "listener", documentId);
  const event = { type: "ephemeral", senderId: "far", sessionId: "s", documentId, data: hex("01") };

  for (const count of [2, 2, 1, 2 ** 40]) relay.say({ ...event, count });
  const heard = [await listener.next(), await listener.next()];
  assert.deepEqual(heard, [
    { ...event, targetId: "listener", count: 2 },
    { ...event, targetId: "listener", count: 2 ** 40 },
  ]);
  heard.forEach(listener.say);
  listener.say({ ...event, senderId: "listener", count: 1 });
  assert.equal((await relay.next()).senderId, "listener");
});

test("gossip about a far storage is forwarded only when it is newer", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AutomergePeer.create(t, gateway.url, { enableRemoteHeadsGossiping: true });
  const relay = await follow(t, gateway, "relay", ann.room);
  ann.repo.subscribeToRemotes(["far", "marker"]);
  const heads = ann.handle.heads();
  for (const newHeads of [
    { far: { heads, timestamp: 1.7e12 } },
    { far: { heads: [], timestamp: 1.6e12 } },
    { marker: { heads, timestamp: 1 } },
  ]) {
    relay.say({ type: "remote-heads-changed", documentId: ann.room, newHeads });
  }
  await until(() => ann.handle.getSyncInfo("marker") && ann.handle.getSyncInfo("far"), "gossip");
  const gossip = ann.adapter.received.flatMap(({ newHeads }) => newHeads?.far ?? []);
  assert.deepEqual(gossip, [{ heads, timestamp: 1.7e12 }]);
});

test("bad messages end their own connections, and leave no trace", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AutomergePeer.create(t, gateway.url);
  const bob = await AutomergePeer.open(t, gateway.url, ann.room);
  const heads = ann.handle.heads();
  const sync = (data) => encode({ type: "sync", senderId: "raw", documentId: ann.room, data });
  const update = (type, body) => sync(carrying(chunk(type, body)));
  const change = (columns) => update(1, hex(`00 0102 01 01 00 00 00 ${columns}`));
  const forged = (ops) => {
    const header = { actor: "02", seq: 1, startOp: 1, time: 0, message: null, deps: [] };
    return sync(carrying(Automerge.encodeChange({ ...header, ops })));
  };
  const nested = Array.from({ length: 1000 }, (_, at) => ({
    action: "makeMap",
    obj: at === 0 ? "_root" : `${at}@02`,
    key: "in",
    pred: [],
  }));

  for (const [frame, code, cause] of [
    ["hello", 1002, /binary/],
    [hex("5b ffffffffffffffff"), 1002, /not CBOR/],
    [Buffer.alloc(1_000_000, 0x81), 1009, /nests/],
    [encode({ type: "sync", senderId: "raw", documentId: "x", data: hex("42") }), 1002, /base58/],
    [sync(hex("42 ffffffff0f")), 1002, /ends too soon/],
    [sync(hex("42 00 00 01 00 03 010007 00")), 1002, /Bloom/],
    [sync(hex("42 00 00 01 00 08 0108ffffffff0f00 00")), 1002, /Bloom/],
    [sync(carrying(hex("856f4a83 00000000 01 00"))), 1002, /checksum/],
    [update(2, deflateRawSync(Buffer.alloc(70 << 20))), 1009, /update_size/],
    [change("01 4207 808080808020 01"), 1009, /operations/],
    [change("05 1503 3401 4202 5602 7002 7f016b 01 0101 7f00 7f00"), 1002, /canonical/],
    [forged([{ ...nested[0], obj: "9@02" }]), 1002, /unknown operation/],
    [forged(nested), 1009, /nesting/],
  ]) {
    const raw = await join(t, gateway, "raw");
    raw.send(frame);
    await assertFails(raw, code, cause);
  }

  const late = await AutomergePeer.open(t, gateway.url, ann.room);
  assert.deepEqual(late.handle.heads(), heads);
  ann.append("well");
  await converged([ann, bob, late], "well");
  assert.deepEqual([ann.closures, bob.closures], [[], []]);
});

test("too many heads are refused without a rebuild", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AutomergePeer.create(t, gateway.url);
  const empty = (_, actor) => chunk(1, Buffer.of(0, 2, actor >> 8, actor, 1, 1, 0, 0, 0, 0));
  const raw = await join(t, gateway, "raw");
  const data = carrying(Buffer.concat(Array.from({ length: 10_001 }, empty)));
  raw.say({ type: "sync", documentId: ann.room, data });
  await assertFails(raw, 1009, /heads/);
  ann.append("one");
  await ann.settled();
  assert.equal(ann.handle.heads().length, 1);
  assert.equal((await scrape(gateway)).rebuilds_total, 0);
});

test("live clients carry on when the replica is rebuilt", async (t) => {
  const config = "[limits]\ntranslation_size = 1000";
  const gateway = await startGateway(t, { config, flags: ["--bridge", "*"] });
  const ann = await AutomergePeer.create(t, gateway.url);
  const bob = await AutomergePeer.open(t, gateway.url, ann.room);
  const translated = await YjsPeer.open(t, gateway.url, ann.room);
  ann.append("one ");
  await converged([ann, bob, translated], "one ");

  // That a change is too large to translate shows only after it has been applied.
  const raw = await join(t, gateway, "raw");
  const data = carrying(Automerge.save(Automerge.from({ long: "x".repeat(2000) })));
  raw.say({ type: "sync", documentId: ann.room, data });
  ann.append("two ");
  await assertFails(raw, 1009, /translation_size/);
  await converged([ann, bob], "one two ");
  bob.append("three");
  await converged([ann, bob, translated], "one two three");
  // The replicas of a translated room are rebuilt together. The batch may be tried in halves.
  assert.ok((await scrape(gateway)).rebuilds_total >= 2);
  assert.equal(ann.handle.heads().length, 1);
  assert.deepEqual([ann.closures, bob.closures], [[], []]);
});
