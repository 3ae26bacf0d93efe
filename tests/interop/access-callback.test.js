// The operator's backend as the judge of tokens.

import assert from "node:assert/strict";
import { test } from "node:test";

import { automergeOptions, backend, ENTER, joinLoro, PAGE } from "./support/access.js";
import { Agent, WireClient } from "./support/atomic/index.js";
import {
  AutomergePeer,
  converged,
  loroClient,
  RawSocket,
  SiltPeer,
  startGateway,
  until,
  YjsPeer,
} from "./support/index.js";

const WRITE = { permission: "write" };

async function judged(t, answer, settings = "") {
  const judge = await backend(t, answer);
  const config = `origins = ["${PAGE}"]\n[auth]\ncallback = "${judge.url}"\n${settings}`;
  return { judge, gateway: await startGateway(t, { config, env: { SYNCMUX_LOG: "trace" } }) };
}

test("the backend's answer is the right, on every protocol", async (t) => {
  const { gateway, judge } = await judged(t, ({ token }) =>
    token === "unknown" ? 401 : { permission: token },
  );
  const { url } = gateway;
  const author = await AutomergePeer.create(t, url, automergeOptions(url, "write"));
  const { room } = author;
  const writers = [author, await ENTER.loro(t, url, room, "write")];
  for (const writer of [...writers, await ENTER.yjs(t, url, room, "write")]) {
    writer.append("hello");
    await writer.settled();
  }
  await assert.rejects(ENTER.loro(t, url, room), /a token is needed/);
  for (const enter of Object.values(ENTER)) {
    await converged([await enter(t, url, room, "read")], "hello");
    await assert.rejects(enter(t, url, room, "none"), /no right|unavailable/);
  }
  await assert.rejects(ENTER.yjs(t, url, room, "unknown"), /4403 the backend has refused/);
  assert.deepEqual(judge.asked[0], { token: "write", room });
  assert(judge.asked.every(({ token }) => token));
});

test("one request serves all who ask at once, and those who ask soon after", async (t) => {
  let release;
  const released = new Promise((resolve) => (release = resolve));
  const { gateway, judge } = await judged(
    t,
    ({ room }) => (room === "slow" ? released : WRITE),
    'request_time = "1m"\ncallback_cache_time = "1h"',
  );
  const clients = [1, 2, 3].map(() => loroClient(t, gateway.url));
  const slow = clients.map((client) => joinLoro(client, "slow", "ann"));
  // A room that waits holds up no other on its socket.
  for (const client of clients) await joinLoro(client, "quick", "ann");
  assert.deepEqual(gateway.logLines(/room loaded.*slow/), []);
  release(WRITE);
  await Promise.all(slow);
  await ENTER.loro(t, gateway.url, "slow", "bob");
  assert.deepEqual(judge.asked.map(({ token, room }) => `${token} ${room}`).sort(), [
    "ann quick",
    "ann slow",
    "bob slow",
  ]);
});

for (const [fault, answer, logged] of [
  ["is slow", () => undefined, /auth.request_time/],
  ["fails", () => 500, /answered 500/],
  ["hangs up", (_, response) => void response.destroy(), /closed|reset/],
  ["redirects", (_, response) => void response.writeHead(302, { location: "/" }).end(), /302/],
  ["answers garbage", ({ token }) => ({ permission: token }), /not JSON with a `permission`/],
  ["answers nothing", () => ({}), /not JSON with a `permission`/],
  ["answers too much", () => ({ ...WRITE, more: "x".repeat(1 << 20) }), /length limit/],
]) {
  test(`while the backend ${fault}, a client is refused and keeps trying`, async (t) => {
    const { gateway, judge } = await judged(t, answer, 'request_time = "2s"');
    const peer = new SiltPeer(t, gateway.url, "room", { token: "opaque-token" });
    await until(() => peer.closures.length > 0);
    assert.deepEqual(peer.closures[0], { code: 1013, reason: "rights cannot be checked for now" });
    assert.match(await gateway.logged("auth.callback has failed"), logged);

    judge.answer = () => WRITE;
    await peer.joined();
    assert.deepEqual(gateway.logLines("opaque-token"), []);
  });
}

test("a backend that is down lets nobody in", async (t) => {
  const { gateway, judge } = await judged(t, () => WRITE);
  judge.stop();
  await assert.rejects(ENTER.yjs(t, gateway.url, "room", "ann"), /1013/);
  await assert.rejects(ENTER.loro(t, gateway.url, "room", "ann"), /for now/);
  assert.equal((await fetch(`${gateway.httpUrl}/api/rooms/room?token=ann`)).status, 503);
  assert.deepEqual(gateway.logLines("room loaded"), []);
});

test("a seat follows the backend's answers as they age", async (t) => {
  const { gateway, judge } = await judged(t, () => WRITE, 'callback_cache_time = "200ms"');
  const loro = await ENTER.loro(t, gateway.url, "room", "ann");
  const yjs = await YjsPeer.open(t, gateway.url, "room", { params: { token: "ann" } });
  const url = `${gateway.url}/ws?token=ann`;
  const atomic = await WireClient.open(t, gateway, { agent: new Agent(), url });
  await atomic.subscribe(await atomic.createDrive());
  const rights = () => loro.client.received.flatMap(({ permission }) => permission ?? []);
  const asked = judge.asked.length;
  await until(() => judge.asked.length > asked + 6);
  assert.deepEqual([rights(), yjs.closures, atomic.raw.closure], [["write"], [], undefined]);

  judge.answer = () => ({ permission: "read" });
  await until(() => rights().at(-1) === "read");
  judge.answer = () => 403;
  await until(() => loro.status === "error" && yjs.closures.at(-1)?.code === 4403);
  assert.equal((await atomic.raw.closed()).code, 1013);
});

test("the backend names subjects and admins, and vouches for idle connections", async (t) => {
  const answer = ({ token }) => ({ permission: "read", subject: token, admin: token === "root" });
  const { gateway, judge } = await judged(t, answer, '[limits]\nauth_time = "1s"');
  const idle = await RawSocket.open(t, `${gateway.url}/loro?token=ann`);
  await ENTER.loro(t, gateway.url, "room", "ann");
  const get = (path, token) => fetch(`${gateway.httpUrl}${path}?token=${token}`);
  assert.equal((await get("/api/rooms", "ann")).status, 403);
  assert.equal((await get("/api/rooms", "root")).status, 200);
  const [{ subject, permission }] = (await (await get("/api/rooms/room", "root")).json()).members;
  assert.deepEqual([subject, permission], ["ann", "read"]);

  for (const reply of [401, { permission: "none" }]) {
    judge.answer = (question) => (question.token === "eve" ? reply : answer(question));
    const stranger = await RawSocket.open(t, `${gateway.url}/loro?token=eve`);
    assert.match((await stranger.closed()).reason, /limits.auth_time/);
  }
  assert.equal(idle.closure, undefined);
});

test("a stream ends when the backend takes back its admin right", async (t) => {
  const { gateway, judge } = await judged(
    t,
    () => ({ permission: "write", admin: true }),
    'callback_cache_time = "200ms"',
  );
  const stream = await fetch(`${gateway.httpUrl}/api/rooms/room/events?token=root`);
  assert.equal(stream.status, 200);
  judge.answer = () => ({ permission: "write", admin: false });
  assert.match(await stream.text(), /the rights have changed/);
});
