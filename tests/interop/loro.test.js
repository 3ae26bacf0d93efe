// %LOR rooms, with the published client.

import assert from "node:assert/strict";
import { test } from "node:test";
import { LoroAdaptor } from "loro-adaptors/loro";
import { LoroDoc, LoroList, LoroMap, LoroText } from "loro-crdt";
import { encode, MAX_MESSAGE_SIZE, MessageType } from "loro-protocol";

import {
  converged,
  loroClient,
  LoroPeer,
  noise,
  seededRandom,
  startGateway,
  until,
  within,
} from "./support/index.js";

test("concurrent edits with emoji converge, and none is lost", async (t) => {
  const gateway = await startGateway(t);
  const peers = await Promise.all([0, 1, 2].map(() => LoroPeer.open(t, gateway.url, "ünï/😀")));
  const random = seededRandom(1);
  const typed = [];
  for (let round = 0; round < 30; round++) {
    for (const peer of peers) {
      const characters = [...peer.text()];
      const index = characters.slice(0, random(characters.length + 1)).join("").length;
      typed.push(String.fromCodePoint(0x1f400 + typed.length));
      peer.splice(index, 0, typed.at(-1));
    }
    await peers[random(3)].settled();
  }
  assert.deepEqual([...(await converged(peers))].sort(), typed);
});

test("edits made offline on both sides meet after a reconnect", async (t) => {
  const gateway = await startGateway(t);
  const a = await LoroPeer.create(t, gateway.url);
  const b = await LoroPeer.open(t, gateway.url, a.room);
  a.append("middle");
  await converged([a, b], "middle");

  await a.offline();
  a.splice(0, 0, "👈 ");
  b.append(" 👉");
  await b.settled();
  await a.online();
  await converged([a, b], "👈 middle 👉");
});

test("a 5 MB document reaches a member, a late joiner, and one after a restart", async (t) => {
  const gateway = await startGateway(t);
  const author = await LoroPeer.create(t, gateway.url);
  const member = await LoroPeer.open(t, gateway.url, author.room);
  const text = noise(5_000_000, 1);
  author.append(text);
  await author.settled();
  await converged([member], text);

  const late = await LoroPeer.open(t, gateway.url, author.room);
  assert.ok(late.text() === text);
  const { received } = late.client;
  const headers = received.filter(({ type }) => type === MessageType.DocUpdateFragmentHeader);
  assert.ok(headers.length >= 9, "the backfill comes in pieces, each with its own 10 s");
  assert.ok(received.every((message) => encode(message).length <= MAX_MESSAGE_SIZE));

  await gateway.restart();
  assert.ok((await LoroPeer.open(t, gateway.url, author.room)).text() === text);
});

test("every kind of container survives compaction and a restart", async (t) => {
  const gateway = await startGateway(t, { config: "[store]\ncompact_after = 4" });
  const author = await LoroPeer.create(t, gateway.url);
  const { doc } = author;
  doc.setRecordTimestamp(true);
  const tree = doc.getTree("tree");
  const movable = doc.getMovableList("movable");
  const steps = [
    () => doc.getText("text").insert(0, "a😀bcdef"),
    () => doc.getText("text").mark({ start: 0, end: 3 }, "bold", true),
    () => doc.getText("text").delete(4, 2),
    () => doc.getMap("map").set("json", { list: [1, 2.5, null, true], bytes: Uint8Array.of(1) }),
    () => doc.getMap("map").setContainer("list", new LoroList()).pushContainer(new LoroText()),
    () => doc.getMap("map").ensureMergeableMap("merged").set("k", 1),
    () => [1, 2, 3].forEach((item) => movable.push(item)),
    () => movable.move(0, 2),
    () => movable.setContainer(1, new LoroMap()).set("k", 2),
    () => tree.createNode().createNode().data.set("name", "leaf"),
    () => tree.roots()[0].move(tree.createNode()),
    () => tree.delete(tree.createNode().id),
    () => doc.getCounter("counter").increment(3),
  ];
  for (const step of steps) {
    step();
    doc.commit({ message: "a step" });
    await author.settled();
  }
  await gateway.logged("room compacted");
  await author.close();

  await gateway.restart();
  const late = await LoroPeer.open(t, gateway.url, author.room);
  assert.deepEqual(late.doc.toJSON(), doc.toJSON());
  assert.deepEqual(late.doc.getText("text").toDelta(), doc.getText("text").toDelta());
});

test("many rooms on one socket stay apart, and one can be left", async (t) => {
  const gateway = await startGateway(t);
  const enter = (client) =>
    Array.from({ length: 100 }, async (_, number) => {
      const doc = new LoroDoc();
      const crdtAdaptor = new LoroAdaptor(doc);
      const room = await client.join({ roomId: `room ${number}`, crdtAdaptor });
      return { doc, room, text: doc.getText("text") };
    });
  const [writer, reader] = [loroClient(t, gateway.url), loroClient(t, gateway.url)];
  const writing = await within(Promise.all(enter(writer)), "the writer's joins");
  const [left, ...reading] = await within(Promise.all(enter(reader)), "the reader's joins");
  await left.room.leave();
  await reader.ping();

  for (const [number, { doc, text }] of writing.entries()) {
    text.insert(0, `for ${number}`);
    doc.commit();
  }
  await until(() => reading.every(({ text }, index) => text.toString() === `for ${index + 1}`));
  assert.equal(left.text.toString(), "");
  assert.deepEqual(reader.sockets.closures, []);
});

test("a join past the connection's limit on rooms fails with the cause", async (t) => {
  const gateway = await startGateway(t, { config: "[limits]\nrooms_per_connection = 1" });
  const peer = await LoroPeer.create(t, gateway.url);
  const joining = peer.client.join({ roomId: "second", crdtAdaptor: new LoroAdaptor() });
  await assert.rejects(within(joining, "the refusal"), /rooms_per_connection/);
  peer.append("still a member");
  await peer.settled();
});

test("the root path serves a client that opens with a join or with a ping", async (t) => {
  const gateway = await startGateway(t);
  const a = await LoroPeer.open(t, gateway.url, "room", { url: gateway.url });
  a.append("by the root");
  await a.settled();

  const client = loroClient(t, gateway.url, { url: gateway.url });
  await client.ping();
  const b = new LoroPeer(client, "room", new LoroDoc());
  await within(client.join({ roomId: "room", crdtAdaptor: b.adaptor }), "the join");
  await converged([b, await LoroPeer.open(t, gateway.url, "room")], "by the root");
});
