// Gateways in a star and in a ring, and who translates when several of them bridge.

import assert from "node:assert/strict";
import { test } from "node:test";

import { openBridged } from "./support/bridged.js";
import { agentKeyFile, routesTo, startEdge } from "./support/edges.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  LoroPeer,
  SiltPeer,
  startGateway,
  YjsPeer,
} from "./support/index.js";
import { measured } from "./support/operations.js";
import { TcpProxy } from "./support/proxy.js";
import { ATTEND } from "./support/roster.js";
import {
  becomes,
  BRIDGE_ALL,
  fallsSilent,
  heardUntil,
  linkIs,
  roomFor,
  seed,
  sees,
  stored,
} from "./support/routes.js";

const NAMES = ["ann", "bob", "eve"];

const allBut = (name) => NAMES.filter((other) => other !== name);

/** An origin and two edges, with a route over QUIC for each protocol's one room. */
async function star(t) {
  const protocols = ["loro", "yjs", "automerge", "silt"];
  const rooms = Object.fromEntries(protocols.map((it) => [it, roomFor(it, `${it}/room`)]));
  const routes = protocols.map((protocol) => ({ protocol, from: rooms[protocol] }));
  const origin = await startGateway(t);
  const edges = await Promise.all([1, 2].map(() => startEdge(t, origin, "quic", routes)));
  return { origin, gateways: [origin, ...edges], rooms };
}

/** Three gateways, each with a route to the next. A cold join here waits for itself. */
async function ring(t, protocol) {
  const gateways = await Promise.all(NAMES.map(() => startGateway(t, { config: "" })));
  for (const [index, gateway] of gateways.entries()) {
    const next = gateways[(index + 1) % gateways.length];
    await gateway.reload(await routesTo(next, "quic", [{ protocol, join_time: "200ms" }]));
  }
  return gateways;
}

/** Each peer types in turn. Once all is silent, every peer must have each edit once. */
async function typeInTurn(gateways, peers, text) {
  await converged(peers, text);
  for (const [index, peer] of peers.entries()) {
    peer.append(`${index}`);
    text = await converged(peers, `${text}${index}`);
  }
  await fallsSilent(...gateways);
  assert.deepEqual(new Set(peers.map((peer) => peer.text())), new Set([text]));
}

/** One member on each gateway: all see each other, then a change, then a departure. */
async function meetAndPart(t, gateways, protocol, room) {
  const members = [];
  for (const [index, name] of NAMES.entries()) {
    members.push(await ATTEND[protocol](t, gateways[index].url, room, name, { name }));
  }
  for (const [index, name] of NAMES.entries()) await sees(members[index], allBut(name));
  const [ann, bob, eve] = members;
  eve.set({ name: "moved" });
  await sees(ann, ["bob", "moved"]);
  await sees(bob, ["ann", "moved"]);
  await eve.leave();
  await sees(ann, ["bob"]);
  await sees(bob, ["ann"]);
}

/** One Silt member on each gateway: each hears the others' events once and in order. */
async function talk(t, gateways, room) {
  const open = (id, index) =>
    SiltPeer.open(t, gateways[index].url, room, { id, state: { name: id } });
  const members = await Promise.all(NAMES.map(open));
  for (const member of members) await sees(member, allBut(member.id));
  const burstOf = (name) => ["same", "same", 1, 2, 3, `end of ${name}`];
  for (const member of members) for (const event of burstOf(member.id)) member.emit(event);
  for (const member of members) {
    for (const other of allBut(member.id)) await heardUntil(member, `end of ${other}`);
  }

  await fallsSilent(...gateways);
  for (const { id, events, closures } of members) {
    for (const name of NAMES) {
      const heard = events.filter(({ from }) => from === name).map(({ event }) => event);
      assert.deepEqual(heard, name === id ? [] : burstOf(name), `${name} to ${id}`);
    }
    assert.deepEqual([events.length, closures], [2 * burstOf(id).length, []]);
  }
}

test("two edges and an origin share documents over QUIC, through its restart", async (t) => {
  const { origin, gateways, rooms } = await star(t);
  const groups = [];
  for (const Client of CLIENTS) {
    const { protocol } = Client;
    await seed(origin, rooms[protocol], protocol, ">");
    const peers = await Promise.all(
      gateways.map(({ url }) => Client.open(t, url, rooms[protocol])),
    );
    await typeInTurn(gateways, peers, ">");
    await measured(origin, `connections{protocol="${protocol}",transport="quic"}`, 2);
    groups.push(peers);
  }

  await origin.stop();
  for (const [, first, second] of groups) {
    first.splice(0, 0, "first");
    second.append("second");
    await Promise.all([first.settled(), second.settled()]);
  }
  await origin.start();
  await converged(groups.flat(), "first>012second");
});

test("two edges and an origin share presence over QUIC", async (t) => {
  const { origin, gateways, rooms } = await star(t);
  await seed(origin, rooms.automerge, "automerge", ">");
  for (const [protocol, room] of Object.entries(rooms)) {
    await meetAndPart(t, gateways, protocol, room);
  }
});

test("two edges and an origin share events over QUIC", async (t) => {
  const { origin, gateways, rooms } = await star(t);
  await talk(t, gateways, rooms.silt);

  await seed(origin, rooms.automerge, "automerge", ">");
  const open = ({ url }) => AutomergePeer.open(t, url, rooms.automerge);
  const [sender, ...listeners] = await Promise.all(gateways.toReversed().map(open));
  const heard = listeners.map(({ handle }) => {
    const messages = [];
    handle.on("ephemeral-message", ({ message }) => messages.push(message.n));
    return messages;
  });
  for (const n of [1, 2, 3]) sender.handle.broadcast({ n });
  for (const messages of heard) await becomes(() => messages, [1, 2, 3]);
});

test("Silt members part while the link is down, and meet again after it", async (t) => {
  const origin = await startGateway(t);
  const proxy = await TcpProxy.start(t, origin);
  const edge = await startEdge(t, proxy, "ws", [{ protocol: "silt" }]);
  const open = ({ url }, id) => SiltPeer.open(t, url, "game", { id, state: { name: id } });
  const [ann, bob, eve] = [
    await open(origin, "ann"),
    await open(edge, "bob"),
    await open(edge, "eve"),
  ];
  await sees(ann, ["bob", "eve"]);
  await sees(bob, ["ann", "eve"]);

  proxy.cut();
  await sees(ann, []);
  await sees(bob, ["eve"]);
  await linkIs(edge, "game", "down");
  bob.emit("local");
  await heardUntil(eve, "local");

  proxy.restore();
  await sees(ann, ["bob", "eve"]);
  await sees(bob, ["ann", "eve"]);
  ann.emit("back");
  assert.deepEqual(await heardUntil(eve, "back"), ["local", "back"]);
});

for (const protocol of ["loro", "yjs", "automerge", "atomic"]) {
  test(`${protocol}: when both gateways bridge, an edit is translated once`, async (t) => {
    const origin = await startGateway(t, { config: BRIDGE_ALL });
    const key_file = protocol === "atomic" ? await agentKeyFile(t) : undefined;
    const edge = await startEdge(t, origin, "quic", [{ protocol, key_file }], BRIDGE_ALL);
    const room = roomFor(protocol, "notes");
    await seed(origin, room, "yjs", ">");
    const peers = [];
    for (const gateway of [edge, origin]) {
      for (const Client of CLIENTS) peers.push(await openBridged(t, gateway, Client, room));
    }
    await typeInTurn([edge, origin], peers, ">");
  });
}

test("a Loro client that moves from the edge to the origin does not double the text", async (t) => {
  const origin = await startGateway(t, { config: BRIDGE_ALL });
  const edge = await startEdge(t, origin, "ws", [{ protocol: "yjs" }], BRIDGE_ALL);
  const far = await YjsPeer.open(t, origin.url, "notes");
  const resident = await LoroPeer.open(t, origin.url, "notes");
  const traveller = await LoroPeer.open(t, edge.url, "notes");
  far.append("yjs");
  await converged([resident, traveller], "yjs");
  traveller.append(" edge");
  await converged([far, resident], "yjs edge");
  await traveller.close();

  const moved = await LoroPeer.open(t, origin.url, "notes", { doc: traveller.doc });
  await typeInTurn([edge, origin], [moved, far, resident], "yjs edge");
  const back = await LoroPeer.open(t, edge.url, "notes", { doc: moved.doc.fork() });
  await typeInTurn([edge, origin], [back, far, resident], "yjs edge012");
});

test("two bridging gateways that were apart translate each edit once", async (t) => {
  const config = `${BRIDGE_ALL}roots = { text = "text" }\n`;
  const origin = await startGateway(t, { config });
  const proxy = await TcpProxy.start(t, origin);
  const edge = await startEdge(t, proxy, "ws", [{ protocol: "yjs" }], config);
  const open = (gateway) => Promise.all(CLIENTS.map((it) => openBridged(t, gateway, it, "notes")));
  const [near, far] = [await open(edge), await open(origin)];
  near[0].append("-");
  await converged([...near, ...far], "-");

  proxy.cut();
  near[0].splice(0, 0, "near");
  far[1].append("far");
  await stored(origin, "notes", "-far");
  await near[0].settled();
  proxy.restore();
  await typeInTurn([edge, origin], [...near, ...far], "near-far");
});

for (const Client of CLIENTS) {
  const { protocol } = Client;

  test(`${protocol}: a ring of three gateways shares a document, and falls silent`, async (t) => {
    const gateways = await ring(t, protocol);
    const room = roomFor(protocol, "notes");
    await seed(gateways[0], room, protocol, ">");
    const peers = [];
    for (const gateway of gateways) {
      await stored(gateway, room, ">");
      peers.push(await Client.open(t, gateway.url, room));
    }
    await typeInTurn(gateways, peers, ">");
  });
}

for (const protocol of ["loro", "yjs", "silt"]) {
  test(`${protocol}: a ring of three gateways shares presence, and falls silent`, async (t) => {
    const gateways = await ring(t, protocol);
    await meetAndPart(t, gateways, protocol, "game");
    await fallsSilent(...gateways);
  });
}

test("silt: a ring of three gateways delivers each event once, and falls silent", async (t) => {
  await talk(t, await ring(t, "silt"), "game");
});
