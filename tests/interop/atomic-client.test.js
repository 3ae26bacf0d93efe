// Atomic's own client creates, edits, reads and destroys. It reports success for a refused save, so
// every test looks at a second client.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  AtomicPeer,
  converged,
  namesOf,
  noise,
  property,
  startGateway,
  until,
} from "./support/index.js";

/** A private drive with one child, and a second device of its owner that follows it. */
async function twoDevices(t) {
  const gateway = await startGateway(t);
  const laptop = await AtomicPeer.connect(t, gateway.url);
  const drive = await laptop.createDrive({ name: "Drive" });
  const note = await laptop.createChild(drive, { name: "Note" });
  const device = (options) =>
    AtomicPeer.connect(t, gateway.url, { agent: laptop.agent, ...options });
  return { gateway, laptop, phone: await device({ drive }), device, drive, note };
}

function assertUntroubled(...peers) {
  for (const peer of peers) {
    assert.deepEqual([peer.errors, peer.traffic.refusals(), peer.requests], [[], [], []]);
  }
}

test("the client signs the gateway's challenge, and learns its capabilities", async (t) => {
  const gateway = await startGateway(t);
  const { store, traffic } = await AtomicPeer.connect(t, gateway.url);
  assert.deepEqual(namesOf(traffic.received), ["CHALLENGE", "AUTH_OK"]);
  const proof = JSON.parse(traffic.sent.find(({ name }) => name === "AUTH").body);
  const challenge = `${gateway.httpUrl}#${traffic.received[0].body}`;
  assert.equal(proof[property("auth/requestedSubject")], challenge);
  assert(store.getDefaultWebSocket().serverCapabilities.includes("keepalive"));
});

test("a drive and its children can be fetched with every kind of value", async (t) => {
  const { laptop, device, drive, note } = await twoDevices(t);
  const values = {
    name: "é😀",
    filesize: 2 ** 40,
    incomplete: false,
    read: [laptop.agent.subject],
  };
  const nested = await laptop.createChild(note, values);

  const reader = await device();
  assert.equal((await reader.get(drive)).title, "Drive");
  const fetched = await reader.get(nested);
  for (const [name, value] of Object.entries({ ...values, parent: note, drive })) {
    assert.deepEqual(fetched.get(property(name)), value);
  }
  assert.equal(fetched.getCreatedBy(), laptop.agent.subject);
  assertUntroubled(laptop, reader);

  await assert.rejects(reader.get("did:ad:nothing"), { type: "NotFound" });
});

test("new resources and edits are pushed to the drive's followers, at any depth", async (t) => {
  const { laptop, phone, drive, note } = await twoDevices(t);
  const nested = await laptop.createChild(note, { name: "Nested" });
  await phone.sees(nested, { name: "Nested", parent: note });

  // The app redraws on this event, which the client holds back for a commit id that it has seen.
  const shown = [];
  phone.store.subscribe(nested, (resource) => shown.push(resource.title));
  for (const name of ["one", "two", "three"]) {
    await laptop.set(nested, { name });
    await until(() => shown.includes(name), `a redraw with ${name}`, { state: () => shown });
  }
  await phone.set(drive, { name: "Renamed" });
  await laptop.sees(drive, { name: "Renamed" });

  assert(!namesOf(phone.traffic.sent).includes("GET"), "a push was not enough");
  assertUntroubled(laptop, phone);
});

test("a follower hears nothing of another drive, or of one that it has left", async (t) => {
  const { laptop, phone, note } = await twoDevices(t);
  const other = await laptop.createDrive({ name: "Other" });
  await phone.sync();
  assert(!phone.holds(other));

  await phone.follow(other);
  await laptop.set(note, { name: "Unheard" });
  await laptop.set(other, { name: "Marker" });
  await phone.sees(other, { name: "Marker" });
  assert.equal(phone.value(note, "name"), "Note");
});

test("edits that cross on the wire converge, and so does a paste after them", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AtomicPeer.create(t, gateway.url);
  const bob = await AtomicPeer.open(t, gateway.url, ann.room);
  ann.append("|");
  await converged([ann, bob], "|");
  for (let turn = 0; turn < 20; turn++) {
    ann.append("a");
    bob.splice(0, 0, "b");
    await Promise.race([ann.settled(), bob.settled()]);
  }
  const typed = `${"b".repeat(20)}|${"a".repeat(20)}`;
  await converged([ann, bob], typed);

  const bulk = noise(100_000, 1);
  ann.append(bulk);
  await converged([bob, await AtomicPeer.open(t, gateway.url, ann.room)], typed + bulk);
  assertUntroubled(ann, bob);
});

test("a commit of several megabytes is pushed, and synced", async (t) => {
  const gateway = await startGateway(t);
  const ann = await AtomicPeer.create(t, gateway.url);
  const bob = await AtomicPeer.open(t, gateway.url, ann.room);
  const bulk = noise(2_000_000, 1);
  ann.append(bulk);
  await converged([bob], bulk);
  await converged([await AtomicPeer.open(t, gateway.url, ann.room)], bulk);
  assertUntroubled(ann, bob);
});

test("the app's own way to start an account works, on a second device too", async (t) => {
  const gateway = await startGateway(t);
  const laptop = await AtomicPeer.connect(t, gateway.url);
  const { agent } = laptop;
  const { subject: home } = await laptop.store.createDrive("Home", { agentName: "Ann" });
  const { subject: team } = await laptop.store.createDrive("Team", { personal: false });
  await laptop.settled();

  // A personal drive's subject comes from the key, so each device sends a genesis for it.
  const phone = await AtomicPeer.connect(t, gateway.url, { agent });
  assert.equal((await phone.store.ensurePrivateDrive()).subject, home);
  await phone.settled();
  await phone.follow(home);
  const note = await phone.createChild(home, { name: "From the phone" });

  const reader = await AtomicPeer.connect(t, gateway.url, { agent, drive: home });
  await reader.sees(note, { name: "From the phone" });
  const ontology = "https://atomicdata.dev/ontology/server/property/default-ontology";
  await reader.sees(reader.held(home).get(ontology), { name: "Ontology" });
  assert.equal((await reader.get(team)).title, "Team");
  const profile = await reader.get(agent.subject);
  assert.deepEqual([profile.title, profile.get(property("personalDrive"))], ["Ann", home]);
  assert.deepEqual([laptop.errors, phone.errors], [[], []]);
});

test("a destroyed resource goes from every follower, with all that is below it", async (t) => {
  const { laptop, phone, device, drive, note } = await twoDevices(t);
  const nested = await laptop.createChild(note, { name: "Nested" });
  const sibling = await laptop.createChild(drive, { name: "Sibling" });
  await until(() => phone.holds(nested) && phone.holds(sibling));

  await laptop.held(note).destroy();
  await until(() => !phone.holds(note) && !phone.holds(nested));
  // The client removes only what it named, and relies on the gateway for the rest.
  await until(() => !laptop.holds(nested));

  const reader = await device({ drive });
  assert.deepEqual(
    [note, nested, sibling].map((it) => reader.holds(it)),
    [false, false, true],
  );
  for (const gone of [note, nested]) await assert.rejects(reader.get(gone), { type: "NotFound" });
});

test("a stale peer cannot bring back what was destroyed, even after a restart", async (t) => {
  const { gateway, laptop, phone, device, drive, note } = await twoDevices(t);
  const editor = await device({ drive });
  await Promise.all([phone.offline(), editor.offline()]);
  await editor.set(note, { name: "Edited offline" });
  const orphan = await editor.createChild(note, { name: "Orphan" });
  await laptop.held(note).destroy();
  await laptop.close();
  await gateway.restart();

  await phone.online();
  assert(!phone.holds(note));
  await editor.connect();
  const failed = () => editor.store.getCommitLog().filter(({ status }) => status === "failed");
  await until(() => [note, orphan].every((it) => failed().some(({ subject }) => subject === it)));

  const reader = await device({ drive });
  for (const gone of [note, orphan]) {
    assert(!reader.holds(gone) && !phone.holds(gone));
    await assert.rejects(reader.get(gone), { type: "NotFound" });
  }
});

for (const how of ["stop", "kill"]) {
  test(`all that had a COMMIT_OK outlasts a ${how}`, async (t) => {
    const { gateway, laptop, phone, device, drive, note } = await twoDevices(t);
    await phone.close();
    const doomed = await laptop.createChild(drive);
    const nested = await laptop.createChild(note, { name: "Nested" });
    await laptop.held(doomed).destroy();

    let ended;
    laptop.socket.on("message", () => {
      if (laptop.traffic.received.at(-1).name === "COMMIT_OK") ended ??= gateway[how]();
    });
    await laptop.set(nested, { name: "Last" });
    assert(ended, "no COMMIT_OK");
    await ended;
    await laptop.close();
    await gateway.restart();

    const reader = await device({ drive });
    await reader.sees(nested, { name: "Last", parent: note });
    assert(!reader.holds(doomed));
    const stranger = await AtomicPeer.connect(t, gateway.url);
    await assert.rejects(stranger.get(nested), { type: "Unauthorized" });
  });
}

test("clients come back by themselves after a restart, and pushes resume", async (t) => {
  const { gateway, laptop, phone, note } = await twoDevices(t);
  await gateway.stop();
  await until(() => !laptop.store.serverConnected);
  await laptop.set(note, { name: "While it was down" });
  await gateway.start();
  await phone.sees(note, { name: "While it was down" });
  await phone.set(note, { name: "Afterwards" });
  await laptop.sees(note, { name: "Afterwards" });
});
