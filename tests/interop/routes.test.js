// Routes between the rooms of one gateway: mirrors, both ways, chosen lanes and many into one.

import assert from "node:assert/strict";
import { test } from "node:test";
import { MessageType, UpdateStatusCode } from "loro-protocol";

import { call, replace, RoomApi } from "./support/api.js";
import { openBridged } from "./support/bridged.js";
import { CLIENTS, converged, SiltPeer, startGateway, until, YjsPeer } from "./support/index.js";
import { ATTEND } from "./support/roster.js";
import {
  BRIDGE_ALL,
  fallsSilent,
  heardUntil,
  roomFor,
  route,
  seed,
  sees,
  stored,
} from "./support/routes.js";

/** Whether the gateway has turned down a reader's edit. Automerge has no way to say so. */
const TURNED_DOWN = {
  loro: ({ client }) =>
    client.received.some(
      ({ type, status }) =>
        type === MessageType.Ack && status === UpdateStatusCode.PermissionDenied,
    ),
  yjs: ({ received }) => received.some((frame) => frame.includes("may only read")),
  automerge: () => true,
};

/** Two rooms, and a route from the first to the second: by a pattern, where names allow one. */
function routed(protocol, keys) {
  const [source, target] = [roomFor(protocol, "team/plan"), roomFor(protocol, "archive/plan")];
  const [from, to] = [source, target].map((room) => room.replace("/plan", "/*"));
  return { source, target, config: route({ from, to, ...keys }) };
}

const joinSilt = (t, { url }, room, id) => SiltPeer.open(t, url, room, { id, state: { name: id } });

for (const Client of CLIENTS) {
  const { protocol } = Client;

  test(`${protocol}: a mirror follows its source, and its clients only read`, async (t) => {
    const { source, target, config } = routed(protocol);
    const gateway = await startGateway(t, { config });
    await seed(gateway, source, protocol, "hello");
    const writer = await Client.open(t, gateway.url, source);
    await stored(gateway, target, "hello");
    const reader = await Client.open(t, gateway.url, target);

    reader.splice(0, 0, "defaced ");
    await until(() => TURNED_DOWN[protocol](reader), "the edit to be turned down");
    for (const marker of ["!", "?"]) {
      writer.append(marker);
      await until(() => reader.text().endsWith(marker), "the source's edit");
    }
    assert.deepEqual(await new RoomApi(gateway, target).json(), { text: "hello!?" });
    assert.deepEqual([writer.text(), reader.closures], ["hello!?", []]);

    writer.splice(0, 5, "bye");
    await stored(gateway, target, "bye!?");
  });

  test(`${protocol}: the API reads a mirror, and cannot write it`, async (t) => {
    const { source, target, config } = routed(protocol);
    const gateway = await startGateway(t, { config });
    const [original, mirror] = [source, target].map((room) => new RoomApi(gateway, room));
    await seed(gateway, source, protocol, "hello");
    await stored(gateway, target, "hello");
    assert.equal((await original.status()).mirror, false);
    assert.equal((await mirror.status()).mirror, true);

    const native = `/documents/${protocol}`;
    for (const [method, path, body] of [
      ["PATCH", "/json", [replace("/text", "defaced")]],
      ["POST", native, await original.expect(200, "GET", native)],
    ]) {
      const answer = await call(gateway, method, mirror.path + path, body);
      assert.equal(answer.status, 403, `${method} ${path}`);
      assert.match(answer.body.error, /mirror|read/);
    }
    await original.patch([replace("/text", "hello!")]);
    await stored(gateway, target, "hello!");
  });

  test(`${protocol}: a mirror's first client gets what is older than the route`, async (t) => {
    const { source, target, config } = routed(protocol);
    const gateway = await startGateway(t);
    await seed(gateway, source, protocol, "from before");
    await gateway.restart({ config });

    const reader = await Client.open(t, gateway.url, target);
    assert.equal(reader.text(), "from before");
    (await Client.open(t, gateway.url, source)).append(" and after");
    await converged([reader], "from before and after");
  });

  test(`${protocol}: after kill -9 a mirror has all that its source has, once`, async (t) => {
    const { source, target, config } = routed(protocol);
    const gateway = await startGateway(t, { config });
    await seed(gateway, source, protocol, "a");
    await stored(gateway, target, "a");
    await new RoomApi(gateway, source).patch([replace("/text", "ab")]);
    await gateway.kill();
    await gateway.start();

    const reader = await Client.open(t, gateway.url, target);
    await converged([reader], "ab");
    (await Client.open(t, gateway.url, source)).append("c");
    await converged([reader], "abc");
  });

  test(`${protocol}: both ways, either room takes edits`, async (t) => {
    const { source, target, config } = routed(protocol, { direction: "both" });
    const gateway = await startGateway(t, { config });
    await seed(gateway, source, protocol, "-");
    const ann = await Client.open(t, gateway.url, source);
    const bob = await Client.open(t, gateway.url, target);
    await converged([ann, bob], "-");

    ann.splice(0, 0, "ann");
    bob.append("bob");
    await converged([ann, bob], "ann-bob");
    assert.equal((await new RoomApi(gateway, target).status()).mirror, false);
    await fallsSilent(gateway);
  });
}

for (const direction of ["one-way", "both"]) {
  test(`${direction}: an edit is not doubled between two bridged rooms`, async (t) => {
    const { source, target, config } = routed("yjs", { direction });
    const gateway = await startGateway(t, { config: BRIDGE_ALL + config });
    await seed(gateway, source, "yjs", ">");
    const peers = [];
    for (const room of [source, target]) {
      for (const Client of CLIENTS) peers.push(await openBridged(t, gateway, Client, room));
    }

    let text = await converged(peers, ">");
    const writers = direction === "both" ? peers : peers.slice(0, CLIENTS.length);
    for (const [index, writer] of writers.entries()) {
      writer.append(`${index}`);
      text = await converged(peers, `${text}${index}`);
    }
    await fallsSilent(gateway);
    assert.deepEqual(new Set(peers.map((peer) => peer.text())), new Set([text]));
  });
}

test("a one-way route carries presence and events, and nothing back", async (t) => {
  const gateway = await startGateway(t, { config: route({ from: "stage", to: "hall" }) });
  const ann = await joinSilt(t, gateway, "stage", "ann");
  const bob = await joinSilt(t, gateway, "hall", "bob");
  const eve = await joinSilt(t, gateway, "hall", "eve");
  await sees(bob, ["ann", "eve"]);
  bob.emit("heckle");
  await heardUntil(eve, "heckle");
  ann.emit("song");
  await heardUntil(bob, "song");
  assert.deepEqual(bob.events, [{ from: "ann", event: "song" }]);

  await fallsSilent(gateway);
  assert.deepEqual([ann.events, ann.framesOf("join"), ann.peers.size], [[], [], 0]);
});

for (const lane of ["document", "presence", "event"]) {
  test(`a route for the ${lane} lane carries no other`, async (t) => {
    const config = route({ from: "a", to: "b", lanes: [lane] }) + route({ from: "a", to: "all" });
    const gateway = await startGateway(t, { config });
    const [writer, reader, controlReader] = await Promise.all(
      ["a", "b", "all"].map((room) => YjsPeer.open(t, gateway.url, room)),
    );
    const bob = await joinSilt(t, gateway, "b", "bob");
    const control = await joinSilt(t, gateway, "all", "control");
    const ann = await joinSilt(t, gateway, "a", "ann");
    writer.append("hello");
    ann.emit("hello");

    // The other route shows that all three have left the source.
    await converged([controlReader], "hello");
    await sees(control, ["ann"]);
    await heardUntil(control, "hello");
    const arrived = () => ({
      document: reader.text() === "hello",
      presence: bob.peers.get("ann")?.name === "ann",
      event: bob.events.length === 1,
    });
    await until(() => arrived()[lane], `the ${lane}`);
    await fallsSilent(gateway);
    assert.deepEqual(arrived(), { document: false, presence: false, event: false, [lane]: true });
    assert.equal((await new RoomApi(gateway, "b").status()).mirror, lane === "document");
  });
}

const INTO_LOBBY = route({ from: "match/*", to: "lobby", lanes: ["presence", "event"] });

test("many into one: the lobby has every match's Silt members and events", async (t) => {
  const gateway = await startGateway(t, { config: INTO_LOBBY });
  const host = await joinSilt(t, gateway, "lobby", "host");
  await joinSilt(t, gateway, "practice/1", "unrouted");
  const ann = await joinSilt(t, gateway, "match/1", "ann");
  // At once: the first event of a room's first member must not outrun the route.
  ann.emit("one");
  await heardUntil(host, "one");
  const bob = await joinSilt(t, gateway, "match/2", "bob");
  bob.emit("two");
  await heardUntil(host, "two");
  assert.deepEqual(host.events, [
    { from: "ann", event: "one" },
    { from: "bob", event: "two" },
  ]);

  await sees(host, ["ann", "bob"]);
  ann.setState({ name: "ann, winning" });
  await sees(host, ["ann, winning", "bob"]);
  await sees(await joinSilt(t, gateway, "lobby", "late"), ["ann, winning", "bob", "host"]);
  assert.deepEqual([ann.events, bob.events, ann.peers.size, bob.peers.size], [[], [], 0, 0]);

  await ann.close();
  await sees(host, ["bob", "late"]);
  await bob.drop();
  await sees(host, ["late"]);
  const leaves = host.framesOf("leave").map(({ id, reason }) => `${id} ${reason}`);
  assert.deepEqual(leaves, ["ann left", "bob timeout"]);
});

test("many into one: one id in two matches is one member of the lobby, while it is in either", async (t) => {
  const gateway = await startGateway(t, { config: INTO_LOBBY });
  const host = await joinSilt(t, gateway, "lobby", "host");
  const open = (room) => SiltPeer.open(t, gateway.url, room, { id: "p1", state: { name: room } });
  const first = await open("match/1");
  await sees(host, ["match/1"]);
  const second = await open("match/2");
  assert.equal(host.framesOf("join").length, 1);
  await first.close();
  await sees(host, ["match/2"]);
  assert.deepEqual(second.closures, []);
});

test("many into one: the lobby has every match's Yjs awareness", async (t) => {
  const { url } = await startGateway(t, { config: INTO_LOBBY });
  const attend = (room, name) => ATTEND.yjs(t, url, room, name, { name });
  const ann = await attend("match/1", "ann");
  const host = await attend("lobby", "host");
  const bob = await attend("match/2", "bob");
  await sees(host, ["ann", "bob"]);
  bob.set({ name: "bob, losing" });
  await sees(host, ["ann", "bob, losing"]);
  assert.deepEqual([ann.others().size, bob.others().size], [0, 0]);

  await ann.leave();
  await bob.drop();
  await sees(host, []);
});
