// One roster and one event lane for all protocols in a bridged room.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { isDeepStrictEqual } from "node:util";

import { AutomergePeer, SiltPeer, startGateway, until, YjsPeer } from "./support/index.js";
import { ATTEND, commonRoom } from "./support/roster.js";

const KINDS = Object.keys(ATTEND);
const EXTRAS = { text: "é😀", at: 1_700_000_000_000, ratio: -0.5, list: [null, true, { a: [] }] };

/** A gateway with one attendee of each kind, named after it, who all see each other. */
async function gathering(t, flags = ["--bridge", "*"]) {
  const gateway = await startGateway(t, { flags });
  const room = await commonRoom(t, gateway.url);
  const people = new Map();
  const scene = {
    gateway,
    room,
    people,
    async arrive(kind, name = kind) {
      const state = { name, x: 0, ...EXTRAS };
      const attendee = await ATTEND[kind](t, gateway.url, room, name, state);
      people.set(name, Object.assign(attendee, { state }));
    },
    move(name, state) {
      people.get(name).state = state;
      people.get(name).set(state);
    },
    /** Waits until each sees exactly the others' present states. */
    agree() {
      const byName = (states) => states.toSorted((a, b) => (a?.name < b?.name ? -1 : 1));
      const seen = () => [...people.values()].map((me) => byName([...me.others().values()]));
      const others = (me) => [...people.values()].filter((other) => other !== me);
      const wanted = [...people.values()].map((me) => byName(others(me).map((it) => it.state)));
      return until(() => isDeepStrictEqual(seen(), wanted), "one roster", { state: seen });
    },
  };
  for (const kind of KINDS) await scene.arrive(kind);
  return scene;
}

const keysOf = (people) => [...people.values()].map((me) => [...me.others().keys()].sort());

describe("a bridged room", { concurrency: true }, () => {
  test("four kinds of client see each other arrive, move and leave", async (t) => {
    const scene = await gathering(t);
    await scene.agree();
    const identities = keysOf(scene.people);
    for (const name of KINDS) {
      scene.move(name, { name, x: 1, fresh: "the other fields are gone" });
      await scene.agree();
    }
    assert.deepEqual(keysOf(scene.people), identities);

    for (const [how, reason] of [
      ["leave", "left"],
      ["drop", "timeout"],
    ]) {
      for (const kind of KINDS) {
        const name = `${kind} who will ${how}`;
        await scene.arrive(kind, name);
        await scene.agree();
        const witness = await SiltPeer.open(t, scene.gateway.url, scene.room, { id: "witness" });
        const [id] = [...witness.peers].find(([, state]) => state?.name === name);
        await scene.people.get(name)[how]();
        scene.people.delete(name);
        const leave = await until(() => witness.framesOf("leave")[0]);
        assert.deepEqual(leave, { t: "leave", id, reason });
        await witness.close();
        await scene.agree();
      }
    }
  });

  test("everyone is back after a lost connection, and after a restart", async (t) => {
    const scene = await gathering(t);
    await scene.agree();
    for (const kind of KINDS) {
      const witness = await SiltPeer.open(t, scene.gateway.url, scene.room);
      scene.people.get(kind).blip();
      await until(() => witness.framesOf("join").length > 0, `${kind} to return`);
      await witness.close();
      await scene.agree();
    }
    await scene.gateway.restart();
    for (const name of KINDS) scene.move(name, { name, x: 2, ...EXTRAS });
    await scene.agree();
  });

  test("idle members outlast every client's expiry, and nothing echoes", async (t) => {
    const scene = await gathering(t);
    const listener = await YjsPeer.open(t, scene.gateway.url, scene.room);
    const witness = await SiltPeer.open(t, scene.gateway.url, scene.room);
    await until(() => listener.awareness.getStates().size === KINDS.length + 2);
    const removed = [];
    listener.awareness.on("change", (change) => removed.push(...change.removed));

    // Seven renewals take over 60 s, by when `Presence`, the most patient, would have pruned.
    const [silt] = [...listener.awareness.getStates()].find(([, { name }]) => name === "silt");
    let renewals = 0;
    listener.awareness.on("update", ({ updated }) => (renewals += updated.includes(silt)));
    const before = listener.received.length;
    await until(() => renewals >= 7, "renewals", { timeout: 150_000 });

    for (const me of scene.people.values()) {
      assert.equal([...me.others().values()].filter((state) => state?.name).length, 3);
    }
    assert.deepEqual([removed, witness.framesOf("leave")], [[], []]);
    assert(witness.framesOf("presence").length <= KINDS.length, "states that had not changed");
    assert(listener.received.length - before < 60, "far more frames than renewals");
  });

  test("Silt events and Automerge broadcasts cross in order, with their sender", async (t) => {
    const { gateway, room } = await gathering(t);
    const silt = await SiltPeer.open(t, gateway.url, room, { id: "sam" });
    const automerge = await AutomergePeer.open(t, gateway.url, room, { peerId: "amy" });
    const bouncer = await AutomergePeer.open(t, gateway.url, room);
    const heard = [];
    automerge.handle.on("ephemeral-message", ({ senderId, message }) => {
      if (!message.__presence) heard.push({ from: senderId, event: message });
    });

    const events = Array.from({ length: 200 }, (_, n) => ({ n, ...EXTRAS }));
    for (const event of events) {
      silt.emit(event);
      automerge.handle.broadcast(event);
    }
    await until(() => heard.length >= events.length && silt.events.length >= events.length);
    // The marker travels behind all that this client has sent back.
    await until(() => bouncer.adapter.received.filter((m) => m.senderId === "sam").length > 200);
    bouncer.handle.broadcast({ marker: true });
    await until(() => heard.at(-1).event.marker && silt.events.at(-1).event.marker);

    const from = (sender) => events.map((event) => ({ from: sender, event }));
    assert.deepEqual(heard.slice(0, -1), from("sam"));
    assert.deepEqual(silt.events.slice(0, -1), from("amy"));
  });
});

test("in a room that no pattern matches, each protocol sees only its own kind", async (t) => {
  const scene = await gathering(t, ["--bridge", "docs/*"]);
  for (const kind of KINDS) await scene.arrive(kind, `${kind} 2`);
  const seenBy = (kind) => [...scene.people.get(kind).others().values()].map((it) => it?.name);
  await until(() => KINDS.every((kind) => seenBy(kind).includes(`${kind} 2`)));
  for (const kind of KINDS) assert.deepEqual(seenBy(kind), [`${kind} 2`]);
});
