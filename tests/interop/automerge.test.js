// The published automerge-repo client against the gateway.

import assert from "node:assert/strict";
import { test } from "node:test";
import * as Automerge from "@automerge/automerge";
import { generateAutomergeUrl, parseAutomergeUrl } from "@automerge/automerge-repo";

import {
  AutomergePeer,
  automergeRepo,
  converged,
  noise,
  seededRandom,
  startGateway,
  until,
  within,
} from "./support/index.js";

async function pair(t, gateway) {
  const ann = await AutomergePeer.create(t, gateway.url);
  return [ann, await AutomergePeer.open(t, gateway.url, ann.room)];
}

const sameHeads = (peers) =>
  until(() => new Set(peers.map((peer) => String(peer.handle.heads()))).size === 1, "equal heads");

test("concurrent edits with emoji converge, and none is lost or doubled", async (t) => {
  const gateway = await startGateway(t);
  const peers = await pair(t, gateway);
  peers.push(await AutomergePeer.open(t, gateway.url, peers[0].room));
  const [random, typed] = [seededRandom(1), []];
  for (let round = 0; round < 10; round++) {
    for (const [index, peer] of peers.entries()) {
      const letters = [...peer.text()];
      const inserted = ["😀é", "👩‍👩‍👧", "漢🎉"][index] + round;
      peer.splice(letters.slice(0, random(letters.length + 1)).join("").length, 0, inserted);
      typed.push(...inserted);
    }
    await peers[random(3)].settled();
  }
  assert.deepEqual([...(await converged(peers))].sort(), typed.sort());
  assert.deepEqual(
    peers.flatMap((peer) => peer.closures),
    [],
  );
});

test("every kind of value and edit is accepted, and survives compaction", async (t) => {
  const gateway = await startGateway(t, { config: "[store]\ncompact_after = 2" });
  const [ann, bob] = await pair(t, gateway);
  const start = ann.handle.heads();
  ann.handle.change((doc) => {
    Automerge.splice(doc, ["text"], 0, 0, "some 😀 rich text");
    Automerge.mark(doc, ["text"], { start: 2, end: 9, expand: "both" }, "bold", true);
    Automerge.splitBlock(doc, ["text"], 4, { type: new Automerge.ImmutableString("p") });
    doc.count = new Automerge.Counter(1);
    doc.values = [null, true, -1, 0.5, new Date(1e12), new Uint8Array([1]), { "": [[]] }];
  });
  await sameHeads([ann, bob]);
  for (const [index, peer] of [ann, bob].entries()) {
    peer.handle.change(
      (doc) => {
        doc.count.increment(2);
        doc.values[1] = `by ${index}`;
        doc.values.splice(2, 1);
        Automerge.unmark(doc, ["text"], { start: 3, end: 5 + index, expand: "none" }, "bold");
      },
      { message: "both at once", time: Date.now() },
    );
  }
  ann.handle.changeAt(start, (doc) => Automerge.splice(doc, ["text"], 0, 0, "from the past"));
  bob.handle.update((doc) => Automerge.emptyChange(doc, "nothing"));
  bob.append(".");
  await sameHeads([ann, bob]);
  await gateway.logged("room compacted");
  assert.deepEqual([ann.closures, bob.closures], [[], []]);

  await Promise.all([ann.close(), bob.close()]);
  await gateway.restart();
  const late = await AutomergePeer.open(t, gateway.url, ann.room);
  assert.deepEqual(late.handle.heads(), ann.handle.heads());
  assert.equal(late.handle.doc().count.value, 5);
});

test("edits made offline on both sides meet after a reconnect", async (t) => {
  const gateway = await startGateway(t);
  const [ann, bob] = await pair(t, gateway);
  ann.append("middle");
  await converged([ann, bob], "middle");
  await bob.offline();
  // Enough changes that the Bloom filters hide some.
  for (let count = 0; count < 600; count++) {
    ann.splice(0, 0, "a");
    bob.append("b");
  }
  await ann.settled();
  await bob.online();
  await converged([ann, bob], `${"a".repeat(600)}middle${"b".repeat(600)}`);
});

test("a late joiner gets a 5 MB document, and the edits that follow", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AutomergePeer.create(t, gateway.url);
  const pages = Array.from({ length: 50 }, (_, page) => noise(100_000, page + 1));
  ann.append(noise(100_000, 99));
  ann.handle.change((doc) => {
    doc.pages = pages.map((page) => new Automerge.ImmutableString(page));
  });
  await ann.settled();
  const late = await AutomergePeer.open(t, gateway.url, ann.room);
  assert.ok(late.handle.doc().pages.join() === pages.join(), "the pages differ");
  ann.append("!");
  await converged([ann, late], `${noise(100_000, 99)}!`);
  const large = late.adapter.received.filter(({ data }) => data?.length > 10_000);
  assert.equal(large.length, 1);
});

test("an unavailable document is pushed when it appears", async (t) => {
  const gateway = await startGateway(t);
  const { documentId } = parseAutomergeUrl(generateAutomergeUrl());
  const seeker = await automergeRepo(t, gateway.url);
  await assert.rejects(within(seeker.repo.find(documentId), "the answer"), /unavailable/);
  assert.deepEqual(
    seeker.adapter.received.map(({ type }) => type),
    ["doc-unavailable"],
  );

  const creator = await automergeRepo(t, gateway.url);
  creator.repo.import(Automerge.save(Automerge.from({ text: "here" })), { docId: documentId });
  const handle = seeker.repo.handles[documentId];
  await until(() => handle.isReady(), "the push");
  assert.equal(handle.doc().text, "here");
});

test("one connection carries many documents, also at /", async (t) => {
  const gateway = await startGateway(t);
  const [writer, reader] = [
    await automergeRepo(t, gateway.url, { url: `${gateway.url}/` }),
    await automergeRepo(t, gateway.url),
  ];
  const handles = Array.from({ length: 20 }, (_, number) => writer.repo.create({ number }));
  const answered = () => new Set(writer.adapter.received.map(({ documentId }) => documentId));
  await until(() => answered().size === handles.length, "an answer for each document");
  const found = await within(Promise.all(handles.map(({ url }) => reader.repo.find(url))), "all");
  assert.deepEqual(
    found.map((handle) => handle.doc().number),
    [...handles.keys()],
  );
});

test("live clients carry on over a restart, and what was confirmed is kept", async (t) => {
  const gateway = await startGateway(t);
  const [ann, bob] = await pair(t, gateway);
  const gatewayId = ann.repo.peers[0];
  ann.append("before ");
  await converged([ann, bob], "before ");
  await gateway.stop();
  bob.append("during ");
  await gateway.restart();
  await converged([ann, bob], "before during ");
  assert.deepEqual(ann.repo.peers, [gatewayId]);

  ann.append("after");
  await ann.settled();
  await Promise.all([ann.close(), bob.close()]);
  await gateway.kill();
  await gateway.restart();
  const late = await AutomergePeer.open(t, gateway.url, ann.room);
  assert.equal(late.text(), "before during after");
});
