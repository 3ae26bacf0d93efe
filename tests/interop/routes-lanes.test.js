// Routes between lanes: events into a list, and a document's changes out as events.

import assert from "node:assert/strict";
import { test } from "node:test";

import { followDocuments } from "../../examples/silt/follow.js";
import { add, call, replace, RoomApi } from "./support/api.js";
import { content } from "./support/bridged.js";
import { CLIENTS, SiltPeer, startGateway, until } from "./support/index.js";
import { becomes, fallsSilent, heardUntil, roomFor, route, seed } from "./support/routes.js";

const toList = (from, to, crdt, list) => route({ from, to, convert: "events-to-list", crdt, list });
const toEvents = (from, to) => route({ from, to, convert: "changes-to-events" });

const withoutTimes = (items) => items?.map(({ from, event }) => ({ from, event }));

async function storedList(gateway, room, list = "events") {
  return (await call(gateway, "GET", `${new RoomApi(gateway, room).path}/json`)).body[list];
}

/** A Silt member with the example's follower, and its latest version of each document. */
async function follow(t, gateway, room) {
  const member = new SiltPeer(t, gateway.url, room);
  const documents = {};
  followDocuments(member.client, (document, source) => (documents[source] = document));
  await member.joined();
  const changes = () =>
    member.events.filter(({ from }) => from === "syncmux").map((it) => it.event);
  return { member, documents, changes };
}

for (const Client of CLIENTS) {
  const { protocol } = Client;

  test(`${protocol}: events become a list, once each, in order and for good`, async (t) => {
    const room = roomFor(protocol, "game");
    const gateway = await startGateway(t, { config: toList(room, room, protocol) });
    const began = Date.now();
    const ann = await SiltPeer.open(t, gateway.url, room, { id: "ann" });
    const moves = Array.from({ length: 50 }, (_, turn) => ({ turn }));
    const events = ["same", "same", null, 1.5, { deep: [true, { é: "😀" }] }, ...moves];
    for (const event of events) ann.emit(event);
    const expected = events.map((event) => ({ from: "ann", event }));
    await becomes(async () => withoutTimes(await storedList(gateway, room)), expected);
    for (const { time } of await storedList(gateway, room)) {
      assert(Math.abs(new Date(time) - began) < 600_000, `the time ${time}`);
    }

    await ann.close();
    await gateway.kill();
    await gateway.start();
    const reader = await Client.open(t, gateway.url, room);
    assert.deepEqual(withoutTimes(content(reader).events), expected);
    (await SiltPeer.open(t, gateway.url, room, { id: "bob" })).emit("later");
    expected.push({ from: "bob", event: "later" });
    await becomes(() => withoutTimes(content(reader).events), expected);
  });

  test(`${protocol}: a Silt client follows a text by its splices`, async (t) => {
    const room = roomFor(protocol, "notes");
    const gateway = await startGateway(t, { config: toEvents(room, room) });
    await seed(gateway, room, protocol, "😀 é world");
    const writer = await Client.open(t, gateway.url, room);
    const early = await follow(t, gateway, room);
    await becomes(() => early.documents[room], { text: "😀 é world" });

    writer.splice(5, 0, "big ");
    await becomes(() => early.documents[room], { text: "😀 é big world" });
    const splice = { op: "splice", path: "/text", index: 5, delete: 0, insert: "big " };
    assert.deepEqual(early.changes().at(-1).patch, [splice]);

    const late = await follow(t, gateway, room);
    // These two faces share their first UTF-16 unit.
    writer.splice(0, 2, "😁");
    writer.splice(3, 2, "");
    for (const { documents } of [early, late]) {
      await becomes(() => documents[room], { text: "😁 big world" });
    }
  });

  test(`${protocol}: a Silt client follows maps and lists`, async (t) => {
    const room = roomFor(protocol, "board");
    const gateway = await startGateway(t, { config: toEvents(room, "viewers") });
    const api = new RoomApi(gateway, room);
    await api.patch([add("/cards", [{ title: "one" }, "two"])], `?document=${protocol}`);
    const { documents, changes } = await follow(t, gateway, "viewers");
    await becomes(() => documents[room], await api.json());

    for (const operation of [
      add("/cards/1", { title: "between", tags: [] }),
      add("/cards/1/tags/-", "new"),
      replace("/cards/0/title", "first"),
      add("/a~1b~0c", { n: 1 }),
      replace("/a~1b~0c/n", null),
      { op: "move", from: "/cards/0", path: "/cards/2" },
      { op: "remove", path: "/cards/0/tags" },
      { op: "remove", path: "/cards/1" },
    ]) {
      await api.patch([operation]);
      await becomes(() => documents[room], await api.json());
      assert("patch" in changes().at(-1));
    }
  });

  test(`${protocol}: both conversions in one room do not feed each other`, async (t) => {
    const room = roomFor(protocol, "game");
    const config = toList(room, room, protocol) + toEvents(room, room);
    const gateway = await startGateway(t, { config });
    const { documents } = await follow(t, gateway, room);
    const ann = await SiltPeer.open(t, gateway.url, room, { id: "ann" });
    ann.emit("move");
    await until(() => documents[room]?.events?.length > 0, "the list at the follower");
    await seed(gateway, room, protocol, "an edit");
    await until(() => documents[room].text === "an edit", "the text at the follower");

    await fallsSilent(gateway);
    const list = await storedList(gateway, room);
    assert.deepEqual(withoutTimes(list), [{ from: "ann", event: "move" }]);
    assert.deepEqual(documents[room].events, list);
  });
}

test("many rooms' events go into one named list, and still reach their own rooms", async (t) => {
  const gateway = await startGateway(t, { config: toList("match/*", "log", "yjs", "moves") });
  const moves = async () => withoutTimes(await storedList(gateway, "log", "moves"));
  const ann = await SiltPeer.open(t, gateway.url, "match/1", { id: "ann" });
  const bob = await SiltPeer.open(t, gateway.url, "match/1", { id: "bob" });
  ann.emit("e4");
  assert.deepEqual(await heardUntil(bob, "e4"), ["e4"]);
  await becomes(moves, [{ from: "ann", event: "e4" }]);

  await call(gateway, "POST", "/api/rooms/match%2F2/events?from=referee", { winner: "eve" });
  await becomes(moves, [
    { from: "ann", event: "e4" },
    { from: "referee", event: { winner: "eve" } },
  ]);
});

test("a follower keeps many rooms' documents apart", async (t) => {
  const gateway = await startGateway(t, { config: toEvents("score/*", "board") });
  const { documents } = await follow(t, gateway, "board");
  await seed(gateway, "score/1", "yjs", "1:0");
  await seed(gateway, "score/2", "loro", "0:0");
  await becomes(() => documents, { "score/1": { text: "1:0" }, "score/2": { text: "0:0" } });
  await new RoomApi(gateway, "score/2").patch([replace("/text", "0:1")]);
  await becomes(() => documents, { "score/1": { text: "1:0" }, "score/2": { text: "0:1" } });
});
