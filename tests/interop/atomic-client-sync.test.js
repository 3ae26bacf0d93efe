// Drive sync with Atomic's own client, and its documents shared with loro-websocket.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  AtomicPeer,
  converged,
  LoroPeer,
  namesOf,
  noise,
  property,
  PUBLIC_AGENT,
  startGateway,
  until,
} from "./support/index.js";

async function filledDrive(t, count, rights = {}) {
  const gateway = await startGateway(t);
  const laptop = await AtomicPeer.connect(t, gateway.url);
  const drive = await laptop.createDrive(rights);
  const notes = [];
  for (let n = 0; n < count; n++) notes.push(await laptop.createChild(drive, { name: `${n}` }));
  const device = (options) =>
    AtomicPeer.connect(t, gateway.url, { agent: laptop.agent, drive, ...options });
  return { gateway, laptop, device, drive, notes };
}

async function assertInSync(peer) {
  const { sent, received } = await peer.sync();
  assert.deepEqual([namesOf(sent), namesOf(received)], [["SYNC"], ["SYNC_OK"]]);
}

/** The JSON of the latest SYNC_DIFF, which follows the drive's name. */
function lastDiff({ traffic }) {
  const { body } = traffic.received.findLast(({ name }) => name === "SYNC_DIFF");
  return JSON.parse(body.subarray(2 + body.readUInt16BE(0)));
}

for (const database of [true, false]) {
  test(`an unchanged drive takes one hash, ${database ? "with" : "without"} a database`, async (t) => {
    const { gateway, laptop, device, notes } = await filledDrive(t, 3);
    const phone = await device({ database });
    await phone.set(notes[0], { name: "Two authors" });
    await laptop.sees(notes[0], { name: "Two authors" });
    await assertInSync(laptop);
    await assertInSync(phone);

    await Promise.all([laptop.close(), phone.offline()]);
    await gateway.restart();
    const frames = phone.traffic.fromNow();
    await phone.online();
    assert.deepEqual(namesOf(frames().received), ["CHALLENGE", "AUTH_OK", "SYNC_OK"]);
  });
}

test("a new device gets a drive of more than one chunk, by count and by size", async (t) => {
  const { laptop, device, notes } = await filledDrive(t, 110);
  // In a text, since the client's database takes seconds to index a property of this size.
  const bulky = notes.slice(0, 3).map((note, n) => ({ note, text: noise(700_000, n + 1) }));
  const textOf = (peer, note) => peer.held(note).getLoroDoc().getText("text");
  for (const { note, text } of bulky) {
    textOf(laptop, note).insert(0, text);
    await laptop.set(note, { description: "Bulky" });
  }
  await laptop.settled();

  const phone = await device();
  assert(namesOf(phone.traffic.received).filter((name) => name === "SYNC_PUSH").length >= 3);
  notes.forEach((note, n) => assert.equal(phone.value(note, "name"), `${n}`));
  for (const { note, text } of bulky) assert(textOf(phone, note).toString() === text);
  await assertInSync(phone);
});

test("offline edits cross both ways, and range requests find only what differs", async (t) => {
  const { laptop, device, drive, notes } = await filledDrive(t, 40);
  const phone = await device();
  await phone.offline();
  await phone.set(notes[0], { name: "Phone" });
  await phone.set(notes[1], { name: "Phone" });
  const fromPhone = await phone.createChild(drive, { name: "New on the phone" });
  await laptop.set(notes[1], { description: "Laptop" });
  await laptop.set(notes[2], { name: "Laptop" });
  const fromLaptop = await laptop.createChild(notes[3], { name: "New on the laptop" });

  const frames = phone.traffic.fromNow();
  await phone.online();
  for (const peer of [laptop, phone]) {
    await peer.sees(notes[0], { name: "Phone" });
    await peer.sees(notes[1], { name: "Phone", description: "Laptop" });
    await peer.sees(notes[2], { name: "Laptop" });
    await peer.sees(fromPhone, { name: "New on the phone" });
    await peer.sees(fromLaptop, { name: "New on the laptop" });
  }
  assert.deepEqual(lastDiff(phone).push.toSorted(), [notes[1], notes[2], fromLaptop].sort());
  // Each of the three differences lies in one range of at most four of the phone's resources.
  const listed = frames()
    .received.filter(({ name }) => name === "RBSR_ITEMS")
    .flatMap(({ body }) => JSON.parse(body).items);
  assert(listed.length >= 3 && listed.length <= 13, `${listed.length} items were listed`);
  await assertInSync(phone);
  await assertInSync(laptop);
});

test("a client refills an empty gateway with a nested drive, by SYNC_PUSH", async (t) => {
  const { laptop, drive, notes } = await filledDrive(t, 6);
  let deepest = notes[0];
  for (let depth = 0; depth < 5; depth++)
    deepest = await laptop.createChild(deepest, { name: "Deep" });

  const empty = await startGateway(t);
  await laptop.moveTo(empty.url);
  const reader = await AtomicPeer.connect(t, empty.url, { agent: laptop.agent });
  await until(() => reader.get(deepest).catch(() => false), "the deepest resource");
  await reader.follow(drive);
  notes.forEach((note, n) => assert.equal(reader.value(note, "name"), `${n}`));
  await assertInSync(reader);

  const stranger = await AtomicPeer.connect(t, empty.url);
  await assert.rejects(stranger.get(deepest), { type: "Unauthorized" });
});

test("operations that never reached the outbox are pulled, and pushed to followers", async (t) => {
  const { laptop, device, notes } = await filledDrive(t, 6);
  const phone = await device({ database: false });
  await phone.offline();
  const doc = phone.held(notes[0]).getLoroDoc();
  doc.getMap("properties").set(property("name"), "Unsaved");
  doc.commit();
  await phone.online();

  await laptop.sees(notes[0], { name: "Unsaved" });
  assert.deepEqual(lastDiff(phone).pull, [notes[0]]);
  assert(!namesOf(phone.traffic.sent).includes("COMMIT"));
});

test("a resource that moves to another drive is synced with that one", async (t) => {
  const { laptop, device, drive, notes } = await filledDrive(t, 1);
  const nested = await laptop.createChild(notes[0], { name: "Nested" });
  const other = await laptop.createDrive();
  await laptop.set(notes[0], { parent: other });

  const [here, there] = [await device({ drive }), await device({ drive: other })];
  assert.deepEqual([here.holds(nested), there.holds(nested)], [false, true]);
  await laptop.set(nested, { name: "Moved" });
  await there.sees(nested, { name: "Moved" });
});

test("a Loro client co-edits a public resource, and its edit shows up in drive sync", async (t) => {
  const { gateway, laptop, device, notes } = await filledDrive(t, 6, { write: [PUBLIC_AGENT] });
  const [note] = notes;
  const phone = await device();
  await phone.offline();
  const loro = await LoroPeer.open(t, gateway.url, note);
  const properties = loro.doc.getMap("properties");
  assert.equal(properties.get(property("name")), "0");

  await laptop.set(note, { name: "From Atomic" });
  await until(() => properties.get(property("name")) === "From Atomic");
  const shown = [];
  laptop.store.subscribe(note, (resource) => shown.push(resource.title));
  for (const name of ["From Loro", "From Loro again"]) {
    properties.set(property("name"), name);
    loro.append("text ");
    await until(() => shown.includes(name), `a redraw with ${name}`, { state: () => shown });
  }
  await loro.settled();

  await phone.online();
  assert.deepEqual(lastDiff(phone).push, [note]);
  assert.deepEqual(phone.held(note).getLoroDoc().toJSON().text, "text text ");
  assert.equal(phone.value(note, "name"), "From Loro again");
  await assertInSync(phone);
});

for (const room of ["did:ad:notes", "notes", "team/café plan"]) {
  test(`a Loro client's room "${room}" is co-edited, and stays an ordinary room`, async (t) => {
    const gateway = await startGateway(t);
    const loro = await LoroPeer.open(t, gateway.url, room);
    loro.append("Loro ");
    await loro.settled();

    const atomic = await AtomicPeer.open(t, gateway.url, room);
    assert.equal(atomic.text(), "Loro ");
    atomic.append("Atomic ");
    await converged([loro, atomic], "Loro Atomic ");
    loro.append("😀 ");
    await converged([loro, atomic], "Loro Atomic 😀 ");

    await atomic.offline();
    loro.append("end");
    atomic.splice(0, 0, "start ");
    await loro.settled();
    await atomic.online();
    await converged([loro, atomic], "start Loro Atomic 😀 end");
    if (room.startsWith("did:")) {
      await assertInSync(atomic);
    } else {
      // For a URL the client's database lists a second copy, under `internal:`, so no hash matches.
      await atomic.sync();
      assert.deepEqual([lastDiff(atomic).pull, lastDiff(atomic).push], [[], []]);
    }

    // Neither rights nor a destroy take the room from those who were there.
    await atomic.set(atomic.subject, { write: [atomic.agent.subject] });
    await assert.rejects(atomic.held(atomic.subject).destroy());
    const newcomer = await LoroPeer.open(t, gateway.url, room);
    newcomer.append("!");
    await converged([newcomer, loro, atomic], "start Loro Atomic 😀 end!");
  });
}
