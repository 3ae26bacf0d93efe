// Clients on different nodes of a cluster, in one room.

import assert from "node:assert/strict";
import { after, describe, test } from "node:test";
import * as Automerge from "@automerge/automerge";
import { decode, encode } from "cbor-x";

import { openBridged } from "./support/bridged.js";
import { clusterOn, hostAmong, startNats, startNodes } from "./support/cluster.js";
import {
  AtomicPeer,
  AutomergePeer,
  CLIENTS,
  converged,
  joinPresence,
  LoroPeer,
  noise,
  RawSocket,
  SiltPeer,
  until,
  YjsPeer,
} from "./support/index.js";
import { measured, scrape } from "./support/operations.js";
import { ATTEND } from "./support/roster.js";
import { becomes, BRIDGE_ALL, heardUntil, sees } from "./support/routes.js";

const NO_WRITE_RIGHT = 3;

const nats = await startNats({ after });

const nodesOf = (t, count, config) => startNodes(t, clusterOn(nats), count, { config });
const joinSilt = (t, { url }, id) => SiltPeer.open(t, url, "room", { id, state: { name: id } });
const membership = (peer) => peer.frames.filter(({ t }) => t === "join" || t === "leave");

describe("across nodes", { concurrency: 3 }, () => {
  for (const Client of [...CLIENTS, AtomicPeer]) {
    test(`${Client.protocol}: edits cross, online and off`, async (t) => {
      const nodes = await nodesOf(t, 3);
      const ann = await Client.create(t, nodes[0].url);
      ann.append("é😀");
      await ann.settled();
      const bob = await Client.open(t, nodes[1].url, ann.room);
      const cat = await Client.open(t, nodes[2].url, ann.room);
      await converged([ann, bob, cat], "é😀");
      bob.append(" bob");
      await converged([ann, bob, cat], "é😀 bob");

      await cat.offline();
      cat.splice(0, 0, "cat ");
      ann.append(" ann");
      await cat.online();
      await converged([ann, bob, cat], "cat é😀 bob ann");
      assert.deepEqual([ann.closures, bob.closures], [[], []]);
    });
  }

  test("a document larger than a NATS message crosses, and is stored", async (t) => {
    const nodes = await nodesOf(t, 3);
    const text = noise(3_000_000);
    const resident = await YjsPeer.create(t, nodes[0].url);
    const writer = await YjsPeer.open(t, nodes[1].url, resident.room);
    const reader = await YjsPeer.open(t, nodes[2].url, resident.room);
    writer.append(text);
    await converged([resident, reader], text);

    await Promise.all([resident, writer, reader].map((peer) => peer.close()));
    await Promise.all(nodes.map((node) => node.stop()));
    await nodes[2].start();
    await converged([await YjsPeer.open(t, nodes[2].url, resident.room)], text);
  });

  for (const [kind, attend] of Object.entries(ATTEND)) {
    test(`${kind}: presence arrives, changes and leaves`, async (t) => {
      const nodes = await nodesOf(t, 3);
      const creator = await AutomergePeer.create(t, nodes[0].url);
      const arrive = ({ url }, name) => attend(t, url, creator.room, name, { name });
      const ann = await arrive(nodes[0], "ann");
      const bob = await arrive(nodes[1], "bob");
      const cat = await arrive(nodes[2], "cat");
      await sees(ann, ["bob", "cat"]);
      await sees(bob, ["ann", "cat"]);
      await sees(cat, ["ann", "bob"]);

      bob.set({ name: "robert" });
      await sees(ann, ["cat", "robert"]);
      await sees(cat, ["ann", "robert"]);
      await bob.leave();
      await sees(ann, ["cat"]);
      await sees(cat, ["ann"]);
    });
  }

  test("silt: joins, events and leaves come once and in order", async (t) => {
    const nodes = await nodesOf(t, 3);
    const hearers = [await joinSilt(t, nodes[0], "ann"), await joinSilt(t, nodes[1], "bob")];
    const cat = await joinSilt(t, nodes[2], "cat");
    const events = Array.from({ length: 50 }, (_, turn) => turn);
    for (const event of events) cat.emit(event);
    await cat.close();
    await sees(hearers[0], ["bob"]);
    await (await joinSilt(t, nodes[2], "dan")).drop();

    for (const hearer of hearers) {
      await becomes(
        () => membership(hearer).filter(({ id }) => id !== "bob"),
        [
          { t: "join", id: "cat" },
          { t: "leave", id: "cat", reason: "left" },
          { t: "join", id: "dan" },
          { t: "leave", id: "dan", reason: "timeout" },
        ],
      );
      assert.deepEqual(await heardUntil(hearer, events.at(-1)), events);
    }
  });

  test("silt: an id moves from node to node, with no leave and no join", async (t) => {
    const nodes = await nodesOf(t, 3);
    const hearer = await joinSilt(t, nodes[0], "hearer");
    let twin = await joinSilt(t, nodes[1], "twin");
    for (const node of [nodes[2], nodes[0], nodes[1]]) {
      const older = twin;
      twin = await joinSilt(t, node, "twin");
      await until(() => older.client.status === "closed", "the older client to give up");
    }
    twin.emit("marker");
    await heardUntil(hearer, "marker");
    assert.deepEqual(membership(hearer), [{ t: "join", id: "twin" }]);
    assert.deepEqual(twin.closures, []);
  });

  test("automerge: a peer id that reconnects elsewhere replaces its old connection", async (t) => {
    const nodes = await nodesOf(t, 2);
    const ann = await AutomergePeer.create(t, nodes[0].url);
    // The published client would come back, and replace its replacement.
    const older = await RawSocket.open(t, `${nodes[1].url}/automerge`, { decode });
    const say = (message) => older.send(encode({ senderId: "bob", ...message }));
    say({ type: "join", peerMetadata: {}, supportedProtocolVersions: ["1"] });
    const { senderId: targetId } = await older.next(({ type }) => type === "peer");
    const [, data] = Automerge.generateSyncMessage(Automerge.init(), Automerge.initSyncState());
    say({ type: "request", targetId, documentId: ann.room, data: Buffer.from(data) });
    await older.next(({ type }) => type === "sync");

    const bob = await AutomergePeer.open(t, nodes[0].url, ann.room, { peerId: "bob" });
    assert.match((await older.next(({ type }) => type === "error")).message, /newer connection/);
    assert.equal((await older.closed()).code, 1000);
    ann.append("hello");
    await converged([ann, bob], "hello");
    assert.deepEqual(bob.closures, []);
  });

  test("atomic: a drive is pushed and synced, with its presence and files", async (t) => {
    const nodes = await nodesOf(t, 3);
    const laptop = await AtomicPeer.connect(t, nodes[0].url);
    const drive = await laptop.createDrive();
    const device = ({ url }) => AtomicPeer.connect(t, url, { agent: laptop.agent, drive });
    const synced = await laptop.createChild(drive, { name: "Synced" });
    const phone = await device(nodes[1]);
    await phone.sees(synced, { name: "Synced" });
    const pushed = await phone.createChild(synced, { name: "Pushed" });
    await laptop.sees(pushed, { name: "Pushed" });

    await phone.offline();
    await phone.set(synced, { name: "Offline" });
    await laptop.set(pushed, { name: "Meanwhile" });
    await phone.online();
    await laptop.sees(synced, { name: "Offline" });
    await phone.sees(pushed, { name: "Meanwhile" });

    const here = await joinPresence(t, laptop, { name: "laptop" });
    await joinPresence(t, phone, { name: "phone" });
    await sees(here, ["phone"]);

    const content = Buffer.from(noise(1_500_000));
    const [file] = await laptop.store.uploadFiles([new File([content], "large.txt")], drive);
    await laptop.settled();
    const tablet = await device(nodes[2]);
    await until(() => tablet.holds(file));
    const hash = Buffer.from(tablet.value(file, "internalId"), "hex");
    assert(content.equals(await until(() => tablet.store.getClientDb().getBlob(hash), "the blob")));

    await phone.held(pushed).destroy();
    await until(() => !laptop.holds(pushed) && !tablet.holds(pushed));
  });

  test("atomic: a right that is given or taken on one node holds on another", async (t) => {
    const nodes = await nodesOf(t, 2);
    const owner = await AtomicPeer.connect(t, nodes[0].url);
    const guest = await AtomicPeer.connect(t, nodes[1].url);
    const drive = await owner.createDrive();
    const note = await owner.createChild(drive, { name: "Original" });
    await assert.rejects(guest.get(note), { type: "Unauthorized" });
    await assert.rejects(LoroPeer.open(t, nodes[1].url, note), /right/);

    await owner.set(drive, { read: [guest.agent.subject] });
    await owner.settled();
    const asGuest = (options) =>
      AtomicPeer.connect(t, nodes[1].url, { agent: guest.agent, ...options });
    const reader = await asGuest({ drive });
    await reader.sees(note, { name: "Original" });
    await reader.set(note, { name: "Defaced" });
    await until(() => reader.traffic.refusals().some(({ code }) => code === NO_WRITE_RIGHT));

    await owner.set(drive, { read: [owner.agent.subject] });
    await owner.settled();
    await assert.rejects((await asGuest()).get(note), { type: "Unauthorized" });
    const auditor = await AtomicPeer.connect(t, nodes[1].url, { agent: owner.agent, drive });
    assert.equal(auditor.value(note, "name"), "Original");
  });

  test("a node without members loads no room, and is sent none of its traffic", async (t) => {
    const cluster = clusterOn(nats);
    const [host, other, bystander] = await startNodes(t, cluster, 3);
    const writer = await YjsPeer.create(t, host.url);
    const reader = await YjsPeer.open(t, other.url, writer.room);
    const text = noise(500_000);
    writer.append(text);
    await converged([reader], text);

    assert((await scrape(host)).cluster_sent_bytes_total > text.length);
    const idle = await scrape(bystander);
    assert.deepEqual(
      [idle.rooms_loaded, idle.cluster_rooms_hosted, idle.cluster_sent_bytes_total],
      [0, 0, 0],
    );
    const { connections } = await nats.servers[0].monitor("/connz?subs=1");
    const received = connections
      .filter((it) => it.subscriptions_list?.includes(`${cluster.name}.nodes`))
      .map((it) => it.out_bytes);
    assert.equal(received.length, 3);
    assert(Math.min(...received) < text.length / 2, `NATS has sent the nodes ${received} bytes`);
  });

  /** A bridged room at the first node, with a member there, and all other clients at `places`. */
  async function visited(t, places) {
    const nodes = await nodesOf(t, 3, BRIDGE_ALL);
    const resident = await joinSilt(t, nodes[0], "resident");
    const at = (turn) => nodes[places[turn % places.length]];
    const stayers = [await joinSilt(t, at(0), "ann"), await joinSilt(t, at(1), "bob")];
    const peers = [];
    for (const Client of CLIENTS)
      peers.push(await openBridged(t, at(peers.length), Client, "room"));
    peers[0].append("before");
    await converged(peers, "before");
    assert.equal(await hostAmong(nodes), nodes[0]);

    async function assertUndisturbed() {
      for (const peer of peers) {
        const expected = `${peer.text()}!`;
        peer.append("!");
        await converged(peers, expected);
      }
      for (const [speaker, hearer] of [stayers, stayers.toReversed()]) {
        speaker.emit("marker");
        assert.deepEqual(await heardUntil(hearer, "marker"), ["marker"]);
        await until(() => !hearer.peers.has("resident"), "the resident to leave");
        assert.deepEqual(hearer.peers.get(speaker.id), { name: speaker.id });
        assert(!hearer.framesOf("leave").some(({ id }) => id === speaker.id));
      }
      for (const member of [...peers, ...stayers]) assert.deepEqual(member.closures, []);
    }
    return { nodes, resident, peers, assertUndisturbed };
  }

  for (const places of [[1], [1, 2]]) {
    test(`a room follows its members on ${places.length} of the other nodes, and none notices`, async (t) => {
      const { nodes, resident, assertUndisturbed } = await visited(t, places);
      const left = performance.now();
      await resident.close();
      await hostAmong(places.map((place) => nodes[place]));
      assert(performance.now() - left > 4000, "it did not wait for the resident to come back");
      await measured(nodes[0], "rooms_loaded", 0);
      await assertUndisturbed();
    });
  }

  test("a host that is stopped hands its room on, and no other node's member notices", async (t) => {
    const { nodes, peers, assertUndisturbed } = await visited(t, [1, 2]);
    const [host, ...others] = nodes;
    const stopped = host.stop();
    peers[0].append(", during");
    await stopped;
    await hostAmong(others);
    await converged(peers, "before, during");
    await assertUndisturbed();
  });
});
