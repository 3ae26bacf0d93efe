// Frames that no stock client sends, made and read with the published codec.

import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeImportBlobMeta, LoroDoc, LoroMap, VersionVector } from "loro-crdt";
import {
  CrdtType,
  decode,
  encode,
  JoinErrorCode,
  MAX_MESSAGE_SIZE,
  MessageType,
  RoomErrorCode,
  UpdateStatusCode,
} from "loro-protocol";

import { converged, LoroPeer, noise, RawSocket, startGateway, until } from "./support/index.js";

const NOTHING = new Uint8Array();
const { Ack, DocUpdate, DocUpdateFragment, DocUpdateFragmentHeader } = MessageType;

/** A socket that talks about one room. */
class Wire {
  #batches = 0;

  static async open(t, gateway, crdt = CrdtType.Loro) {
    const options = { decode: (frame) => decode(new Uint8Array(frame)) };
    return new Wire(await RawSocket.open(t, `${gateway.url}/loro`, options), crdt);
  }

  static async member(t, gateway, crdt) {
    const wire = await Wire.open(t, gateway, crdt);
    assert.equal((await wire.join()).permission, "write");
    return wire;
  }

  constructor(raw, crdt) {
    this.raw = raw;
    this.crdt = crdt;
  }

  send(type, fields) {
    this.raw.send(encode({ crdt: this.crdt, roomId: "room", type, ...fields }));
  }

  next(...types) {
    return this.raw.next(({ type }) => types.includes(type), `a message of type ${types}`);
  }

  join(version = NOTHING, roomId = "room") {
    this.send(MessageType.JoinRequest, { roomId, auth: NOTHING, version });
    return this.next(MessageType.JoinResponseOk, MessageType.JoinError);
  }

  newBatch() {
    return `0x${String(++this.#batches).padStart(16, "0")}`;
  }

  async status(batchId) {
    return (await this.raw.next(({ refId }) => refId === batchId, `the Ack of ${batchId}`)).status;
  }

  /** Sends a batch, and returns the status of its Ack. */
  submit(...updates) {
    const batchId = this.newBatch();
    this.send(DocUpdate, { updates, batchId });
    return this.status(batchId);
  }

  /** Everything else that the gateway had sent by the time it answered a ping. */
  async rest() {
    this.raw.send("ping");
    await this.raw.next((message) => message === "pong");
    return this.raw.inbox.splice(0);
  }
}

/** The update that `change` makes. */
function edit(doc, change) {
  const from = doc.oplogVersion();
  change(doc);
  doc.commit();
  return doc.export({ mode: "update", from });
}

const append = (doc, text) => edit(doc, () => doc.getText("text").push(text));

test("a joiner gets the version, and then only what it lacks", async (t) => {
  const gateway = await startGateway(t);
  const author = await Wire.open(t, gateway);
  assert.deepEqual([...(await author.join()).version], [0]);
  const doc = new LoroDoc();
  await author.submit(append(doc, noise(100_000, 1)));
  const behind = doc.oplogVersion();
  await author.submit(append(doc, "news"));
  assert.deepEqual(await author.rest(), [], "nothing is echoed");

  const joiner = await Wire.open(t, gateway);
  const { version } = await joiner.join(behind.encode());
  assert.equal(VersionVector.decode(version).compare(doc.oplogVersion()), 0);
  const { updates } = await joiner.next(DocUpdate);
  const meta = decodeImportBlobMeta(updates[0], true);
  assert.equal(meta.partialStartVersionVector.compare(behind), 0);
  assert.ok(updates.length === 1 && updates[0].length < 200);

  await joiner.join(version);
  assert.deepEqual(await joiner.rest(), []);
});

test("a join that fails says why, and the socket serves the next", async (t) => {
  const gateway = await startGateway(t);
  const wire = await Wire.open(t, gateway);
  const unreadable = await wire.join(Uint8Array.of(0xff));
  assert.equal(unreadable.code, JoinErrorCode.VersionUnknown);
  assert.deepEqual([...unreadable.receiverVersion], [0]);
  assert.equal((await wire.join(NOTHING, "")).code, JoinErrorCode.Unknown);
  assert.equal((await wire.join(NOTHING, "r".repeat(128))).permission, "write");

  const long = await RawSocket.open(t, `${gateway.url}/loro`);
  long.send(Buffer.from(`%LOR\x81\x01${"r".repeat(129)}\0\0\0`, "latin1"));
  assert.match((await long.next()).toString(), /129 bytes; the limit is 128.too_large$/s);
});

test("every batch has an Ack with the right status", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nupdate_size = "1MiB"' });
  const wire = await Wire.open(t, gateway);
  const update = append(new LoroDoc(), "a");
  assert.equal(await wire.submit(update), UpdateStatusCode.PermissionDenied);
  await wire.join();
  assert.equal(await wire.submit(), UpdateStatusCode.Ok);
  assert.equal(await wire.submit(update, NOTHING), UpdateStatusCode.InvalidUpdate);
  assert.deepEqual([...(await wire.join()).version], [0], "a batch is all or nothing");

  const header = (fragmentCount, totalSizeBytes) => {
    const batchId = wire.newBatch();
    wire.send(DocUpdateFragmentHeader, { batchId, fragmentCount, totalSizeBytes });
    return batchId;
  };
  assert.equal(await wire.status(header(0, 0)), UpdateStatusCode.InvalidUpdate);
  assert.equal(await wire.status(header(9000, 2 ** 31 - 1)), UpdateStatusCode.PayloadTooLarge);
  const envelope = Buffer.from("%LOR\x04room\x03\x01\x80\x80\x10", "latin1");
  wire.raw.send(Buffer.concat([envelope, Buffer.alloc(MAX_MESSAGE_SIZE + 8)]));
  assert.equal(await wire.status("0x0000000000000000"), UpdateStatusCode.PayloadTooLarge);

  const parting = wire.submit(update);
  wire.send(MessageType.Leave);
  assert.equal(await parting, UpdateStatusCode.Ok);
  assert.equal(await wire.submit(update), UpdateStatusCode.PermissionDenied);

  await wire.join();
  header(5, 1 << 20);
  assert.equal(await wire.status(header(1, 1)), UpdateStatusCode.RateLimited);
  assert.equal((await wire.next(MessageType.RoomError)).code, RoomErrorCode.RejoinSuggested);
});

test("a fragment that is lost times out, and the stock client makes up for it", async (t) => {
  const gateway = await startGateway(t);
  const author = await LoroPeer.open(t, gateway.url, "room");
  const reader = await LoroPeer.open(t, gateway.url, "room");
  const { socket } = author;
  const send = socket.send;
  socket.send = (frame) => {
    if (decode(frame).index === 1) socket.send = send;
    else send(frame);
  };
  const text = noise(600_000, 4);
  author.append(text);
  author.append("and what builds on it");

  await converged([author, reader], `${text}and what builds on it`);
  const troubles = author.client.received.flatMap(({ type, status, code }) =>
    status || code ? [[type, status ?? code]] : [],
  );
  assert.deepEqual(troubles, [
    [Ack, UpdateStatusCode.FragmentTimeout],
    [MessageType.RoomError, RoomErrorCode.RejoinSuggested],
  ]);
});

test("fragments of two batches may interleave, in any order", async (t) => {
  const gateway = await startGateway(t);
  const wire = await Wire.member(t, gateway);
  const doc = new LoroDoc();
  const batches = ["first ", "second"].map((text) => [wire.newBatch(), append(doc, text)]);
  for (const [batchId, { length }] of batches) {
    wire.send(DocUpdateFragmentHeader, { batchId, fragmentCount: 2, totalSizeBytes: length });
  }
  for (const index of [1, 0]) {
    for (const [batchId, update] of batches.toReversed()) {
      const fragment = index === 0 ? update.subarray(0, 30) : update.subarray(30);
      wire.send(DocUpdateFragment, { batchId, index, fragment });
    }
  }
  for (const [batchId] of batches) assert.equal(await wire.status(batchId), UpdateStatusCode.Ok);
  assert.equal((await LoroPeer.open(t, gateway.url, "room")).text(), "first second");
});

test("an update that waits survives a crash and reaches a member that joins meanwhile", async (t) => {
  const gateway = await startGateway(t);
  const doc = new LoroDoc();
  const [first, second] = [append(doc, "a"), append(doc, "b")];
  assert.equal(await (await Wire.member(t, gateway)).submit(second), UpdateStatusCode.Ok);
  await gateway.kill();
  await gateway.restart();

  const early = await LoroPeer.open(t, gateway.url, "room");
  await (await Wire.member(t, gateway)).submit(first);
  await converged([early], "ab");
});

test("a snapshot or a shallow snapshot starts a room", async (t) => {
  for (const mode of ["snapshot", "shallow-snapshot"]) {
    const gateway = await startGateway(t);
    const doc = new LoroDoc();
    edit(doc, () => doc.getMap("map").setContainer("child", new LoroMap()).set("k", [1]));
    append(doc, "old 😀");
    const upload = doc.export({ mode, frontiers: doc.frontiers() });
    const member = await LoroPeer.open(t, gateway.url, "room");
    assert.equal(await (await Wire.member(t, gateway)).submit(upload), UpdateStatusCode.Ok);
    await converged([member], "old 😀");
    member.append(" new");
    await member.settled();
    await member.close();

    await gateway.restart();
    const late = await LoroPeer.open(t, gateway.url, "room");
    assert.deepEqual(late.doc.toJSON(), { text: "old 😀 new", map: { child: { k: [1] } } });
  }
});

test("hostile updates are refused, and the other members never notice", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nupdate_size = "1MiB"' });
  const [a, b] = await Promise.all([0, 1].map(() => LoroPeer.open(t, gateway.url, "room")));
  const wire = await Wire.member(t, gateway);

  const deepValue = edit(new LoroDoc(), (doc) => {
    doc.getMap("map").set("k", JSON.parse("[".repeat(200) + "]".repeat(200)));
  });
  const deepMaps = edit(new LoroDoc(), (doc) => {
    let map = doc.getMap("map");
    for (let depth = 0; depth < 200; depth++) map = map.setContainer("k", new LoroMap());
  });
  const zeros = new LoroDoc();
  zeros.getMap("map").set("k", new Uint8Array(8 << 20));
  for (const update of [deepValue, deepMaps, zeros.export({ mode: "snapshot" })]) {
    assert.equal(await wire.submit(update), UpdateStatusCode.PayloadTooLarge);
  }

  // Two documents under one peer id: the second's edit lies past the end of the first's text.
  const [short, long] = [new LoroDoc(), new LoroDoc()];
  [short, long].forEach((doc) => doc.setPeerId(7));
  await wire.submit(
    edit(short, () => ["x", "y"].forEach((key) => short.getMap("map").set(key, 1))),
  );
  append(long, "ab");
  const pastTheEnd = append(long, "c");
  const flipped = append(new LoroDoc(), "a").map((byte, index) => byte ^ Number(index === 40));
  for (const update of [pastTheEnd, flipped, flipped.subarray(0, 30), Buffer.from("noise")]) {
    assert.equal(await wire.submit(update), UpdateStatusCode.InvalidUpdate);
  }

  a.append("all is well");
  await converged([a, b, await LoroPeer.open(t, gateway.url, "room")], "all is well");
  assert.equal(b.client.received.filter(({ type }) => type === DocUpdate).length, 2);
});

test("a malformed frame closes its socket with a code after which clients return", async (t) => {
  const gateway = await startGateway(t);
  const peer = await LoroPeer.open(t, gateway.url, "room");
  peer.socket.send("not a ping");
  await until(() => peer.closures.length > 0);
  assert.equal(peer.closures[0].code, 1002);
  assert.match(peer.closures[0].reason, /does not start with a magic/);
  peer.append("back again");
  await converged([await LoroPeer.open(t, gateway.url, "room")], "back again");
});

test("the normative encrypted record is stored unchanged, and a faulty one refused", async (t) => {
  const gateway = await startGateway(t);
  const hex =
    "012d0004010203040103026b310c86bcad09d5e7e3d70503a57e146930a8fbe96cc5f30b67f4bc7f53262e01b62852";
  const wire = await Wire.member(t, gateway, CrdtType.Elo);
  assert.equal(await wire.submit(Buffer.from(hex, "hex")), UpdateStatusCode.Ok);
  const backwards = Buffer.from(hex.replace("0103026b", "0301026b"), "hex");
  assert.equal(await wire.submit(backwards), UpdateStatusCode.InvalidUpdate);

  await gateway.restart();
  const { updates } = await (await Wire.member(t, gateway, CrdtType.Elo)).next(DocUpdate);
  assert.equal(Buffer.concat(updates).toString("hex"), hex);
});
