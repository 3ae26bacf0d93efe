// What flows over a link: one way, to a reader, under constant typing, and to and from Silt members.

import assert from "node:assert/strict";
import { test } from "node:test";

import { followDocuments } from "../../examples/silt/follow.js";
import { automergeOptions, guardedGateway, tokenFor } from "./support/access.js";
import { agentKeyFile, startEdge } from "./support/edges.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  LoroPeer,
  SiltPeer,
  startGateway,
  until,
  YjsPeer,
} from "./support/index.js";
import { TcpProxy } from "./support/proxy.js";
import {
  becomes,
  BRIDGE_ALL,
  fallsSilent,
  heardUntil,
  linkIs,
  linksOf,
  roomFor,
  route,
  seed,
  stored,
  uplink,
} from "./support/routes.js";

const backlogOf = async (edge) => (await linksOf(edge))[0].backlog.updates;

for (const Client of CLIENTS) {
  const { protocol } = Client;

  test(`${protocol}: a one-way link sends, and takes nothing`, async (t) => {
    const origin = await startGateway(t);
    const edge = await startEdge(t, origin, "ws", [{ protocol, direction: "one-way" }]);
    const room = roomFor(protocol, "notes");
    await seed(edge, room, protocol, "hello");
    await stored(origin, room, "hello");
    const far = await Client.open(t, origin.url, room);
    far.splice(0, 0, "far ");
    await far.settled();

    const near = await Client.open(t, edge.url, room);
    near.append("!");
    await converged([far], "far hello!");
    await becomes(() => backlogOf(edge), 0);
    await stored(edge, room, "hello!");
  });

  test(`${protocol}: edits are confirmed while both sides go on typing`, async (t) => {
    const origin = await startGateway(t);
    const edge = await startEdge(t, origin, "ws", [{ protocol }]);
    const room = roomFor(protocol, "notes");
    await seed(origin, room, protocol, "|");
    const far = await Client.open(t, origin.url, room);
    const near = await Client.open(t, edge.url, room);

    let [typed, last, falls] = [0, 0, 0];
    await until(async () => {
      far.splice(0, 0, "f");
      near.append("n");
      typed++;
      const backlog = await backlogOf(edge);
      if (backlog < last) falls++;
      last = backlog;
      return falls === 2;
    }, "the backlog to fall twice");
    await converged([far, near], `${"f".repeat(typed)}|${"n".repeat(typed)}`);
    await becomes(() => backlogOf(edge), 0);
  });

  test(`${protocol}: a Silt client alone at an edge follows the upstream's document`, async (t) => {
    const origin = await startGateway(t);
    const room = roomFor(protocol, "notes");
    await seed(origin, room, protocol, "hello");
    const changes = route({ from: "*", to: "*", convert: "changes-to-events", join_time: "30s" });
    const edge = await startEdge(t, origin, "ws", [{ protocol }], changes);

    const member = new SiltPeer(t, edge.url, room);
    const seen = [];
    followDocuments(member.client, ({ text }) => seen.push(text));
    await becomes(() => seen[0], "hello");
    (await Client.open(t, origin.url, room)).append("!");
    await becomes(() => seen.at(-1), "hello!");
  });
}

test("automerge: a link that may only read keeps its backlog, and goes on reading", async (t) => {
  const origin = await guardedGateway(t);
  const owner = automergeOptions(origin.url, tokenFor({ write: "*" }));
  const far = await AutomergePeer.create(t, origin.url, owner);
  far.append("hello");
  await far.settled();
  const token = tokenFor({ read: "*" });
  const edge = await startEdge(t, origin, "ws", [{ protocol: "automerge", token }]);
  const near = await AutomergePeer.open(t, edge.url, far.room);
  near.append(" there");

  const { reason, backlog } = await linkIs(edge, far.room, "refused");
  assert.match(reason, /only read/);
  assert(backlog.updates > 0);
  far.splice(0, 1, "H");
  await converged([near], "Hello there");
  assert.equal(far.text(), "Hello");
});

test("atomic: a one-way link sends, and takes nothing", async (t) => {
  const origin = await startGateway(t);
  const link = { protocol: "atomic", key_file: await agentKeyFile(t), direction: "one-way" };
  const edge = await startEdge(t, origin, "ws", [link]);
  await seed(origin, "notes", "loro", "far");
  const far = await LoroPeer.open(t, origin.url, "notes");

  const near = await LoroPeer.open(t, edge.url, "notes");
  near.append("near");
  await until(() => ["farnear", "nearfar"].includes(far.text()), "the edge's edit to arrive");
  await becomes(() => backlogOf(edge), 0);
  await stored(edge, "notes", "near");
});

test("silt: a one-way link sends members and events, and takes none", async (t) => {
  const origin = await startGateway(t);
  const edge = await startEdge(t, origin, "ws", [{ protocol: "silt", direction: "one-way" }]);
  const far = await SiltPeer.open(t, origin.url, "game", { id: "far" });
  const near = await SiltPeer.open(t, edge.url, "game", { id: "near", state: { x: 1 } });
  await until(() => far.peers.has("near"), "the edge's member to be relayed");
  far.emit("down");
  for (const event of ["up", "again"]) {
    near.emit(event);
    await heardUntil(far, event);
  }
  assert.deepEqual([near.events, [...near.peers.keys()]], [[], []]);
});

/** A member says "hi" and leaves an edge before its own connection upstream has been answered. */
async function passerBy(t) {
  const origin = await startGateway(t);
  const proxy = await TcpProxy.start(t, origin);
  const edge = await startGateway(t, { config: uplink(proxy.url, "silt") });
  const far = await SiltPeer.open(t, origin.url, "game");
  const near = await SiltPeer.open(t, edge.url, "game");
  await until(() => far.peers.has(near.id), "the first member to be relayed");

  proxy.stall();
  const ann = await SiltPeer.open(t, edge.url, "game", { id: "ann" });
  ann.emit("hi");
  await ann.close();
  // The link takes members in order, so it has seen ann go once it dials for bob.
  await until(() => near.framesOf("leave").length > 0, "ann to leave");
  await SiltPeer.open(t, edge.url, "game", { id: "bob" });
  await until(() => proxy.accepted >= 4, "a connection for the link and for each member");
  return { proxy, edge, far };
}

test("silt: the events of a member who leaves at once still go upstream", async (t) => {
  const { proxy, far } = await passerBy(t);
  proxy.restore();
  await heardUntil(far, "hi");
  assert.deepEqual(far.events, [{ from: "ann", event: "hi" }]);
  await until(() => far.framesOf("leave").some(({ id }) => id === "ann"), "ann to leave");
});

test("silt: they are counted as dropped if its connection cannot be made", async (t) => {
  const { proxy, edge } = await passerBy(t);
  proxy.cut();
  await becomes(async () => (await linksOf(edge))[0].dropped_events, 1);
});

for (const { protocol } of CLIENTS) {
  test(`${protocol}: an edge that has translated before it meets a bridging origin doubles nothing`, async (t) => {
    const bridge = `${BRIDGE_ALL}roots = { text = "text" }\n`;
    const origin = await startGateway(t, { config: bridge });
    const proxy = await TcpProxy.start(t, origin);
    proxy.cut();
    const config = uplink(proxy.url, protocol, { join_time: "10ms" }) + bridge;
    const edge = await startGateway(t, { config });
    const peers = [];
    for (const { url } of [origin, edge]) {
      const pair = [await LoroPeer.open(t, url, "notes"), await YjsPeer.open(t, url, "notes")];
      pair[0].append(url === edge.url ? "e" : "o");
      await pair[0].settled();
      await converged(pair);
      peers.push(...pair);
    }

    proxy.restore();
    await edge.logged("only one CRDT is linked");
    await until(() => peers.every((peer) => peer.text().length > 1), "the edits to cross");
    await fallsSilent(origin, edge);
    assert.match(await converged(peers), /^(eo|oe)$/);
  });
}
