// An edge in front of @y/websocket-server, an automerge-repo server and Loro's SimpleServer.

import assert from "node:assert/strict";
import { test } from "node:test";

import { call, RoomApi } from "./support/api.js";
import { openBridged } from "./support/bridged.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  LoroPeer,
  startGateway,
  until,
  YjsPeer,
} from "./support/index.js";
import { measured, scrape } from "./support/operations.js";
import { TcpProxy } from "./support/proxy.js";
import { ATTEND } from "./support/roster.js";
import {
  becomes,
  BRIDGE_ALL,
  fallsSilent,
  linkIs,
  linksOf,
  roomFor,
  sees,
  stored,
  uplink,
} from "./support/routes.js";
import { startUpstream } from "./support/upstreams.js";

const NO_BACKLOG = { updates: 0, bytes: 0 };

/** A server on which the client `far` has written "hello", and an edge that has not heard of it. */
async function edgeBefore(t, Client, keys, more = "") {
  const upstream = await startUpstream(t, Client.protocol);
  const proxy = await TcpProxy.start(t, upstream);
  const edge = await startGateway(t, { config: uplink(proxy.url, Client.protocol, keys) + more });
  const far = await (Client === AutomergePeer
    ? Client.create(t, upstream.url)
    : Client.open(t, upstream.url, "docs/plan"));
  far.append("hello");
  await far.settled();
  const { room } = far;
  return { upstream, proxy, edge, far, room, open: () => Client.open(t, edge.url, room) };
}

const backlogOf = async (edge) => (await linksOf(edge))[0].backlog;

for (const Client of CLIENTS) {
  const { protocol } = Client;

  test(`${protocol}: clients on both sides edit, over one connection`, async (t) => {
    const { proxy, edge, far, room, open } = await edgeBefore(t, Client);
    assert.equal(proxy.accepted, 0);
    const near = await Promise.all([open(), open(), open()]);
    for (const peer of near) assert.equal(peer.text(), "hello");

    near[0].append(" there");
    far.splice(0, 1, "H");
    await converged([far, ...near], "Hello there");
    assert.deepEqual([proxy.accepted, proxy.open], [1, 1]);

    await becomes(() => backlogOf(edge), NO_BACKLOG);
    const { links, total } = (await call(edge, "GET", "/api/links")).body;
    const [{ to, ...link }] = links;
    assert(to.startsWith(proxy.url), to);
    const healthy = { state: "linked", reason: null, backlog: NO_BACKLOG, dropped_events: 0 };
    assert.deepEqual([total, link], [1, { room, route: 1, protocol, ...healthy }]);
    assert.deepEqual((await new RoomApi(edge, room).status()).links, links);
    await measured(edge, 'links{route="1",state="linked"}', 1);
  });

  test(`${protocol}: presence crosses both ways`, async (t) => {
    const { upstream, proxy, edge, far, room } = await edgeBefore(t, Client);
    await far.close();
    const attend = ({ url }, name) => ATTEND[protocol](t, url, room, name, { name });
    const ann = await attend(upstream, "ann");
    const bob = await attend(edge, "bob");
    await sees(ann, ["bob"]);
    await sees(bob, ["ann"]);
    ann.set({ name: "ann, typing" });
    await sees(bob, ["ann, typing"]);
    await bob.leave();
    await sees(ann, []);

    const eve = await attend(edge, "eve");
    await sees(ann, ["eve"]);
    await sees(eve, ["ann, typing"]);
    await ann.leave();
    await sees(eve, []);
    assert.equal(proxy.accepted, 1);
  });

  test(`${protocol}: a cold join waits for a slow upstream`, async (t) => {
    const { proxy, edge, room, open } = await edgeBefore(t, Client);
    proxy.stall();
    const firstText = open().then((peer) => peer.text());
    await linkIs(edge, room, "connecting");
    await fallsSilent(edge);
    proxy.restore();
    assert.equal(await firstText, "hello");
  });

  test(`${protocol}: a cold join is answered at the deadline, and catches up later`, async (t) => {
    const { proxy, edge, room, open } = await edgeBefore(t, Client, { join_time: "200ms" });
    proxy.stall();
    const early = [];
    if (Client === AutomergePeer) await assert.rejects(open(), /is unavailable/);
    else early.push(await open());
    for (const peer of early) assert.equal(peer.text(), "");

    proxy.restore();
    await stored(edge, room, "hello");
    await converged([...early, await open()], "hello");
  });

  test(`${protocol}: the edge works through an outage, and both sides catch up`, async (t) => {
    const { upstream, proxy, edge, far, room, open } = await edgeBefore(t, Client);
    const ann = await open();
    proxy.cut();
    assert((await linkIs(edge, room, "down")).reason);
    far.splice(0, 0, "far ");
    ann.append(" ann");
    await ann.settled();
    const bob = await open();
    await converged([ann, bob], "hello ann");
    await until(async () => (await backlogOf(edge)).bytes > 0, "a backlog");
    const samples = await scrape(edge);
    assert(samples['link_backlog_updates{route="1"}'] > 0);
    assert(samples['link_backlog_bytes{route="1"}'] > 0);

    proxy.restore();
    await converged([far, ann, bob], "far hello ann");
    await becomes(() => backlogOf(edge), NO_BACKLOG);

    // Two of the servers come back empty, and only the edge can fill them.
    await far.close();
    await upstream.stop();
    await linkIs(edge, room, "down");
    bob.append(" bob");
    await upstream.start();
    await stored(edge, room, "far hello ann bob");
    await linkIs(edge, room, "linked");
    await becomes(() => backlogOf(edge), NO_BACKLOG);
    await converged([ann, await Client.open(t, upstream.url, room)], "far hello ann bob");
    assert.deepEqual([ann.closures, bob.closures], [[], []]);
  });

  test(`${protocol}: edits go on after kill -9 of the edge, with no client there`, async (t) => {
    const { proxy, edge, far, room, open } = await edgeBefore(t, Client, { idle_time: "100ms" });
    const ann = await open();
    proxy.cut();
    ann.splice(0, 5, "stranded");
    await stored(edge, room, "stranded");
    await ann.close();
    await edge.kill();
    await edge.start();

    const { accepted } = proxy;
    await until(() => proxy.accepted > accepted, "the edge to try by itself");
    assert.equal(far.text(), "hello");
    proxy.restore();
    await converged([far], "stranded");
    await becomes(() => proxy.open, 0);
  });

  test(`${protocol}: an idle link is released, but not while it has edits to send`, async (t) => {
    const { proxy, edge, far, room, open } = await edgeBefore(t, Client, { idle_time: "50ms" });
    await (await open()).close();
    await becomes(() => proxy.open, 0);
    await becomes(() => linksOf(edge), []);

    far.append("!");
    const ann = await open();
    await converged([ann], "hello!");
    proxy.cut();
    // A deletion alone, which does not move a Yjs state vector.
    ann.splice(0, 1);
    await stored(edge, room, "ello!");
    await ann.close();
    await fallsSilent(edge);
    assert((await backlogOf(edge)).updates > 0);

    proxy.restore();
    await converged([far], "ello!");
    await becomes(() => linksOf(edge), []);
    await becomes(() => proxy.open, 0);
  });

  test(`${protocol}: with a bridge, every CRDT's client edits the server's document`, async (t) => {
    const { proxy, edge, far, room } = await edgeBefore(t, Client, {}, BRIDGE_ALL);
    const peers = [far];
    let text = "hello";
    // The server's own CRDT comes last, so that a translated client makes the cold join.
    for (const Near of [...CLIENTS.filter((it) => it !== Client), Client]) {
      const near = await openBridged(t, edge, Near, room);
      assert.equal(near.text(), text);
      peers.push(near);
      near.append(` ${Near.protocol}`);
      text = await converged(peers, `${text} ${Near.protocol}`);
      far.splice(0, 0, ">");
      text = await converged(peers, `>${text}`);
    }
    await fallsSilent(edge);
    assert.deepEqual([far.text(), proxy.open], [text, 1]);
  });
}

test("a document that the Automerge server lacks is unavailable before the deadline", async (t) => {
  const { upstream, edge } = await edgeBefore(t, AutomergePeer, { join_time: "1h" });
  await assert.rejects(AutomergePeer.open(t, edge.url, roomFor("automerge")), /is unavailable/);

  const creator = await AutomergePeer.create(t, edge.url);
  creator.append("made at the edge");
  await stored(edge, creator.room, "made at the edge");
  const link = () => linkIs(edge, creator.room, "linked");
  await becomes(async () => (await link()).backlog, NO_BACKLOG);
  await converged([await AutomergePeer.open(t, upstream.url, creator.room)], "made at the edge");
});

test("a bridged Loro client's edits reach y-websocket after an outage and kill -9", async (t) => {
  const { proxy, edge, far, room } = await edgeBefore(t, YjsPeer, {}, BRIDGE_ALL);
  const ann = await LoroPeer.open(t, edge.url, room);
  proxy.cut();
  ann.append(" from Loro");
  far.splice(0, 1, "H");
  await ann.settled();
  await ann.offline();
  await edge.kill();
  proxy.restore();
  await edge.start();

  await converged([far], "Hello from Loro");
  await ann.online();
  ann.append("!");
  await converged([far, ann], "Hello from Loro!");
});

test("a refusal is in the log, the API and the metrics, and stops no local client", async (t) => {
  const upstream = await startUpstream(t, "loro", { env: { JOIN_TOKEN: "the right one" } });
  const config = (token) => uplink(upstream.url, "loro", { token, join_time: "200ms" });
  const edge = await startGateway(t, { config: config("a-wrong-one") });
  const ann = await LoroPeer.open(t, edge.url, "notes");
  const bob = await LoroPeer.open(t, edge.url, "notes");
  ann.append("kept");
  await converged([bob], "kept");

  assert.match((await linkIs(edge, "notes", "refused")).reason, /Authentication failed/);
  assert.match(await edge.logged(/WARN.*Authentication failed/), /notes/);
  await measured(edge, 'links{route="1",state="refused"}', 1);
  const isRetried = ([series, count]) => series.startsWith("link_failures_total") && count > 1;
  await until(async () => Object.entries(await scrape(edge)).some(isRetried), "a second failure");
  assert.deepEqual(edge.logLines("a-wrong-one"), []);

  await edge.reload(config("the right one"));
  await linkIs(edge, "notes", "linked");
  const second = await startGateway(t, { config: config("the right one") });
  await converged([await LoroPeer.open(t, second.url, "notes")], "kept");
  assert.deepEqual([ann.closures, bob.closures], [[], []]);
});
