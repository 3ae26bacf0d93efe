// Listing, following, kicking and deleting rooms over HTTP.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { get } from "node:http";
import { test } from "node:test";

import { add, call, RoomApi } from "./support/api.js";
import { ownedDrive, Resource } from "./support/atomic/index.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  defer,
  LoroPeer,
  noise,
  SiltPeer,
  startGateway,
  until,
  YjsPeer,
} from "./support/index.js";

const ODD_NAMES = ["a", "a\0", "a/../b", "ab", "abc", "a b?#%+", "<i>\r\nend: x", "é", "😀"];

const byBytes = (a, b) => Buffer.compare(Buffer.from(a), Buffer.from(b));

async function listAll(gateway, query = {}) {
  const rooms = [];
  for (let after = ""; after !== null;) {
    const search = new URLSearchParams({ ...query, after });
    const { body } = await call(gateway, "GET", `/api/rooms?${search}`);
    assert.ok(body.rooms.length <= (query.limit ?? 100));
    rooms.push(...body.rooms);
    after = body.next;
  }
  return rooms;
}

const namesIn = async (gateway, query) => (await listAll(gateway, query)).map((it) => it.name);

test("rooms with odd names are listed in order, page by page, and none is loaded", async (t) => {
  const gateway = await startGateway(t);
  const stored = [...ODD_NAMES, "n".repeat(1024)];
  for (const name of stored) {
    await new RoomApi(gateway, name).patch([add("/name", name)], "?document=loro");
  }
  await new RoomApi(gateway, "n".repeat(1025)).expect(400, "GET");
  await gateway.restart();
  const loads = gateway.logLines("room loaded").length;
  await SiltPeer.open(t, gateway.url, "aa");

  const all = [...stored, "aa"].sort(byBytes);
  for (const limit of [1, 2, 3, 1000]) {
    for (const prefix of ["", "a", "ab", "é", "zz"]) {
      const expected = all.filter((name) => name.startsWith(prefix));
      assert.deepEqual(await namesIn(gateway, { limit, prefix }), expected, `${limit} ${prefix}`);
    }
  }
  const live = (await listAll(gateway)).filter((room) => room.loaded || room.members > 0);
  assert.deepEqual(
    live.map(({ name, members, addresses }) => [name, members, addresses.yjs.url]),
    [["aa", 1, `${gateway.url}/yjs/aa`]],
  );
  assert.equal(gateway.logLines("room loaded").length, loads);
  for (const name of stored) assert.deepEqual(await new RoomApi(gateway, name).json(), { name });
  for (const limit of [0, 1001, "many"]) {
    assert.equal((await call(gateway, "GET", `/api/rooms?limit=${limit}`)).status, 400);
  }
});

test("an event reaches Silt, Automerge and followers in a room with no bridge", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nevent_size = "1KiB"' });
  const automerge = await AutomergePeer.create(t, gateway.url);
  await automerge.settled();
  const heard = [];
  automerge.handle.on("ephemeral-message", (it) => heard.push([it.senderId, it.message]));
  const silt = await SiltPeer.open(t, gateway.url, automerge.room, { id: "ann" });
  const api = new RoomApi(gateway, automerge.room);
  const stream = await api.follow(t);

  const [from, event] = ["bill\n\nevent: end", { text: "a\r\nb", n: [1.5] }];
  await api.expect(400, "POST", "/events", "{");
  await api.expect(413, "POST", "/events", `"${"x".repeat(1023)}"`);
  const route = `/events?from=${encodeURIComponent(from)}`;
  await api.expect(204, "POST", route, JSON.stringify(event, null, "\r\n"));
  await api.expect(204, "POST", "/events", `"${"x".repeat(1022)}"`);
  const expected = [
    { from, event },
    { from: "api", event: "x".repeat(1022) },
  ];
  await until(() => heard.length === 2 && silt.events.length === 2, "both events");
  assert.deepEqual(silt.events, expected);
  assert.deepEqual(heard, expected.map(Object.values));

  silt.emit("from Silt");
  await stream.latest("event", (it) => it.from === "ann");
  automerge.handle.broadcast({ n: 1 });
  await stream.latest("event", (it) => it.event.n === 1);
  assert.deepEqual(stream.of("event"), [
    ...expected,
    { from: "ann", event: "from Silt" },
    { from: automerge.repo.peerId, event: { n: 1 } },
  ]);
  // It echoes each event, and the largest has grown as CBOR.
  assert.deepEqual(automerge.closures, []);
});

for (const Client of CLIENTS) {
  test(`${Client.protocol}: a follower sees edits coalesced, members, and the stop`, async (t) => {
    const gateway = await startGateway(t);
    const peer = await Client.create(t, gateway.url);
    peer.append("\n\ndata: ");
    await peer.settled();
    const api = new RoomApi(gateway, peer.room);
    const stream = await api.follow(t);
    const members = await stream.latest("members");
    assert.deepEqual(stream.all[0], { type: "document", data: { text: "\n\ndata: " } });
    assert.deepEqual(
      members.map((it) => [it.protocol, it.transport, it.permission, it.address]),
      [
        [Client.protocol, "websocket", "write", "127.0.0.1"],
        ["http", "http", "read", "127.0.0.1"],
      ],
    );

    for (let count = 0; count < 200; count++) peer.append("x");
    await stream.latest("document", ({ text }) => text === peer.text());
    assert.ok(stream.of("document").length < 200);
    const other = await api.follow(t);
    await stream.latest("members", (list) => list.length === 3);
    other.close();
    await stream.latest("members", (list) => list.length === 2);
    await gateway.stop();
    assert.match(await stream.ended(), /stopping/);
  });

  test(`${Client.protocol}: a kicked client stays away, and the others stay`, async (t) => {
    const gateway = await startGateway(t);
    const kicked = await Client.create(t, gateway.url);
    kicked.append("before");
    await kicked.settled();
    const [other, api] = [
      await Client.open(t, gateway.url, kicked.room),
      new RoomApi(gateway, kicked.room),
    ];
    const [first, second] = (await api.status()).members;
    await api.expect(204, "DELETE", `/members/${first.id}`);
    await api.expect(404, "DELETE", `/members/${first.id}`);
    await api.expect(400, "DELETE", "/members/first");

    // The time that another client takes to come back twice is enough for the kicked one to.
    assert.deepEqual((await api.status()).members, [second]);
    kicked.append(" unheard");
    for (const more of [",", " after"]) {
      other.socket.terminate();
      const count = other.closures.length;
      await until(() => other.closures.length > count && other.socket.readyState === 1, "a return");
      other.append(more);
      await until(async () => (await api.json()).text.endsWith(more), "its edit");
    }
    assert.deepEqual(await api.json(), { text: "before, after" });
    assert.equal((await api.status()).members.length, 1);
  });

  test(`${Client.protocol}: a deleted room is gone, and kill -9 does not revive it`, async (t) => {
    const gateway = await startGateway(t, { config: "[store]\ncompact_after = 2" });
    const peer = await Client.create(t, gateway.url);
    const [api, neighbour] = [peer.room, `${peer.room}0`].map((it) => new RoomApi(gateway, it));
    await neighbour.patch([add("/n", 1)], "?document=yjs");
    for (const word of ["to ", "be ", "deleted"]) {
      peer.append(word);
      await peer.settled();
    }
    const stream = await api.follow(t);
    await api.expect(204, "DELETE");
    assert.match(await stream.ended(), /deleted/);
    await api.expect(404, "GET", "/json");
    await api.expect(404, "DELETE");
    await peer.close();

    await gateway.kill();
    await gateway.restart();
    assert.deepEqual(await namesIn(gateway), [`${peer.room}0`]);
    await api.patch([add("/text", "anew")], `?document=${Client.protocol}`);
    await gateway.restart();
    await converged([await Client.open(t, gateway.url, peer.room)], "anew");
  });
}

test("kicking all ends Silt members and followers for good", async (t) => {
  const gateway = await startGateway(t);
  const [silt, api] = [await SiltPeer.open(t, gateway.url, "r"), new RoomApi(gateway, "r")];
  const stream = await api.follow(t);
  assert.deepEqual(await stream.latest("document"), {});
  await api.expect(204, "DELETE", "/members");
  assert.match(await stream.ended(), /operator/);
  await until(() => silt.client.status === "closed", "the client to give up");
  assert.deepEqual(await namesIn(gateway), []);
});

test("a follower that does not read is let go, and holds up nobody", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nbacklog_size = "256KiB"' });
  const api = new RoomApi(gateway, "r");
  await YjsPeer.open(t, gateway.url, "r");
  const request = get(`${gateway.httpUrl}${api.path}/events`);
  defer(t, () => request.destroy());
  const [response] = await once(request, "response");
  const event = JSON.stringify(noise(100_000, 1));
  for (let sent = 0; (await api.status()).members.length > 1; sent++) {
    assert.ok(sent < 500, "50 MB wait for the follower");
    await api.expect(204, "POST", "/events", event);
  }
  const text = Buffer.concat(await response.toArray()).toString();
  assert.match(text.slice(-200), /event: end\ndata: .*limits\.backlog_size.*\n\n$/);
});

test("a deletion that the disk fails is refused, and leaves no damage", async (t) => {
  const gateway = await startGateway(t);
  const limitFileSize = (bytes) =>
    execFileSync("prlimit", ["--pid", `${gateway.process.pid}`, `--fsize=${bytes}:unlimited`]);
  const api = new RoomApi(gateway, "r");
  await api.patch([add("/old", 1)], "?document=yjs");

  limitFileSize(1);
  await api.expect(503, "DELETE");
  await api.expect(503, "GET", "/json");
  limitFileSize("unlimited");
  await gateway.logged("the store has recovered");
  await api.patch([add("/new", 2)], "?document=yjs");
  await gateway.restart();
  assert.equal((await api.json()).new, 2);
});

test("a bridged room's Automerge id outlasts its document, and goes with the empty room", async (t) => {
  const gateway = await startGateway(t, { flags: ["--bridge", "docs/*"] });
  const api = new RoomApi(gateway, "docs/plan");
  await api.patch([add("/text", "plan")], "?document=loro");
  const { document } = (await api.status()).addresses.automerge;
  await api.expect(204, "DELETE");
  await gateway.restart({ flags: [] });
  await api.patch([add("/text", "anew")], "?document=automerge");
  await converged([await AutomergePeer.open(t, gateway.url, document)], "anew");

  await api.expect(204, "DELETE");
  await api.expect(204, "DELETE");
  await gateway.restart();
  await api.patch([add("/text", "another")], "?document=automerge");
  assert.equal((await api.status()).addresses.automerge, undefined);
  await assert.rejects(AutomergePeer.open(t, gateway.url, document), /unavailable/);
});

test("a deleted drive is destroyed with all in it, and no peer brings it back", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const note = new Resource("did:ad:note");
  note.set({ parent: drive.subject });
  await owner.upload(drive, [note]);
  const [api, below] = [drive, note].map((it) => new RoomApi(gateway, it.subject));
  const stream = await below.follow(t);
  await api.expect(204, "DELETE");
  assert.match(await stream.ended(), /destroyed/);

  await gateway.kill();
  await gateway.restart();
  await (await connect({ agent: owner.agent })).commit(note.edit(owner.agent, { name: "back" }));
  await assert.rejects(LoroPeer.open(t, gateway.url, note.subject), /destroyed/);
  await below.expect(410, "POST", "/documents/loro", note.snapshot());
  await api.expect(410, "GET", "/json");
  assert.deepEqual(await namesIn(gateway), []);
});

test("pages from admitted origins get CORS headers, and others nothing", async (t) => {
  const origin = "https://app.example";
  const gateway = await startGateway(t, { config: `origins = ["${origin}"]` });
  const path = "/api/rooms/r/json?document=yjs";
  const preflight = await call(gateway, "OPTIONS", path, undefined, {
    origin,
    "access-control-request-method": "PATCH",
    "access-control-request-headers": "authorization",
  });
  assert.equal(preflight.status, 204);
  assert.match(preflight.headers.get("access-control-allow-methods"), /PATCH/);
  assert.equal(preflight.headers.get("access-control-allow-headers"), "authorization");

  const foreign = await call(gateway, "PATCH", path, [add("/n", 1)], { origin: "https://a.test" });
  assert.deepEqual(
    [foreign.status, foreign.headers.get("access-control-allow-origin")],
    [403, null],
  );
  const { status, headers } = await call(gateway, "GET", path, undefined, { origin });
  assert.deepEqual([status, headers.get("access-control-allow-origin")], [404, origin]);
});
