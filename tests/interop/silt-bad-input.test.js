// What Silt's front-end refuses, and what it lets pass.

import assert from "node:assert/strict";
import { test } from "node:test";

import { RawSocket, SiltPeer, startGateway, until } from "./support/index.js";

const hello = (id) => JSON.stringify({ t: "hello", id });
const event = (json) => `{"t":"event","event":${json}}`;
const presence = (json) => `{"t":"presence","state":${json}}`;
const nested = (levels) => "[".repeat(levels) + "]".repeat(levels);
const jsonOfSize = (bytes) => `"${"x".repeat(bytes - 2)}"`;

async function connect(t, gateway, frames, path = "/silt/room") {
  const raw = await RawSocket.open(t, gateway.url + path);
  for (const frame of frames) raw.send(frame);
  return raw;
}

async function nextError(raw) {
  return JSON.parse(await raw.next((frame) => frame.startsWith('{"t":"error"')));
}

async function assertRefused(raw, code, cause) {
  const error = await nextError(raw);
  assert.match(error.message, cause);
  assert.equal(error.code, code);
  assert.deepEqual(await raw.closed(), { code, reason: error.message });
}

test("a bad frame closes its connection with the cause, and no other", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nevent_size = "1KiB"' });
  const bystander = await SiltPeer.open(t, gateway.url, "room");
  const notUtf8 = Buffer.from(event('"\xff"'), "latin1");

  for (const [frames, code, cause] of [
    [["hello"], 4400, /not a JSON object/],
    [[Buffer.alloc(0)], 4400, /not a JSON object/],
    [['["hello","a"]'], 4400, /not a JSON object/],
    [['{"t":"hello","id":"a"'], 4400, /not valid JSON/],
    [['{"id":"a"}'], 4400, /no `t`/],
    [[hello(undefined)], 4400, /no `id`/],
    [[hello(7)], 4400, /`id` is not a string/],
    [[hello("")], 4400, /the id is empty/],
    [[hello("é".repeat(129))], 4413, /258 bytes; the limit is 256/],
    [[event(1)], 4400, /first frame must be hello/],
    [[hello("a"), hello("b")], 4400, /already said hello/],
    [[hello("c"), '{"t":"event"}'], 4400, /no `event`/],
    [[hello("d"), event('1},{"t":"leave"')], 4400, /not valid JSON/],
    [[hello("e"), notUtf8], 4400, /not valid UTF-8/],
    [[hello("f"), event(jsonOfSize(1025))], 1009, /limits\.event_size/],
    [[hello("g"), event(nested(100_000))], 1009, /100000 levels; the limit is 120/],
  ]) {
    await assertRefused(await connect(t, gateway, frames), code, cause);
  }

  const id = "é".repeat(128);
  await connect(t, gateway, [hello(id), event(jsonOfSize(1024)), event(nested(120))]);
  await until(() => bystander.events.length >= 2 && bystander.peers.size === 1);
  assert.deepEqual(bystander.events, [
    { from: id, event: JSON.parse(jsonOfSize(1024)) },
    { from: id, event: JSON.parse(nested(120)) },
  ]);
  assert.deepEqual(bystander.closures, []);
});

test("a path that names no room is refused", async (t) => {
  const gateway = await startGateway(t);
  await assertRefused(await connect(t, gateway, [], "/silt/"), 4400, /room name is empty/);
  await assertRefused(await connect(t, gateway, [], "/silt/%ff"), 4400, /not UTF-8/);
  await assertRefused(await connect(t, gateway, [], `/silt/${"r".repeat(1025)}`), 4413, /1024/);
});

test("a connection that never says hello is closed, and one that did is not", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nhandshake_time = "2s"' });
  const greeter = await SiltPeer.open(t, gateway.url, "room");
  await assertRefused(await connect(t, gateway, [presence(1)]), 1001, /limits\.handshake_time/);

  await connect(t, gateway, [hello("marker")]);
  await until(() => greeter.peers.has("marker"));
  assert.deepEqual(greeter.frames.slice(1), [{ t: "join", id: "marker" }]);
});

test("unknown types and fields are ignored, and a client cannot speak as the server", async (t) => {
  const gateway = await startGateway(t);
  const hearer = await SiltPeer.open(t, gateway.url, "room", { id: "hearer" });
  const raw = await connect(t, gateway, [
    '{"t":"ping","id":[]}',
    '{"t":"hello","id":"a","version":2}',
    Buffer.from([0x02, 0xff]),
    '{"t":"join","id":"ghost"}',
    '{"t":"leave","id":"a","reason":"left"}',
    event('"marker"'),
  ]);
  await until(() => hearer.events.length > 0);
  assert.deepEqual(hearer.frames.slice(1), [
    { t: "join", id: "a" },
    { t: "event", from: "a", event: "marker" },
  ]);

  hearer.emit("marker");
  await raw.next((frame) => frame.includes("marker"));
  assert.deepEqual(
    raw.inbox.map((frame) => JSON.parse(frame).t),
    ["snapshot"],
  );
});

const STATE_BYTES = 256 * 1024;

for (const [fault, frame, cause] of [
  ["malformed", Buffer.from('\x01{"state":'), /not valid JSON/],
  ["missing", Buffer.from('\x01{"x":1}'), /no `state`/],
  ["too large", presence(jsonOfSize(STATE_BYTES + 1)), /262145 bytes; the limit is 262144/],
  ["too deep", presence(nested(121)), /121 levels; the limit is 120/],
]) {
  test(`a state that is ${fault} is dropped with one error, and the peer stays`, async (t) => {
    const gateway = await startGateway(t);
    const hearer = await SiltPeer.open(t, gateway.url, "room");
    const raw = await connect(t, gateway, [hello("a")]);
    await raw.next();
    for (let count = 0; count < 3; count++) raw.send(frame);
    raw.send(presence(jsonOfSize(STATE_BYTES)));

    await until(() => hearer.peers.get("a")?.length === STATE_BYTES - 2);
    assert.equal(hearer.framesOf("presence").length, 1);
    hearer.emit("marker");
    const { message, ...rest } = JSON.parse(await raw.next());
    assert.match(message, cause);
    assert.deepEqual(rest, { t: "error" });
    assert.equal(JSON.parse(await raw.next()).event, "marker");
  });
}

test("a state that does not fit the room is dropped, and the last one stands", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\npresence_size = "8KiB"' });
  const raw = await connect(t, gateway, [hello("a"), presence(1), presence(jsonOfSize(8192))]);
  const error = await nextError(raw);
  assert.match(error.message, /limits\.presence_size/);
  assert.equal(error.code, undefined);

  const newcomer = await SiltPeer.open(t, gateway.url, "room");
  assert.deepEqual([...newcomer.peers], [["a", 1]]);
});

test("the example client gives up when refused, and returns after a large event", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nevent_size = "1KiB"' });
  const refused = new SiltPeer(t, gateway.url, "room", { id: "" });
  await until(() => refused.client.status === "closed");
  assert.deepEqual(refused.closures, [{ code: 4400, reason: "the id is empty" }]);

  const loud = await SiltPeer.open(t, gateway.url, "room");
  loud.emit("x".repeat(1024));
  await until(() => loud.framesOf("snapshot").length === 2);
  assert.equal(loud.closures[0].code, 1009);
});
