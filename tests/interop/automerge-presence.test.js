// Ephemeral messages, Presence and remote heads with the published automerge-repo client.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Presence } from "@automerge/automerge-repo";

import { AutomergePeer, converged, defer, startGateway, until } from "./support/index.js";

/** Storage that keeps nothing but gives its repo a storage id. */
function storageNamed(id) {
  const nothing = async () => {};
  return {
    load: async ([key]) => (key === "storage-adapter-id" ? Buffer.from(id) : undefined),
    loadRange: async () => [],
    save: nothing,
    remove: nothing,
    removeRange: nothing,
  };
}

const ofType = (peer, type) => peer.adapter.received.filter((message) => message.type === type);

test("an ephemeral message reaches each other member exactly once", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AutomergePeer.create(t, gateway.url, { peerId: "ann" });
  const bob = await AutomergePeer.open(t, gateway.url, ann.room, { peerId: "bob" });
  const cat = await AutomergePeer.open(t, gateway.url, ann.room, { peerId: "cat" });
  const stranger = await AutomergePeer.create(t, gateway.url);
  const heard = [];
  bob.handle.on("ephemeral-message", ({ senderId, message }) => heard.push([senderId, message]));

  const payload = { at: new Date(1e12), tags: new Set(["😀"]), gone: undefined, big: 2 ** 40 };
  ann.handle.broadcast(payload);
  await until(() => [bob, cat].every((peer) => ofType(peer, "ephemeral").length > 0));
  // Each has bounced it by now, and these markers travel behind the bounces.
  bob.handle.broadcast("bob's marker");
  cat.handle.broadcast("cat's marker");
  const senders = (peer) => ofType(peer, "ephemeral").map(({ senderId }) => senderId);
  await until(() => [ann, bob, cat].every((peer) => senders(peer).length >= 2));
  await stranger.settled();

  assert.deepEqual(
    [ann, bob, cat, stranger].map((peer) => senders(peer).sort()),
    [["bob", "cat"], ["ann", "cat"], ["ann", "bob"], []],
  );
  assert.deepEqual(heard[0], ["ann", payload]);
});

test("Presence shows a peer's state, its updates and its goodbye", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AutomergePeer.create(t, gateway.url, { peerId: "ann" });
  const bob = await AutomergePeer.open(t, gateway.url, ann.room, { peerId: "bob" });
  const [anns, bobs] = [ann, bob].map(({ handle }) => new Presence({ handle }));
  defer(t, () => [anns, bobs].forEach((presence) => presence.stop()));
  const cursorOfAnn = () => bobs.getPeerStates().value.ann?.value.cursor;

  anns.start({ initialState: { cursor: 1 } });
  bobs.start({ initialState: { cursor: 0 } });
  await until(() => cursorOfAnn() === 1, "the snapshot");
  anns.broadcast("cursor", 2);
  await until(() => cursorOfAnn() === 2, "the update");
  anns.stop();
  await until(() => cursorOfAnn() === undefined, "the goodbye");
});

test("remote heads reach subscribers only, also after their owner has left", async (t) => {
  const gateway = await startGateway(t);
  const gossips = { enableRemoteHeadsGossiping: true };
  const ann = await AutomergePeer.create(t, gateway.url, { storage: storageNamed("laptop") });
  const bob = await AutomergePeer.open(t, gateway.url, ann.room, gossips);
  const cat = await AutomergePeer.open(t, gateway.url, ann.room, gossips);
  const knowsAnnsHeads = (peer) => () =>
    String(peer.handle.getSyncInfo("laptop")?.lastHeads) === String(ann.handle.heads());

  bob.repo.subscribeToRemotes(["laptop"]);
  for (const [author, word] of [
    [ann, "one"],
    [cat, "two"],
  ]) {
    author.append(word);
    await converged([ann, bob, cat]);
    await until(knowsAnnsHeads(bob), `Ann's heads after ${word}`);
  }
  const times = ofType(bob, "remote-heads-changed").map((it) => it.newHeads.laptop.timestamp);
  assert.ok(times.every((time, at) => typeof time === "number" && time > (times[at - 1] ?? 0)));
  assert.deepEqual(ofType(cat, "remote-heads-changed"), []);

  await ann.close();
  cat.repo.subscribeToRemotes(["laptop"]);
  await until(knowsAnnsHeads(cat), "the last heads that were heard");
});

test("a client learns the gateway's own heads under its storage id", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AutomergePeer.create(t, gateway.url);
  const storageId = ann.repo.getStorageIdOfPeer(ann.repo.peers[0]);
  ann.append("saved");
  await ann.settled();
  assert.deepEqual(ann.handle.getSyncInfo(storageId).lastHeads, ann.handle.heads());
});
