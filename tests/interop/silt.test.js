// The rules of the Silt specification, over WebSocket.

import assert from "node:assert/strict";
import { test } from "node:test";

import { noise, RawSocket, seededRandom, SiltPeer, startGateway, until } from "./support/index.js";

/** Joins with no client in between, and takes the snapshot. */
async function rawMember(t, gateway, id, room = "room") {
  const raw = await RawSocket.open(t, `${gateway.url}/silt/${room}`);
  raw.send(JSON.stringify({ t: "hello", id }));
  return Object.assign(raw, { snapshot: await raw.next() });
}

const member = (t, gateway, id, state) => SiltPeer.open(t, gateway.url, "room", { id, state });
const datagram = (json) => Buffer.from(`\x01${json}`);

/** Once `to` has this marker, it has all that `from` caused before it. */
async function flush(from, to) {
  const marker = `marker ${to.frames.length}`;
  from.emit(marker);
  await until(() => to.events.some(({ event }) => event === marker), marker);
}

const membership = (peer) => peer.frames.filter(({ t }) => t === "join" || t === "leave");

test("a snapshot names the newcomer, and everyone else with their last state", async (t) => {
  const gateway = await startGateway(t);
  const a = await rawMember(t, gateway, "a");
  assert.equal(a.snapshot, '{"t":"snapshot","self":"a","peers":[]}');
  await rawMember(t, gateway, "elsewhere", "another%20room");

  const b = await rawMember(t, gateway, "b");
  assert.equal(await a.next(), '{"t":"join","id":"b"}');
  b.send(datagram('{"state":1}'));
  b.send(datagram('{"state":{"x":2}}'));
  await a.next((frame) => frame.includes('"x"'));

  const c = await rawMember(t, gateway, "c");
  assert.deepEqual(JSON.parse(c.snapshot), {
    t: "snapshot",
    self: "c",
    peers: [
      { id: "a", state: null },
      { id: "b", state: { x: 2 } },
    ],
  });
});

test("states and events arrive byte for byte, under their sender's id alone", async (t) => {
  const gateway = await startGateway(t);
  const hearer = await rawMember(t, gateway, "hearer");
  const sender = await rawMember(t, gateway, 'é"\n');
  const id = '"é\\"\\n"';
  assert.equal(await hearer.next(), `{"t":"join","id":${id}}`);

  const odd = '{ "b":1.50, "a":[12345678901234567890123, 1E400, "\\ud800😀"], "b":-0 }';
  for (const json of [odd, "null", '"text"']) {
    for (const frame of [
      datagram(`{"id":"hearer","state":${json}}`),
      `{"t":"presence","id":"hearer","state":${json}}`,
    ]) {
      sender.send(frame);
      assert.equal(await hearer.next(), `{"t":"presence","id":${id},"state":${json}}`);
    }
    sender.send(Buffer.from(`{"t":"event","from":"hearer","event":${json}}`));
    assert.equal(await hearer.next(), `{"t":"event","from":${id},"event":${json}}`);
  }

  // Nothing of its own has come back to the sender.
  hearer.send('{"t":"event","event":"marker"}');
  assert.equal(await sender.next(), '{"t":"event","from":"hearer","event":"marker"}');
});

test("presence before hello is dropped, and what follows hello need not wait", async (t) => {
  const gateway = await startGateway(t);
  const hearer = await member(t, gateway, "hearer");
  const raw = await RawSocket.open(t, `${gateway.url}/silt/room`);
  raw.send(datagram('{"state":"early"}'));
  raw.send('{"t":"presence","state":"early"}');
  raw.send('{"t":"hello","id":"hasty"}');
  raw.send('{"t":"event","event":1}');
  raw.send('{"t":"bye"}');

  await until(() => hearer.framesOf("leave").length > 0);
  assert.deepEqual(hearer.frames.slice(1), [
    { t: "join", id: "hasty" },
    { t: "event", from: "hasty", event: 1 },
    { t: "leave", id: "hasty", reason: "left" },
  ]);
  assert.equal((await raw.closed()).code, 1000);
});

test("only a bye is left; every other end is timeout", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nsilence_time = "3s"' });
  const hearer = await member(t, gateway, "hearer");
  const ends = {
    bye: (raw) => raw.send('{"t":"bye"}'),
    "close frame": (raw) => raw.close(1000),
    "cut socket": (raw) => raw.socket.terminate(),
    "bad frame": (raw) => raw.send("{"),
    silence: (raw) => raw.socket.pause(),
  };
  for (const [id, end] of Object.entries(ends)) {
    await end(await rawMember(t, gateway, id));
    const leave = await until(() => hearer.framesOf("leave").find((frame) => frame.id === id), id);
    assert.equal(leave.reason, id === "bye" ? "left" : "timeout", id);
  }
  assert.equal(hearer.framesOf("leave").length, Object.keys(ends).length);
  assert.equal(hearer.peers.size, 0);
});

test("a hello with a live id takes its place, with no leave and no join", async (t) => {
  const gateway = await startGateway(t);
  const hearer = await member(t, gateway, "hearer", "listening");
  const older = await member(t, gateway, "twin", "older");
  await until(() => hearer.peers.get("twin") === "older");

  const newer = await member(t, gateway, "twin");
  assert.deepEqual([...newer.peers], [["hearer", "listening"]]);
  await until(() => older.client.status === "closed", "the older client to give up");
  assert.deepEqual(older.closures, [
    { code: 4409, reason: "a newer connection has taken this id" },
  ]);
  assert.equal((await member(t, gateway, "late")).peers.get("twin"), "older");

  newer.setState("newer");
  await flush(newer, hearer);
  await flush(hearer, newer);
  assert.equal(hearer.peers.get("twin"), "newer");
  assert.deepEqual(membership(hearer), [
    { t: "join", id: "twin" },
    { t: "join", id: "late" },
  ]);
  assert.deepEqual(newer.closures, []);
});

test("a superseded connection's bye does not remove its successor", async (t) => {
  const gateway = await startGateway(t);
  const hearer = await member(t, gateway, "hearer");
  const older = await rawMember(t, gateway, "twin");
  older.socket.pause();
  const newer = await member(t, gateway, "twin");
  older.send('{"t":"event","event":"from beyond"}');
  older.send('{"t":"bye"}');
  older.socket.resume();
  await older.closed();

  await flush(newer, hearer);
  assert.deepEqual(membership(hearer), [{ t: "join", id: "twin" }]);
  assert.equal(hearer.events.length, 1);
});

test("after a real gap the others see timeout, then join and the state again", async (t) => {
  const gateway = await startGateway(t);
  const hearer = await member(t, gateway, "hearer");
  const flaky = await SiltPeer.open(t, gateway.url, "room", { id: "flaky", retryMs: 1000 });
  flaky.setState("here");
  await until(() => hearer.peers.get("flaky") === "here");

  flaky.socket.terminate();
  await until(() => hearer.framesOf("presence").length === 2);
  assert.deepEqual(hearer.frames.slice(3), [
    { t: "leave", id: "flaky", reason: "timeout" },
    { t: "join", id: "flaky" },
    { t: "presence", id: "flaky", state: "here" },
  ]);
});

test("clients find each other again after the gateway restarts", async (t) => {
  const gateway = await startGateway(t);
  const [a, b, c] = await Promise.all(["a", "b", "c"].map((id) => member(t, gateway, id, id)));
  await until(() => a.peers.size === 2);
  await gateway.stop();
  await until(() => [a, b, c].every(({ client }) => client.status === "connecting"));
  assert.equal(a.client.send("lost"), false);
  await c.close();
  b.setState("changed offline");

  await gateway.start();
  await until(() => a.peers.get("b") === "changed offline" && b.peers.get("a") === "a");
  assert.deepEqual([...a.peers.keys()], ["b"]);
});

test("membership is atomic while many join, leave, drop and supersede at once", async (t) => {
  const gateway = await startGateway(t);
  const random = seededRandom(3);
  const everyone = [];
  const join = async (id) => {
    const peer = new SiltPeer(t, gateway.url, "room", { id, state: id });
    everyone.push(peer);
    await peer.joined();
    return peer;
  };
  const lives = [
    (peer) => peer,
    (peer) => peer.close(),
    (peer) => peer.drop(),
    (peer) => join(peer.id),
    (peer) => peer.close().then(() => join(peer.id)),
  ];
  const ids = Array.from({ length: 80 }, (_, index) => `peer ${index}`);
  const fates = ids.map(() => lives[random(lives.length)]);
  const ends = await Promise.all(ids.map((id, index) => join(id).then(fates[index])));
  const stayers = ends.filter(Boolean);

  for (const peer of stayers) {
    const others = stayers.filter((other) => other !== peer);
    await until(
      () =>
        peer.peers.size === others.length && others.every(({ id }) => peer.peers.get(id) === id),
      `${peer.id} to see exactly those who stayed`,
      { state: () => peer.peers },
    );
  }
  // Nobody was told of a peer twice, or heard from one that it had not been told of.
  for (const { id: own, frames } of everyone) {
    const [snapshot, ...rest] = frames;
    const known = new Set(snapshot.peers.map(({ id }) => id));
    for (const { t: type, id } of rest.filter(({ t }) => t !== "error")) {
      assert.notEqual(id, own);
      assert.equal(known.has(id), type !== "join", `${own} got ${type} for ${id}`);
      if (type === "join") known.add(id);
      if (type === "leave") known.delete(id);
    }
  }
});

test("events keep each sender's order, and all hear them in the same order", async (t) => {
  const gateway = await startGateway(t);
  const join = (ids) => Promise.all(ids.map((id) => member(t, gateway, id)));
  const [senders, hearers] = [await join(["a", "b", "c"]), await join(["x", "y"])];
  const counts = [...Array(1000).keys()];
  for (const count of counts) senders.forEach((sender) => sender.emit(count));

  await until(() => hearers.every(({ events }) => events.length >= 3 * counts.length));
  assert.deepEqual(hearers[0].events, hearers[1].events);
  for (const { id } of senders) {
    const heard = hearers[0].events.filter(({ from }) => from === id).map(({ event }) => event);
    assert.deepEqual(heard, counts);
  }
});

const SMALL_BACKLOG = '[limits]\nbacklog_size = "1MiB"';
const BULK = noise(128 * 1024, 1);
/** 24 MiB. The kernel's buffers take several before the gateway's backlog begins to fill. */
const PIECES = 192;

test("a slow receiver gets the latest state and every event, not a backlog", async (t) => {
  const gateway = await startGateway(t, { config: SMALL_BACKLOG });
  const [follower, slow] = [await member(t, gateway, "follower"), await member(t, gateway, "slow")];
  const mover = await rawMember(t, gateway, "mover");

  slow.socket.pause();
  for (let piece = 0; piece < PIECES; piece++) {
    mover.send(datagram(JSON.stringify({ state: { piece, BULK } })));
    mover.send(JSON.stringify({ t: "event", event: piece }));
    await until(() => follower.peers.get("mover")?.piece === piece, `state ${piece}`);
  }
  slow.socket.resume();
  await until(() => slow.events.length === PIECES);

  // What the sockets held when it stalled, and then one jump to the present.
  const seen = slow.framesOf("presence").map(({ state }) => state.piece);
  assert.equal(seen.at(-1), PIECES - 1);
  assert(seen.at(-2) < PIECES / 2, `stale states were queued: ${seen}`);
  assert.deepEqual(slow.events, follower.events);
  assert.deepEqual(slow.closures, []);
});

test("a receiver too slow for the events is closed before it sees a gap", async (t) => {
  const gateway = await startGateway(t, { config: SMALL_BACKLOG });
  const [sender, follower, slow] = await Promise.all(
    ["sender", "follower", "slow"].map((id) => member(t, gateway, id)),
  );

  slow.socket.pause();
  for (let piece = 0; gateway.logLines("fell behind").length === 0; piece++) {
    assert(piece < PIECES, "the slow receiver is still connected");
    sender.emit({ piece, BULK });
    await until(() => follower.events.length > piece, `event ${piece}`);
  }
  slow.socket.resume();
  await until(() => slow.framesOf("snapshot").length === 2, "the client to come back");

  assert.equal(slow.closures[0].code, 1013);
  const heard = slow.events.map(({ event }) => event.piece);
  assert(heard.length > 0);
  assert.deepEqual(heard, [...heard.keys()]);
});
