// Awareness among y-websocket clients. Left to themselves, clients renew a state after 15 s and
// drop one after 30 s, so each test also checks the clock of what arrived.

import assert from "node:assert/strict";
import { test } from "node:test";

import { RawSocket, startGateway, until, YjsPeer } from "./support/index.js";

const stateOf = (peer, other) => peer.awareness.getStates().get(other.doc.clientID);
const clockOf = (peer, other) => peer.awareness.meta.get(other.doc.clientID).clock;
const sees = (peer, other, name) => until(() => stateOf(peer, other)?.name === name, name);

/** Two members who have seen each other at clock 1. */
async function pair(t) {
  const gateway = await startGateway(t);
  const ada = await YjsPeer.create(t, gateway.url);
  const bob = await YjsPeer.open(t, gateway.url, ada.room);
  ada.awareness.setLocalState({ name: "Ada 😀" });
  bob.awareness.setLocalState({ name: "Bob" });
  await Promise.all([sees(bob, ada, "Ada 😀"), sees(ada, bob, "Bob")]);
  return { gateway, ada, bob };
}

test("a late joiner gets everyone's state before it is synced, and no other room does", async (t) => {
  const { gateway, ada, bob } = await pair(t);
  const late = await YjsPeer.open(t, gateway.url, ada.room);
  assert.deepEqual([stateOf(late, ada), stateOf(late, bob)], [{ name: "Ada 😀" }, { name: "Bob" }]);
  const stranger = await YjsPeer.create(t, gateway.url);
  assert.equal(stranger.awareness.getStates().size, 1);
});

test("the clients' echoes of a state are not relayed again", async (t) => {
  const { ada, bob } = await pair(t);
  for (const peer of [bob, ada, bob, ada]) await peer.settled();
  for (const peer of [ada, bob]) {
    assert.equal(peer.received.filter((frame) => frame.includes("Bob")).length, 1);
  }
});

test("a query is answered with every state", async (t) => {
  const { gateway, ada } = await pair(t);
  const raw = await RawSocket.open(t, `${gateway.url}/yjs/${ada.room}`);
  const hasEveryone = () => ["Ada", "Bob"].every((it) => Buffer.concat(raw.inbox).includes(it));
  await until(hasEveryone, "the states on joining");
  raw.inbox.length = 0;
  raw.send(Uint8Array.of(3));
  await until(hasEveryone, "the answer");
});

test("a client that closes is removed", async (t) => {
  const { gateway, ada, bob } = await pair(t);
  await ada.close();
  await until(() => bob.received.some((frame) => frame.includes("null")), "the removal");
  assert.equal(stateOf(bob, ada), undefined);
  assert.equal(stateOf(await YjsPeer.open(t, gateway.url, bob.room), ada), undefined);
});

test("a client that vanishes is removed, and seen again as soon as it returns", async (t) => {
  const { ada, bob } = await pair(t);
  ada.provider.shouldConnect = false;
  ada.socket.terminate();
  await until(() => bob.received.some((frame) => frame.includes("null")), "the removal");
  assert.equal(stateOf(bob, ada), undefined);
  assert.equal(clockOf(bob, ada), 1);

  await until(() => !ada.provider.wsconnected, "the client to notice");
  await ada.online();
  // The gateway says that Ada's state is stale; she answers; Bob hears.
  for (const peer of [ada, ada, bob]) await peer.settled();
  assert.deepEqual(stateOf(bob, ada), { name: "Ada 😀" });
});

test("a client that echoed another's state does not take it along when it vanishes", async (t) => {
  const { gateway, ada, bob } = await pair(t);
  await bob.settled();
  bob.provider.shouldConnect = false;
  bob.socket.terminate();
  await until(() => !stateOf(ada, bob), "the removal");
  const late = await YjsPeer.open(t, gateway.url, ada.room);
  assert.deepEqual(stateOf(late, ada), { name: "Ada 😀" });
  assert.equal(clockOf(late, ada), 1);
});
