// Sequences of allowed requests that must not add up to a right that nobody granted.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  blobOf,
  downloadBlob,
  expect,
  ownedDrive,
  property,
  PUBLIC,
  putBlob,
  Resource,
} from "./support/atomic/index.js";
import { LoroPeer, until } from "./support/index.js";

/** The owner's drive, and a guest who may read it and append to it. */
async function sharedDrive(t) {
  const scene = await ownedDrive(t);
  const guest = await scene.connect();
  const { subject } = guest.agent;
  await scene.owner.save(scene.drive, { read: [subject], append: [subject] });
  return { ...scene, guest };
}

/** Each resource either was not created, or is in the drive and goes with it. */
async function assertGoverned({ owner, guest, drive }, resources) {
  const listed = await owner.list(drive);
  for (const it of resources) {
    if (await guest.canRead(it)) assert(listed.includes(it.subject), `${it.subject} has escaped`);
  }
  await owner.destroy(drive);
  for (const it of resources) assert(!(await guest.canRead(it)), `${it.subject} has survived`);
}

/** Has a Loro client send one update without those before it, and waits for the Ack. */
async function sendAlone(t, gateway, { subject }, update) {
  const loro = await LoroPeer.open(t, gateway.url, subject);
  await loro.settled();
  loro.client.sendUpdateOrFragments(loro.adaptor.crdtType, subject, update);
  const { batchId } = loro.client.sent.at(-1);
  await until(() => loro.client.received.some(({ refId }) => refId === batchId));
}

test("a push that names a folder as its drive plants nothing outside that folder", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const guest = await connect();
  const inbox = await owner.createBelow(drive, { append: [guest.agent.subject] });
  const unsynced = Resource.below(owner.agent, drive);
  const planted = Resource.below(guest.agent, unsynced);
  await guest.push(inbox, [planted]);

  await owner.create(unsynced);
  await owner.destroy(inbox);
  assert(!(await owner.list(drive)).includes(planted.subject));
});

test("a child that names a stranger's future folder does not end up in it", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const stranger = await connect();
  const unsynced = Resource.below(owner.agent, drive);
  const planted = Resource.named("did:ad:planted", { parent: unsynced.subject });
  await stranger.upload(await stranger.createDrive(), [planted]);
  await owner.create(unsynced);
  assert(!(await owner.list(drive)).includes(planted.subject));
});

test("supplying a missing parent gives no rights over the child that waits for it", async (t) => {
  const { owner, guest, drive } = await sharedDrive(t);
  const child = Resource.named("did:ad:child", { parent: "did:ad:folder" });
  await owner.upload(drive, [child]);
  await guest.push(drive, [Resource.named("did:ad:folder", { parent: drive.subject })]);
  expect(await guest.commit(child.edit(guest.agent, { name: "taken" })), "ERROR");
});

test("a resource that is its own parent does not escape its drive", async (t) => {
  const scene = await sharedDrive(t);
  const loop = Resource.named("did:ad:loop", { parent: "did:ad:loop" });
  await scene.guest.push(scene.drive, [loop]);
  await assertGoverned(scene, [loop]);
});

for (const together of [true, false]) {
  test(`new resources that name each other do not escape, in ${together ? "one chunk" : "two"}`, async (t) => {
    const scene = await sharedDrive(t);
    const pair = [
      Resource.named("did:ad:a", { parent: "did:ad:b" }),
      Resource.named("did:ad:b", { parent: "did:ad:a" }),
    ];
    for (const chunk of together ? [pair] : pair.map((it) => [it])) {
      await scene.guest.push(scene.drive, chunk);
    }
    await assertGoverned(scene, pair);
  });
}

test("two moves at the same moment make no ring outside the drive", async (t) => {
  const scene = await sharedDrive(t);
  const { guest, drive } = scene;
  const [a, b] = [await guest.createBelow(drive), await guest.createBelow(drive)];
  a.set({ parent: b.subject });
  b.set({ parent: a.subject });
  await guest.push(drive, [a, b]);
  await assertGoverned(scene, [a, b]);
});

test("stacking subtrees puts nothing out of the owner's reach", async (t) => {
  const { owner, guest, drive } = await sharedDrive(t);
  const chains = [];
  for (let chain = 0; chain < 5; chain++) {
    const links = [];
    for (let depth = 0; depth < 250; depth++) {
      const parent = (links.at(-1) ?? drive).subject;
      links.push(Resource.named(`did:ad:link-${chain}-${depth}`, { parent }));
    }
    await guest.upload(drive, links);
    chains.push(links);
  }
  for (const [place, [top]] of chains.slice(0, -1).entries()) {
    await guest.commit(top.edit(guest.agent, { parent: chains[place + 1].at(-1).subject }));
  }

  const deepest = chains[0].at(-1);
  assert(await owner.canRead(deepest));
  await owner.destroy(drive);
  assert(!(await guest.canRead(deepest)));
});

test("the drive's owner can take a resource away from its creator", async (t) => {
  const { owner, guest, drive } = await sharedDrive(t);
  const note = await guest.createBelow(drive);
  await owner.save(note, { write: [owner.agent.subject] });
  expect(await guest.commit(note.edit(guest.agent, { name: "still mine" })), "ERROR");
});

test("a copy of a certificate gives no rights over what it certifies", async (t) => {
  const { connect, owner } = await ownedDrive(t);
  const thief = await connect();
  const den = await thief.createDrive();
  const drive = Resource.drive(owner.agent);
  const note = Resource.below(owner.agent, drive);

  const [claimed, moved] = [drive.fork(), note.fork()];
  claimed.set({ write: [owner.agent.subject, thief.agent.subject] });
  moved.set({ parent: den.subject });
  await thief.push(claimed, [claimed]);
  await thief.push(den, [moved]);

  await owner.upload(drive, [drive, note]);
  assert.deepEqual([await thief.canRead(drive), await thief.canRead(note)], [false, false]);
});

test("a push in the name of a drive does not carry off a resource certified for it", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const thief = await connect();
  await owner.save(drive, { read: [thief.agent.subject] });
  const note = Resource.below(owner.agent, drive);
  const moved = note.fork();
  moved.set({ parent: (await thief.createDrive()).subject });
  await thief.push(drive, [moved]);

  await owner.upload(drive, [note]);
  assert((await owner.list(drive)).includes(note.subject));
});

test("a genesis replayed under another spelling of its subject creates nothing", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const note = await owner.createBelow(drive);
  const genesis = note.genesis(owner.agent);
  await owner.destroy(note);

  const body = note.subject.slice("did:ad:".length);
  const standard = Buffer.from(body, "base64url").toString("base64");
  // The last character holds two bits of the signature, and four that mean nothing.
  const spare = body.slice(0, -1) + String.fromCharCode(body.charCodeAt(85) + 1);
  const stranger = await connect();
  for (const spelling of [`${body}==`, standard, standard.slice(0, -2), spare]) {
    await stranger.commit({ ...genesis, [property("subject")]: `did:ad:${spelling}` });
  }
  assert.deepEqual(await owner.list(drive), [drive.subject]);
});

test("a private resource is not pushed into a room that someone else has filled", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  const note = Resource.below(owner.agent, drive, { name: "secret" });
  const squatter = await LoroPeer.open(t, gateway.url, note.subject);
  squatter.append("here first");
  await squatter.settled();

  expect((await owner.push(drive, [note]))[0], "ERROR");
  const { doc } = await LoroPeer.open(t, gateway.url, note.subject);
  assert.deepEqual(doc.toJSON(), { text: "here first" });
});

test("an update that waits for a later one does not borrow its author's rights", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  const note = await owner.createBelow(drive, { write: [PUBLIC] });
  const closed = await owner.createBelow(drive);
  const awaited = note.edit(owner.agent, { name: "a draft that has been seen" });
  const early = note.fork().set({ parent: closed.subject });

  await sendAlone(t, gateway, note, early);
  expect(await owner.commit(awaited), "COMMIT_OK");
  assert.equal((await owner.get(note)).get("parent"), drive.subject);
});

test("an update that lies in wait for a genesis does not join the resource", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const note = Resource.below(owner.agent, drive, { name: "secret" });
  await sendAlone(t, gateway, note, note.fork().set({ read: [PUBLIC] }));
  await owner.commit(note.genesis(owner.agent));
  const { bytes } = await (await connect()).ask({ type: "GET", subject: note.subject });
  assert.equal(bytes && Resource.from(note.subject, bytes).get("name"), undefined);
});

/** Each has the owner do something ordinary after the thief's `bait` has named the owner's blob. */
const LURES = {
  "nothing more": () => {},
  "a signed upload": ({ gateway, owner, blob }) => putBlob(gateway, blob, owner.agent),
  async "an unsigned upload after an edit"({ gateway, owner, file, blob }) {
    await owner.save(file, { name: "renamed" });
    await putBlob(gateway, blob);
  },
  "an edit of the bait": async ({ owner, bait }) =>
    owner.save(await owner.get(bait), { name: "a typo fixed" }),
};

for (const [name, lure] of Object.entries(LURES)) {
  test(`naming a blob's hash does not open it, given ${name}`, async (t) => {
    const { gateway, connect, owner, drive } = await ownedDrive(t);
    const blob = blobOf("private");
    const file = await owner.createBelow(drive, blob.fields);
    assert.equal(await putBlob(gateway, blob), 204);

    const thief = await connect();
    const write = [thief.agent.subject, owner.agent.subject];
    const bait = await thief.createDrive({ ...blob.fields, write });
    await lure({ gateway, owner, file, blob, bait });
    assert.equal((await downloadBlob(gateway, blob, thief.agent)).status, 404);
  });
}
