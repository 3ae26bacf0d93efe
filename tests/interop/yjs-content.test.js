// Whatever Yjs can hold comes out of the gateway as it went in.

import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import * as Y from "yjs";

import { seededRandom, startGateway, until, YjsPeer } from "./support/index.js";

/** A value with its types spelled out. */
function plain(value) {
  if (value instanceof Y.Doc) return { guid: value.guid, meta: value.meta, auto: value.autoLoad };
  if (value instanceof Y.Text)
    return value.toDelta().map((op) => [plain(op.insert), op.attributes]);
  if (value instanceof Y.Array) return value.map(plain);
  if (value instanceof Y.Map) {
    const entries = [...value.keys()].sort().map((key) => [key, plain(value.get(key))]);
    return { hook: value.hookName, entries };
  }
  if (value instanceof Y.XmlFragment) {
    const attributes = Object.entries(value.getAttributes?.() ?? {}).sort();
    return [value.nodeName, attributes, value.toArray().map(plain)];
  }
  return value;
}

const roots = (doc) => [
  doc.getMap("m"),
  doc.getArray("a"),
  doc.getText("t"),
  doc.getXmlFragment("x"),
];

/** Unlike deep equality, this text shows the order of an object's keys. */
function describe({ doc }) {
  return inspect(roots(doc).map(plain), {
    depth: null,
    maxArrayLength: null,
    maxStringLength: null,
  });
}

/** Checks the members, a late joiner, and one who joins after a restart. */
async function assertAllAgree(t, gateway, members) {
  for (const member of [...members, ...members]) await member.settled();
  const [expected, { room }] = [describe(members[0]), members[0]];
  const everyone = [...members, await YjsPeer.open(t, gateway.url, room)];
  for (const peer of everyone) {
    assert.equal(describe(peer), expected);
    await peer.close();
  }
  await gateway.restart();
  assert.equal(describe(await YjsPeer.open(t, gateway.url, room)), expected);
}

for (const [stored, config] of [
  ["log", ""],
  ["snapshot", "[store]\ncompact_after = 1"],
]) {
  test(`every kind of content survives the ${stored}`, async (t) => {
    const gateway = await startGateway(t, { config });
    const author = await YjsPeer.create(t, gateway.url);
    const member = await YjsPeer.open(t, gateway.url, author.room);
    const [map, array, text, xml] = roots(author.doc);

    map.set("small", 1n);
    map.set("large", -(2n ** 63n));
    map.set("bytes", Uint8Array.of(0, 255));
    map.set("subdocument", new Y.Doc({ guid: "child", meta: { z: 1, a: 2 }, autoLoad: true }));
    array.push([-0, NaN, Infinity, 0.1, 2 ** 53, -(2 ** 31), null, "", true]);
    array.push([{ z: 1, y: [2n, undefined], x: { bytes: Uint8Array.of(1) }, w: null }]);
    text.insert(0, "bold 😀 link", { bold: true });
    text.format(8, 4, { bold: null, link: { z: "https://example.com", a: 1e21 } });
    text.insertEmbed(4, { z: "\ud83d", a: [1, { b: 0.1 }] }, { width: 100 });
    text.insertEmbed(0, new Y.Map([["nested", 1]]));
    const [element, hook] = [new Y.XmlElement("p"), new Y.XmlHook("widget")];
    xml.push([element, hook]);
    element.setAttribute("level", 2);
    element.push([new Y.XmlText("inside")]);
    hook.set("key", "value");

    // The JSON values 1 and {"z":1,"a":2} in root "a", in the encoding of early Yjs.
    const legacy = "0101070002010161020131" + "0d7b227a223a312c2261223a327d00";
    Y.applyUpdate(author.doc, new Uint8Array(Buffer.from(legacy, "hex")));
    assert.equal(array.length, 12);

    if (stored === "snapshot") await gateway.logged("room compacted");
    await assertAllAgree(t, gateway, [author, member]);
  });
}

test("undo brings back what the gateway has already dropped", async (t) => {
  const gateway = await startGateway(t);
  const author = await YjsPeer.create(t, gateway.url);
  const map = author.doc.getMap("m");
  map.set("note", new Y.Map([["body", new Y.Text("kept 😀")]]));
  const undo = new Y.UndoManager(map);
  map.delete("note");
  await author.settled();

  const member = await YjsPeer.open(t, gateway.url, author.room);
  assert.equal(member.doc.getMap("m").size, 0);
  undo.undo();
  await until(() => member.doc.getMap("m").size > 0, "the undo");
  assert.deepEqual(member.doc.getMap("m").toJSON(), { note: { body: "kept 😀" } });
  await assertAllAgree(t, gateway, [author, member]);
});

/** Makes one random edit in `type`, or in a type inside it. */
function edit(type, random) {
  const value = () => [new Y.Map(), new Y.Array(), new Y.Text("new"), { n: 1 }, "s"][random(5)];
  const at = type instanceof Y.Map ? "jk"[random(2)] : random(type.length + 1);
  const inner = type.get?.(at);
  if (inner instanceof Y.AbstractType && random(4) > 0) edit(inner, random);
  else if (type instanceof Y.Map && random(4) === 0) type.delete(at);
  else if (type instanceof Y.Map) type.set(at, value());
  else if (random(3) === 0) type.delete(at, Math.min(1 + random(3), type.length - at));
  else if (type instanceof Y.Text) type.insert(at, "abc");
  else if (type instanceof Y.Array) type.insert(at, [value(), random(9)]);
  else type.insert(at, [random(2) ? new Y.XmlElement("p") : new Y.XmlText("x")]);
}

test("random edits, undo and time offline are never refused, and converge", async (t) => {
  const gateway = await startGateway(t, { config: "[store]\ncompact_after = 100" });
  const random = seededRandom(1);
  const authors = [];
  for (const clientID of [1, 2, 3]) {
    const doc = Object.assign(new Y.Doc({ gc: clientID > 1 }), { clientID });
    const peer = await YjsPeer.open(t, gateway.url, "room", { doc });
    authors.push({ peer, undo: new Y.UndoManager(roots(doc), { captureTimeout: 0 }) });
  }
  for (let step = 0; step < 1500; step++) {
    const { peer, undo } = authors[random(3)];
    const roll = random(100);
    if (roll < 3) await (peer.provider.shouldConnect ? peer.offline() : peer.online());
    else if (roll < 15 && peer.provider.shouldConnect) await peer.settled();
    else if (roll < 30) undo.undo();
    else if (roll < 40) undo.redo();
    else edit(roots(peer.doc)[random(4)], random);
  }
  const peers = authors.map(({ peer }) => peer);
  for (const peer of peers) await peer.online();
  const denials = peers.flatMap((peer) => peer.received.filter(([type]) => type === 2));
  assert.deepEqual(denials.map(String), []);
  await assertAllAgree(t, gateway, peers);
});
