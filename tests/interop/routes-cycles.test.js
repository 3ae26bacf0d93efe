// Rings and diamonds of routes deliver once, and fall silent.

import assert from "node:assert/strict";
import { test } from "node:test";

import { RoomApi } from "./support/api.js";
import { openBridged } from "./support/bridged.js";
import { CLIENTS, converged, SiltPeer, startGateway } from "./support/index.js";
import { ATTEND } from "./support/roster.js";
import {
  BRIDGE_ALL,
  fallsSilent,
  heardUntil,
  roomFor,
  route,
  seed,
  sees,
} from "./support/routes.js";

const NAMES = ["a", "b", "c", "d"];

/** `senders` are the rooms from which a path leads to every other. */
const SHAPES = {
  "a ring": { edges: ["ab", "bc", "cd", "da"], senders: NAMES },
  "a two-way ring": { edges: ["ab", "bc", "cd", "da"], senders: NAMES, direction: "both" },
  "a diamond": { edges: ["ab", "ac", "bd", "cd"], senders: ["a"] },
};

/** A gateway with the shape's routes, and a way to put something in each of its rooms. */
async function start(t, { edges, direction }, protocol, more = "") {
  const rooms = Object.fromEntries(NAMES.map((name) => [name, roomFor(protocol, name)]));
  const routes = edges.map(([from, to]) => route({ from: rooms[from], to: rooms[to], direction }));
  const gateway = await startGateway(t, { config: routes.join("") + more });
  const inEach = async (open) => {
    const opened = {};
    for (const name of NAMES) opened[name] = await open(rooms[name], name);
    return opened;
  };
  return { gateway, rooms, inEach };
}

/** Those whose presence reaches a room of the shape. */
function visibleIn({ senders }, name) {
  if (senders === NAMES) return NAMES.filter((other) => other !== name);
  return { a: [], b: ["a"], c: ["a"], d: ["a", "b", "c"] }[name];
}

/** Each sender types its name, and every peer must get that once. */
async function typeInTurn(gateway, peers, senders) {
  const all = Object.values(peers);
  let text = await converged(all, ">");
  for (const name of senders) {
    peers[name].append(name);
    text = await converged(all, text + name);
  }
  await fallsSilent(gateway);
  assert.deepEqual(new Set(all.map((peer) => peer.text())), new Set([text]));
}

for (const [title, shape] of Object.entries(SHAPES)) {
  for (const Client of CLIENTS) {
    test(`${title} of ${Client.protocol} documents`, async (t) => {
      const { gateway, rooms, inEach } = await start(t, shape, Client.protocol);
      await seed(gateway, rooms.a, Client.protocol, ">");
      const peers = await inEach((room) => Client.open(t, gateway.url, room));
      await typeInTurn(gateway, peers, shape.senders);
      const { mirror } = await new RoomApi(gateway, rooms.d).status();
      assert.equal(mirror, !shape.senders.includes("d"));
    });
  }

  test(`${title} of bridged rooms, with another CRDT in each`, async (t) => {
    const { gateway, inEach } = await start(t, shape, "yjs", BRIDGE_ALL);
    await seed(gateway, "a", "loro", ">");
    const clientOf = (room) => CLIENTS[NAMES.indexOf(room) % CLIENTS.length];
    const peers = await inEach((room) => openBridged(t, gateway, clientOf(room), room));
    await typeInTurn(gateway, peers, shape.senders);
  });

  for (const protocol of ["silt", "yjs", "loro"]) {
    test(`${title} of ${protocol} presence, which a member leaves`, async (t) => {
      const { gateway, inEach } = await start(t, shape, protocol);
      const attend = (room, name) => ATTEND[protocol](t, gateway.url, room, name, { name });
      const members = await inEach(attend);
      const allSee = async (names, shown) => {
        for (const name of names) await sees(members[name], visibleIn(shape, name).flatMap(shown));
      };
      await allSee(NAMES, (name) => name);
      members.a.set({ name: "moved" });
      await allSee(NAMES, (name) => (name === "a" ? "moved" : name));

      await members.a.leave();
      const withoutA = (name) => (name === "a" ? [] : name);
      await allSee(["b", "c", "d"], withoutA);
      await fallsSilent(gateway);
      await allSee(["b", "c", "d"], withoutA);
      // No copy is left in the room that it came from.
      await sees(await attend("a", "late"), visibleIn(shape, "a"));
    });
  }

  test(`${title} of events`, async (t) => {
    const { gateway, inEach } = await start(t, shape, "silt");
    const members = await inEach((room, id) => SiltPeer.open(t, gateway.url, room, { id }));
    // Equal events are still two events.
    const burst = ["same", "same", 1, 2, 3];
    for (const name of shape.senders) {
      for (const event of [...burst, `end of ${name}`]) members[name].emit(event);
    }
    for (const [name, member] of Object.entries(members)) {
      for (const sender of shape.senders) {
        if (sender !== name) await heardUntil(member, `end of ${sender}`);
      }
    }

    await fallsSilent(gateway);
    for (const [name, { events }] of Object.entries(members)) {
      for (const sender of NAMES) {
        const heard = events.filter(({ from }) => from === sender).map(({ event }) => event);
        const isHeard = sender !== name && shape.senders.includes(sender);
        assert.deepEqual(
          heard,
          isHeard ? [...burst, `end of ${sender}`] : [],
          `${sender} in ${name}`,
        );
      }
    }
  });
}

test("a Silt member whose connection ends leaves each room of a ring once", async (t) => {
  const { gateway, inEach } = await start(t, SHAPES["a two-way ring"], "silt");
  const open = (room, id) => SiltPeer.open(t, gateway.url, room, { id, state: { name: id } });
  const { a, ...others } = await inEach(open);
  for (const [name, member] of Object.entries(others)) {
    await sees(member, visibleIn(SHAPES["a ring"], name));
  }

  await a.drop();
  for (const [name, member] of Object.entries(others)) {
    await sees(
      member,
      ["b", "c", "d"].filter((other) => other !== name),
    );
  }
  await fallsSilent(gateway);
  for (const member of Object.values(others)) {
    assert.deepEqual(member.framesOf("leave"), [{ t: "leave", id: "a", reason: "timeout" }]);
  }
});
