// The published clients of three CRDTs on one document.

import assert from "node:assert/strict";
import { test } from "node:test";
import { setImmediate as nextTurn } from "node:timers/promises";
import * as A from "@automerge/automerge";
import { LoroCounter, LoroList, LoroMap, LoroMovableList, LoroText } from "loro-crdt";
import * as Y from "yjs";

import { content, openBridged, roomStatus, sameContent } from "./support/bridged.js";
import {
  AtomicPeer,
  CLIENTS,
  converged,
  noise,
  seededRandom,
  startGateway,
  until,
} from "./support/index.js";

const ROOM = "docs/é plan";
const CONFIG = '[[bridge]]\nrooms = "docs/*"\nroots = { text = "text" }\n';

async function trio(t, config = CONFIG) {
  const gateway = await startGateway(t, { config });
  const peers = [];
  for (const Client of CLIENTS) peers.push(await openBridged(t, gateway, Client, ROOM));
  const [loro, automerge, yjs] = peers;
  const inLoro = (edit) => (edit(loro.doc), loro.doc.commit());
  const inAutomerge = (edit) => automerge.handle.change(edit);
  const translation = async () => (await roomStatus(gateway, ROOM)).translation;
  return { gateway, peers, loro, automerge, yjs, inLoro, inAutomerge, translation };
}

/** Types characters that each occur once, and deletes a few. Returns a check of the outcome. */
function typist(seed) {
  const random = seededRandom(seed);
  const alive = new Set();
  let typed = 0;
  return {
    type(peer) {
      const characters = [...peer.text()];
      const index = random(characters.length + 1);
      const at = characters.slice(0, index).join("").length;
      if (index < characters.length && random(5) === 0) {
        alive.delete(characters[index]);
        return peer.splice(at, characters[index].length);
      }
      const fresh = String.fromCodePoint((random(3) === 0 ? 0x20000 : 0x4e00) + typed++);
      alive.add(fresh);
      peer.splice(at, 0, fresh);
    },
    isWhole: (text) => [...text].sort().join() === [...alive].sort().join(),
  };
}

async function allWhole(peers, keys) {
  const state = () => peers.map((peer) => peer.text());
  await until(() => state().every(keys.isWhole), "no character lost or doubled", { state });
  return converged(peers);
}

test("all three type at once, online and off, and lose and double nothing", async (t) => {
  const { peers, translation } = await trio(t);
  const keys = typist(1);
  for (const absent of [...peers, undefined]) {
    await absent?.offline();
    for (let round = 0; round < 60; round++) {
      peers.forEach(keys.type);
      await nextTurn();
    }
    await absent?.online();
  }
  await allWhole(peers, keys);
  const { state, repairs } = await translation();
  assert.deepEqual({ state, repairs }, { state: "on", repairs: 0 });
});

test("Atomic's client edits with the other CRDTs", async (t) => {
  const { gateway, automerge, yjs } = await trio(t);
  yjs.splice(0, 0, "😀");
  await yjs.settled();
  const peers = [await AtomicPeer.open(t, gateway.url, ROOM), automerge, yjs];
  await converged(peers, "😀");
  peers.forEach((peer, turn) => peer.append(String(turn)));
  await until(() => peers.every((peer) => [...peer.text()].sort().join("") === "012😀"));
  await converged(peers);
});

test("kill -9 in mid-edit loses and doubles nothing", async (t) => {
  const { gateway, peers, translation } = await trio(t, `${CONFIG}[store]\ncompact_after = 150`);
  const keys = typist(2);
  for (let crash = 0; crash < 6; crash++) {
    await Promise.all(peers.map((peer) => peer.settled()));
    for (let round = 0; round < 25 + 7 * crash; round++) {
      peers.forEach(keys.type);
      await (round % 5 === 0 ? peers[0].settled() : nextTurn());
    }
    const killed = gateway.kill();
    peers.forEach(keys.type);
    await killed;

    await gateway.restart();
  }
  const text = await allWhole(peers, keys);
  await Promise.all(peers.map((peer) => peer.settled()));
  await Promise.all(peers.map((peer) => peer.close()));

  await gateway.kill();
  await gateway.restart();
  for (const Client of CLIENTS)
    assert.equal((await openBridged(t, gateway, Client, ROOM)).text(), text);
  assert.equal((await translation()).repairs, 0);
});

test("a keystroke stays a keystroke, so cursors keep their place", async (t) => {
  const { peers, loro, automerge, yjs } = await trio(t);
  yjs.splice(0, 0, "aaaa😀aaaa");
  await converged(peers, "aaaa😀aaaa");
  const inLoro = loro.doc.getText("text").getCursor(2);
  const inYjs = Y.createRelativePositionFromTypeIndex(yjs.doc.getText("text"), 2);
  const inAutomerge = A.getCursor(automerge.handle.doc(), ["text"], 2);

  for (const [turn, peer] of peers.entries()) {
    peer.splice(1, 0, "a");
    await converged(peers, `${"a".repeat(5 + turn)}😀aaaa`);
    const places = [
      loro.doc.getCursorPos(inLoro).offset,
      Y.createAbsolutePositionFromRelativePosition(inYjs, yjs.doc).index,
      A.getCursorPosition(automerge.handle.doc(), ["text"], inAutomerge),
    ];
    assert.deepEqual(places, [3 + turn, 3 + turn, 3 + turn]);
  }
});

test("nested containers and scalars arrive as each CRDT's own, and can be edited there", async (t) => {
  const { peers, loro, automerge, yjs, inLoro, inAutomerge } = await trio(t);
  const bytes = new Uint8Array([0, 255]);
  const scalars = { bytes, big: 2 ** 53 - 1, half: -0.5, no: false, none: null };
  inAutomerge((doc) =>
    Object.assign(doc, { board: { cards: [{ title: "a", ...scalars }] }, count: 1 }),
  );
  await sameContent(peers, { board: { cards: [{ title: "a", ...scalars }] }, count: 1 });

  const yCards = yjs.doc.getMap("board").get("cards");
  assert(yCards instanceof Y.Array && yCards.get(0).get("title") instanceof Y.Text);
  yCards.get(0).get("title").insert(1, "y");
  yCards.push([new Y.Map([["huge", 2n ** 62n + 1n]])]);
  yjs.doc.getMap("_root").set("count", 2);
  inLoro((doc) => {
    doc.getByPath("board/cards/0/title").insert(0, "l");
    const inner = doc
      .getList("log")
      .pushContainer(new LoroMap())
      .setContainer("in", new LoroList());
    inner.pushContainer(new LoroText()).insert(0, "deep");
  });
  await sameContent(peers, {
    board: { cards: [{ title: "lay", ...scalars }, { huge: 2n ** 62n }] },
    count: 2,
    log: [{ in: ["deep"] }],
  });
  assert.equal(automerge.handle.doc().board.cards[1].huge, 2n ** 62n + 1n);
  assert.equal(loro.doc.getMap("_root").get("count"), 2);
});

test("a value that is plain on one side stays plain when another edits inside it", async (t) => {
  const { peers, loro, yjs, inAutomerge } = await trio(t);
  yjs.doc.getMap("meta").set("json", { tags: ["a"], name: "x" });
  yjs.doc.getMap("meta").set("title", "old");
  await sameContent(peers, { meta: { json: { tags: ["a"], name: "x" }, title: "old" } });

  inAutomerge((doc) => {
    doc.meta.json.tags.push("b");
    A.splice(doc, ["meta", "json", "name"], 1, 0, "😀");
    doc.meta.title = "new";
  });
  const json = { tags: ["a", "b"], name: "x😀" };
  await sameContent(peers, { meta: { json, title: "new" } });
  for (const meta of [yjs.doc.getMap("meta"), loro.doc.getMap("meta")]) {
    assert.deepEqual([meta.get("json"), meta.get("title")], [json, "new"]);
  }
});

test("marks cross in every direction", async (t) => {
  const { peers, loro, automerge, yjs, inLoro, inAutomerge } = await trio(t);
  loro.splice(0, 0, "😀 one two three");
  await converged(peers, "😀 one two three");
  const deltas = () => [
    loro.doc.getText("text").toDelta(),
    yjs.doc.getText("text").toDelta(),
    A.spans(automerge.handle.doc(), ["text"]).map(({ value, marks }) => ({
      insert: value,
      attributes: marks,
    })),
  ];
  const show = (delta) =>
    delta
      .map(({ insert, attributes }) => `${insert}|${Object.entries(attributes ?? {}).sort()}`)
      .join(" ");
  const allShow = (expected) =>
    until(() => deltas().every((it) => show(it) === expected), expected, {
      state: () => deltas().map(show),
    });

  inLoro((doc) => doc.getText("text").mark({ start: 3, end: 6 }, "bold", true));
  yjs.doc.getText("text").format(7, 3, { link: "https://a.example" });
  inAutomerge((doc) => A.mark(doc, ["text"], { start: 11, end: 16, expand: "none" }, "size", 2));
  await allShow("😀 | one|bold,true  | two|link,https://a.example  | three|size,2");

  loro.splice(6, 0, "!");
  await allShow("😀 | one!|bold,true  | two|link,https://a.example  | three|size,2");
  yjs.doc.getText("text").format(3, 4, { bold: null });
  inAutomerge((doc) => A.unmark(doc, ["text"], { start: 8, end: 11, expand: "none" }, "link"));
  inLoro((doc) => {
    doc.configTextStyle({ size: { expand: "none" } });
    doc.getText("text").unmark({ start: 12, end: 17 }, "size");
  });
  await allShow("😀 one! two three|");
});

test("counters and list moves arrive with the right value", async (t) => {
  const { peers, inLoro, inAutomerge, automerge } = await trio(t);
  inAutomerge((doc) => (doc.votes = new A.Counter(1)));
  inLoro((doc) => {
    doc.getCounter("total").increment(2.5);
    doc.getMap("m").setContainer("likes", new LoroCounter()).increment(3);
    const order = doc.getMap("m").setContainer("order", new LoroMovableList());
    ["a", "b", "c"].forEach((item) => order.push(item));
  });
  await sameContent(peers, { votes: 1, total: 2.5, m: { likes: 3, order: ["a", "b", "c"] } });

  inAutomerge((doc) => doc.votes.increment(4));
  inLoro((doc) => {
    doc.getCounter("total").decrement(1);
    doc.getByPath("m/likes").increment(1);
    doc.getByPath("m/order").move(0, 2);
  });
  await sameContent(peers, { votes: 5, total: 1.5, m: { likes: 4, order: ["b", "c", "a"] } });
  assert(automerge.handle.doc().votes instanceof A.Counter);
});

test("a container that is replaced or deleted while others edit it", async (t) => {
  const { gateway, peers, loro, yjs, inLoro, inAutomerge } = await trio(t);
  const rival = await openBridged(t, gateway, CLIENTS[1], ROOM);
  const all = [...peers, rival];
  inAutomerge((doc) => (doc.m = { replaced: "old", deleted: ["x"], kept: "k" }));
  await sameContent(all, { m: { replaced: "old", deleted: ["x"], kept: "k" } });

  await Promise.all([loro, yjs, rival].map((peer) => peer.offline()));
  inAutomerge((doc) => Object.assign(doc.m, { replaced: { now: "a map" }, both: "first" }));
  rival.handle.change((doc) => (doc.m.both = "second"));
  yjs.doc.getMap("m").delete("deleted");
  yjs.doc.getMap("m").get("replaced").insert(0, "late ");
  inLoro(
    (doc) => (doc.getByPath("m/deleted").push("late"), doc.getByPath("m/kept").insert(1, "ept")),
  );
  await peers[1].settled();
  for (const peer of [yjs, rival, loro]) await peer.online();

  await until(() => all.every((peer) => content(peer).m.kept === "kept"));
  const { both, ...rest } = (await sameContent(all)).m;
  assert.deepEqual(rest, { replaced: { now: "a map" }, kept: "kept" });
  assert.equal(both, Object.values(A.getConflicts(rival.handle.doc().m, "both")).at(-1));
});

test("what has no counterpart syncs among its own kind, harms nothing and is reported", async (t) => {
  const { gateway, peers, automerge, yjs, inLoro, inAutomerge, translation } = await trio(t);
  const [loro2, automerge2, yjs2] = await Promise.all(
    CLIENTS.map((it) => openBridged(t, gateway, it, ROOM)),
  );
  yjs.doc.getXmlFragment("page").insert(0, [new Y.XmlElement("p")]);
  yjs.doc.getMap("m").set("sub", new Y.Doc({ guid: "inner" }));
  yjs.doc.getMap("m").set("beside", 1);
  inLoro((doc) => doc.getTree("outline").createNode().data.set("k", "v"));
  inAutomerge((doc) => {
    A.splice(doc, ["text"], 0, 0, "ab");
    A.splitBlock(doc, ["text"], 1, { type: "paragraph" });
  });
  await converged(peers, "a\ufffcb");
  yjs.splice(2, 0, "y");
  await converged([...peers, automerge2], "a\ufffcyb");

  await until(() => loro2.doc.getTree("outline").toJSON()[0]?.meta.k === "v");
  await until(() => yjs2.doc.getXmlFragment("page").toString() === "<p></p>");
  await sameContent([automerge], { text: "a\ufffcyb", m: { beside: 1 } });
  assert.equal(yjs2.doc.getMap("m").get("sub").guid, "inner");
  assert.equal(A.spans(automerge2.handle.doc(), ["text"])[1].type, "block");
  const places = (await translation()).untranslated.map(
    ({ document, path }) => `${document} ${path}`,
  );
  assert.deepEqual(places, ["loro /outline", "yjs /m/sub", "yjs /page", "automerge /text"]);
  await gateway.logged(/not translated room="docs\/é plan"/, places.length);
});

test("one root name with different kinds: the first is shared and the other stays its own", async (t) => {
  const { gateway, peers, loro, automerge, yjs, inLoro, translation } = await trio(t);
  const loro2 = await openBridged(t, gateway, CLIENTS[0], ROOM);
  await loro.offline();
  inLoro((doc) => doc.getMap("x").set("k", 1));
  yjs.doc.getText("x").insert(0, "words");
  await sameContent([automerge], { x: "words" });
  await loro.online();

  yjs.splice(0, 0, "beside");
  await converged(peers, "beside");
  await until(() => loro2.doc.getMap("x").get("k") === 1);
  assert.deepEqual(content(automerge), { text: "beside", x: "words" });
  assert.equal(yjs.doc.getText("x").toString(), "words");
  assert.deepEqual(
    (await translation()).untranslated.map(({ path }) => path),
    ["/x"],
  );
});

test("an edit inside a surrogate pair is repaired and counted", async (t) => {
  const { peers, yjs, translation } = await trio(t);
  yjs.splice(0, 0, "a😀b😀");
  await converged(peers, "a😀b😀");
  yjs.splice(2, 0, "x");
  await converged(peers, "a\ufffdx\ufffdb😀");
  assert.equal((await translation()).repairs, 1);
});

test("an edit inside a multi-character Automerge element is repaired and counted", async (t) => {
  const { peers, loro, automerge, translation } = await trio(t);
  // Only the low-level API puts several characters into one element.
  const fork = A.clone(automerge.handle.doc());
  const backend = A.getBackend(fork);
  backend.insert(backend.get("_root", "text"), 0, "abc");
  backend.commit();
  automerge.handle.update((doc) => A.applyChanges(doc, [backend.getLastLocalChange()])[0]);
  await converged([loro, peers[2]], "abc");

  loro.splice(1, 1, "X");
  await converged(peers, "aXc");
  assert((await translation()).repairs >= 1);
});

test("a late joiner of another kind gets a large document", async (t) => {
  const gateway = await startGateway(t, { flags: ["--bridge", "*"] });
  const [Loro, Automerge, Yjs] = CLIENTS;
  const writer = await openBridged(t, gateway, Yjs, ROOM);
  writer.splice(0, 0, noise(300_000, 1));
  await writer.settled();
  for (const Client of [Loro, Automerge]) {
    await converged([await openBridged(t, gateway, Client, ROOM)], writer.text());
  }
});
