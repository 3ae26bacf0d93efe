// Three CRDTs on three nodes and three NATS servers, typing through the loss of each part.

import assert from "node:assert/strict";
import { test } from "node:test";

import { RoomApi } from "./support/api.js";
import { openBridged, roomStatus } from "./support/bridged.js";
import { clusterOn, hostAmong, startBalancer, startNats, startNodes } from "./support/cluster.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  defer,
  LoroPeer,
  seededRandom,
  SiltPeer,
  until,
  YjsPeer,
} from "./support/index.js";
import { scrape } from "./support/operations.js";
import { stored } from "./support/routes.js";

const ROOM = "docs/plan";
const CONFIG = `[store]
compact_after = 100
[[bridge]]
rooms = "docs/*"
roots = { text = "text" }`;

const KEYSTROKE_MS = 150;

/** Types characters that each occur once, at every peer, until it is stopped. */
class Typist {
  #typed = [];
  #random = seededRandom(1);
  #peers;
  #timer;

  constructor(t, peers) {
    this.#peers = peers;
    this.#timer = setInterval(() => peers.forEach((peer) => this.type(peer)), KEYSTROKE_MS);
    defer(t, () => clearInterval(this.#timer));
  }

  type(peer) {
    const character = String.fromCharCode(0x4e00 + this.#typed.length);
    this.#typed.push(character);
    peer.splice(this.#random(peer.text().length + 1), 0, character);
    return character;
  }

  /** Waits until a new character from each of these peers has reached them all. */
  async flows(peers = this.#peers) {
    const marks = peers.map((peer) => this.type(peer));
    const missing = () => peers.map((peer) => marks.filter((it) => !peer.text().includes(it)));
    const state = () => ({ missing: missing(), closures: peers.map((peer) => peer.closures) });
    await until(() => missing().flat().length === 0, "edits to flow", { state });
  }

  /** Returns the text, once every peer has each character exactly once. */
  async finish() {
    clearInterval(this.#timer);
    await this.flows();
    const text = await converged(this.#peers);
    assert.deepEqual([...text].sort(), this.#typed);
    return text;
  }
}

/**
 * A client of each CRDT on a node of its own, with `AtHost` at the translator. Each connects to the
 * next node if its own has exited, as behind a load balancer.
 */
async function typing(t, AtHost) {
  const nats = await startNats(t, 3);
  const nodes = await startNodes(t, clusterOn(nats, { failsOver: true }), 3, { config: CONFIG });
  await SiltPeer.open(t, nodes[0].url, ROOM, { id: "resident" });
  const host = await hostAmong(nodes);
  const others = nodes.filter((node) => node !== host);
  const watcher = await SiltPeer.open(t, others[0].url, ROOM, { id: "watcher" });
  await SiltPeer.open(t, host.url, ROOM, { id: "at the host" });
  await until(() => watcher.peers.has("at the host"));

  const [peers, free] = [[], [...others]];
  for (const Client of CLIENTS) {
    const own = Client === AtHost ? host : free.shift();
    const { url } = await startBalancer(t, () => (own.process.exit ? others[0] : own));
    peers.push(await openBridged(t, { url, httpUrl: own.httpUrl }, Client, ROOM));
  }
  const [loro] = peers;
  const typist = new Typist(t, peers);
  for (let round = 0; round < 5; round++) await typist.flows();

  /** Clients refill a room, so they are all gone before the last look at what is stored. */
  async function assertWhole() {
    for (let round = 0; round < 5; round++) await typist.flows();
    const text = await typist.finish();
    const living = nodes.filter((node) => !node.process.exit);
    for (const node of living) await stored(node, ROOM, text);
    await Promise.all(peers.map((peer) => peer.settled()));
    await Promise.all(peers.map((peer) => peer.close()));
    const { state, repairs } = (await roomStatus(others[0], ROOM)).translation;
    assert.deepEqual({ state, repairs }, { state: "on", repairs: 0 });

    await Promise.all(living.map((node) => node.kill()));
    await Promise.all(nodes.map((node) => node.start()));
    for (const [turn, node] of nodes.entries()) {
      assert.deepEqual(await new RoomApi(node, ROOM).json(), { text });
      await converged([await openBridged(t, node, CLIENTS[turn], ROOM)], text);
    }
  }
  const elsewhere = peers.filter((peer) => !(peer instanceof AtHost));
  return { nats, host, others, watcher, loro, elsewhere, typist, assertWhole };
}

/** A room whose only writer never comes back, so that nothing but the store can have its edits. */
async function loneWriter(t, node) {
  const writer = await LoroPeer.open(t, node.url, "docs/alone");
  for (let edit = 0; edit < 10; edit++) {
    writer.append(`${edit} `);
    await writer.settled();
  }
  const receipted = writer.text();
  return {
    vanish() {
      writer.client.destroy();
      writer.client.sockets.terminate();
    },
    assertKeptAt: (other) => stored(other, writer.room, receipted),
  };
}

test("kill -9 of the translator loses and doubles nothing", async (t) => {
  const { host, others, watcher, typist, assertWhole } = await typing(t, LoroPeer);
  const lone = await loneWriter(t, host);
  const killed = host.kill();
  lone.vanish();
  await killed;

  await typist.flows();
  await until(() => !watcher.peers.has("at the host"), "the dead node's member to leave");
  await lone.assertKeptAt(others[1]);
  await assertWhole();
});

test("a translator that is paused and replaced does no harm when it wakes", async (t) => {
  const { host, others, watcher, elsewhere, typist, assertWhole } = await typing(t, AutomergePeer);
  const lone = await loneWriter(t, host);
  process.kill(host.process.pid, "SIGSTOP");
  lone.vanish();

  // These two have different CRDTs, so another node is translating. Its own client types on, into
  // a socket that the paused one will read while it still takes itself for the host.
  await typist.flows(elsewhere);
  await until(() => !watcher.peers.has("at the host"), "the paused node's member to leave");
  await lone.assertKeptAt(others[1]);

  process.kill(host.process.pid, "SIGCONT");
  await until(async () => (await scrape(host)).cluster_restarts_total > 0, "it to start over");
  await until(() => watcher.peers.has("at the host"), "its member to come back");
  await assertWhole();
});

test("kill -9 of the log stream's leader loses and doubles nothing", async (t) => {
  const { nats, loro, typist, assertWhole } = await typing(t, YjsPeer);
  const receipts = async (count) => {
    for (let edit = 0; edit < count; edit++) {
      typist.type(loro);
      await loro.settled();
    }
  };
  const leader = await nats.leaderOfStreamBehind(() => receipts(20));
  await leader.kill();

  // Only two servers are left, so these receipts are from a new leader.
  await receipts(1);
  await typist.flows();
  await nats.start();
  await assertWhole();
});
