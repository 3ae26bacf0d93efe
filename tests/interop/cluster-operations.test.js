// The operator's side of a cluster: the API, what must happen once, restarts and backups.

import assert from "node:assert/strict";
import { join } from "node:path";
import { after, describe, test } from "node:test";

import { add, call, replace, RoomApi } from "./support/api.js";
import { blobOf, ownedDrive, putBlob, WireClient } from "./support/atomic/index.js";
import { openBridged, roomStatus } from "./support/bridged.js";
import { directoryOf, fails, succeeds } from "./support/cli.js";
import { clusterOn, startNats, startNodes } from "./support/cluster.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  Gateway,
  LoroPeer,
  noise,
  SiltPeer,
  tempDir,
  until,
  YjsPeer,
} from "./support/index.js";
import { Endpoint } from "./support/operations.js";
import { TcpProxy } from "./support/proxy.js";
import { becomes, heardUntil, route, sees, stored, uplink } from "./support/routes.js";
import { startUpstream } from "./support/upstreams.js";

const nats = await startNats({ after });

const nodesOf = (t, count, config) => startNodes(t, clusterOn(nats), count, { config });
const joinSilt = (t, { url }, room, id) => SiltPeer.open(t, url, room, { id, state: { name: id } });
const namesAt = async (node) =>
  (await call(node, "GET", "/api/rooms")).body.rooms.map((it) => it.name);

/** A client on each node, one after another, so that the first node is the host. */
async function onEach(t, nodes, Client, room) {
  const peers = [];
  for (const { url } of nodes) peers.push(await Client.open(t, url, room));
  return peers;
}

async function write(peer, text) {
  peer.append(text);
  await peer.settled();
}

describe("a cluster", { concurrency: 3 }, () => {
  test("the API reads, patches, follows and lists a room through another node", async (t) => {
    const [host, other, third] = await nodesOf(t, 3);
    const peer = await LoroPeer.open(t, host.url, "notes");
    const silt = await joinSilt(t, third, "notes", "ann");
    await write(peer, "hello");
    const api = new RoomApi(other, "notes");
    assert.deepEqual(await api.json(), { text: "hello" });
    const stream = await api.follow(t);
    const members = await stream.latest("members");
    assert.deepEqual(members.map((it) => it.protocol).sort(), ["http", "loro", "silt"]);

    await api.patch([replace("/text", "hello there")]);
    await converged([peer], "hello there");
    peer.append("!");
    await stream.latest("document", ({ text }) => text === "hello there!");

    await api.expect(204, "POST", "/events", { n: 1 });
    await heardUntil(silt, { n: 1 });
    silt.emit("marker");
    await stream.latest("event", ({ event }) => event === "marker");
    assert.deepEqual(stream.of("event"), [
      { from: "api", event: { n: 1 } },
      { from: "ann", event: "marker" },
    ]);

    await new RoomApi(third, "a.b *>/é").patch([add("/n", 1)], "?document=yjs");
    for (const node of [host, other, third]) {
      assert.deepEqual(await namesAt(node), ["a.b *>/é", "notes"]);
    }
  });

  test("the API kicks members and deletes a room through another node", async (t) => {
    const [host, other, third] = await nodesOf(t, 3);
    const peer = await LoroPeer.open(t, host.url, "notes");
    await write(peer, "to be deleted");
    const api = new RoomApi(other, "notes");
    for (const node of [host, other, third]) {
      const kicked = await joinSilt(t, node, "notes", "ann");
      const { id } = (await api.status()).members.find(({ protocol }) => protocol === "silt");
      await api.expect(204, "DELETE", `/members/${id}`);
      await until(() => kicked.client.status === "closed", "the client to give up");
      const { members } = await api.status();
      assert.deepEqual(
        members.map((it) => it.protocol),
        ["loro"],
      );
    }

    const stream = await new RoomApi(third, "notes").follow(t);
    await stream.latest("document");
    await api.expect(204, "DELETE");
    assert.match(await stream.ended(), /deleted/);
    await peer.close();
    for (const node of [host, other, third]) {
      await new RoomApi(node, "notes").expect(404, "GET", "/json");
    }
    for (const node of [host, other, third]) await becomes(() => namesAt(node), []);
  });

  test("a webhook fires once for an edit, wherever it is made", async (t) => {
    const endpoint = await Endpoint.start(t);
    const nodes = await nodesOf(t, 3, endpoint.table({ include_document: true }));
    const peers = await onEach(t, nodes, LoroPeer, "notes");
    const announced = () => endpoint.deliveries.map(({ data }) => data.document.text);
    for (const [turn, peer] of peers.entries()) {
      await write(peer, String(turn));
      await converged(peers, peer.text());
      await until(() => announced().includes(peer.text()), "a delivery", { state: announced });
    }
    await Promise.all(nodes.map((node) => node.stop()));
    assert.deepEqual(announced(), ["0", "01", "012"]);
  });

  test("a route carries each edit and event once, to a room on another node", async (t) => {
    const nodes = await nodesOf(t, 3, route({ from: "team/*", to: "archive/*" }));
    const hearer = await joinSilt(t, nodes[2], "archive/plan", "hearer");
    const speakers = [];
    for (const node of nodes)
      speakers.push(await joinSilt(t, node, "team/plan", `${speakers.length}`));
    await sees(hearer, ["0", "1", "2"]);
    for (const speaker of speakers) {
      speaker.emit(speaker.id);
      await heardUntil(hearer, speaker.id);
    }

    await write(await LoroPeer.open(t, nodes[1].url, "team/plan"), "hello");
    await stored(nodes[0], "archive/plan", "hello");
    speakers[0].emit("marker");
    assert.deepEqual(await heardUntil(hearer, "marker"), ["0", "1", "2", "marker"]);
  });

  test("each event becomes one item of a list on another node", async (t) => {
    const config = route({ from: "game", to: "moves", convert: "events-to-list", crdt: "yjs" });
    const nodes = await nodesOf(t, 3, config);
    const reader = await YjsPeer.open(t, nodes[2].url, "moves");
    const players = [];
    for (const node of nodes) players.push(await joinSilt(t, node, "game", `${players.length}`));
    const listed = () =>
      reader.doc
        .getArray("events")
        .toJSON()
        .map(({ from, event }) => [from, event]);
    const expected = [];
    for (const player of [...players, ...players]) {
      player.emit("same");
      expected.push([player.id, "same"]);
      await becomes(listed, expected);
    }
    players[0].emit("marker");
    await becomes(listed, [...expected, ["0", "marker"]]);
  });

  test("members on three nodes share one upstream link", async (t) => {
    const upstream = await startUpstream(t, "yjs");
    const proxy = await TcpProxy.start(t, upstream);
    const nodes = await nodesOf(t, 3, uplink(proxy.url, "yjs"));
    const far = await YjsPeer.open(t, upstream.url, "notes");
    await write(far, "far");
    const peers = [far, ...(await onEach(t, nodes, YjsPeer, "notes"))];
    let expected = await converged(peers, "far");
    for (const [turn, peer] of peers.entries()) {
      peer.append(` ${turn}`);
      await converged(peers, (expected += ` ${turn}`));
    }
    assert.deepEqual([proxy.accepted, proxy.open], [1, 1]);
  });

  test("compacted rooms outlast a restart of every node", async (t) => {
    const nodes = await nodesOf(t, 2, "[store]\ncompact_after = 5");
    const written = [];
    for (const Client of CLIENTS) {
      const resident = await Client.create(t, nodes[0].url);
      const writer = await Client.open(t, nodes[1].url, resident.room);
      const compacted = new RegExp(`room compacted.*room="${writer.room}"`);
      for (let edit = 0; nodes[0].logLines(compacted).length < 2; edit++) {
        assert(edit < 500, "the room is not being compacted");
        await write(writer, `${edit}😀 `);
      }
      await write(writer, "and after the snapshots");
      written.push({ Client, room: writer.room, text: writer.text() });
      await writer.close();
      await resident.close();
    }

    await Promise.all(nodes.map((node) => node.stop()));
    await Promise.all(nodes.map((node) => node.start()));
    for (const { Client, room, text } of written) {
      await converged(await onEach(t, nodes.toReversed(), Client, room), text);
    }
  });

  test("a single node's backup fills a cluster, and the cluster's fills a single node", async (t) => {
    const config = '[store]\ncompact_after = 3\n[[bridge]]\nrooms = "docs/*"\n';
    const { gateway: single, owner, drive } = await ownedDrive(t, { config });
    const blob = blobOf(noise(1_500_000));
    await owner.createBelow(drive, blob.fields);
    assert.equal(await putBlob(single, blob, owner.agent), 204);
    const writer = await LoroPeer.open(t, single.url, "docs/plan");
    for (const letter of "abcde") await write(writer, letter);
    await writer.close();
    const alias = (await roomStatus(single, "docs/plan")).addresses.automerge.document;
    const names = await namesAt(single);

    async function assertHoldsAll(gateway, text) {
      assert.deepEqual(await namesAt(gateway), names);
      assert.equal((await AutomergePeer.open(t, gateway.url, alias)).text(), text);
      assert.equal((await openBridged(t, gateway, YjsPeer, "docs/plan")).text(), text);
      const returning = await WireClient.open(t, gateway, { agent: owner.agent });
      assert.deepEqual(await returning.fetchBlob(blob), blob.bytes);
      await assert.rejects(LoroPeer.open(t, gateway.url, drive.subject), /right/);
    }

    const [first, second] = ["first", "second"].map((name) => join(tempDir(t), name));
    const cluster = clusterOn(nats);
    const cwd = directoryOf(t, { "cluster.toml": config + cluster.table });
    const restore = ["restore", first, "--config", "cluster.toml"];
    await succeeds(t, ["backup", first, "--url", single.url]);
    await succeeds(t, restore, { cwd });
    await fails(t, restore, /not empty|has rooms|already/, { cwd });
    const nodes = await startNodes(t, cluster, 2, { config });
    for (const node of nodes) await assertHoldsAll(node, "abcde");

    await write(await LoroPeer.open(t, nodes[0].url, "docs/plan"), "f");
    await succeeds(t, ["backup", second, "--url", nodes[1].url]);
    const copy = new Gateway(t, { config });
    await succeeds(t, ["restore", second, "--data", copy.data]);
    await copy.start();
    await assertHoldsAll(copy, "abcdef");
  });

  test("without NATS a node gives no receipt and is not ready, until NATS is back", async (t) => {
    const own = await startNats(t);
    const nodes = await startNodes(t, clusterOn(own), 2);
    const peers = await onEach(t, nodes, LoroPeer, "notes");
    const allAnswer = async (path, status) => {
      for (const node of nodes)
        await becomes(async () => (await call(node, "GET", path)).status, status);
    };
    await write(peers[1], "middle");
    await converged(peers, "middle");
    await allAnswer("/readyz", 200);

    await own.servers[0].kill();
    peers[0].splice(0, 0, "start ");
    peers[1].append(" end");
    await allAnswer("/readyz", 503);
    await allAnswer("/healthz", 200);
    assert.deepEqual(
      peers.map((peer) => peer.receiptedText()),
      ["", "middle"],
    );

    await own.start();
    await allAnswer("/readyz", 200);
    await converged(peers, "start middle end");
    await Promise.all(peers.map((peer) => peer.settled()));
    for (const node of nodes) await stored(node, "notes", "start middle end");
  });
});
