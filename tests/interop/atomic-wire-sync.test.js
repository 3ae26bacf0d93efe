// Drive sync: hashes, probes, differences, chunks and ranges.

import assert from "node:assert/strict";
import { test } from "node:test";
import { decodeImportBlobMeta } from "loro-crdt";

import {
  Chunk,
  Code,
  denseHash,
  denseState,
  expect,
  fingerprint,
  ownedDrive,
  PUBLIC,
  Resource,
  sparseHash,
  subjectsOf,
  versionsOf,
} from "./support/atomic/index.js";
import { LoroPeer, noise } from "./support/index.js";

const MIB = 1 << 20;

/** A drive with `count` children, and the owner's copies of all, the drive first. */
async function filledDrive(t, count, fields = (place) => ({ place })) {
  const scene = await ownedDrive(t);
  const { owner, drive } = scene;
  const children = Array.from({ length: count }, (_, place) =>
    Resource.below(owner.agent, drive, fields(place)),
  );
  await owner.upload(drive, children);
  return { ...scene, children, all: [drive, ...children] };
}

const entriesOf = (chunks) => chunks.flatMap(({ entries }) => entries);

test("equal hashes end a sync at once, whichever hash it is", async (t) => {
  const { owner, drive, children, all } = await filledDrive(t, 3);
  // As numbers these peers sort one way, and as strings the other.
  for (const peer of ["9", "10", "18446744073709551614"]) {
    children[0].doc.setPeerId(peer);
    await owner.save(children[0], { name: peer });
  }
  const versions = versionsOf(all);
  const ok = { drive: drive.subject };
  expect(await owner.compare(drive, all), "SYNC_OK", ok);
  expect(await owner.probe(drive, denseHash(versions)), "SYNC_OK", ok);
  expect(await owner.probe(drive, sparseHash(versions), { hv: 2 }), "SYNC_OK", ok);

  await owner.save(children[1].fork(), { name: "newer" });
  expect(await owner.probe(drive, denseHash(versions)), "SYNC_RESEND", ok);
  expect(await owner.probe(drive, sparseHash(versions), { hv: 2 }), "SYNC_RESEND", ok);
  expect(await owner.probe(drive, ""), "SYNC_RESEND", ok);
  assert.deepEqual(await owner.drain(), []);
});

test("a peer that spells subjects atomic: has its hash compared in that spelling", async (t) => {
  const { connect, owner, all } = await filledDrive(t, 2);
  const modern = await connect({ agent: owner.agent, capabilities: ["canonical-scheme"] });
  const own = all.map((it) => new Resource(it.subject.replace("did:ad:", "atomic:"), it.doc));
  expect(await modern.probe(own[0], sparseHash(versionsOf(own)), { hv: 2 }), "SYNC_OK");
  assert.deepEqual(await modern.list(own[0]), subjectsOf(own));
});

const FULL_SYNCS = {
  SYNC: (drive, versions) => {
    return { type: "SYNC", drive, hash: denseHash(versions), state: denseState(versions) };
  },
  "sparse SYNC": (drive, vvs) => {
    return { type: "SYNC", drive, hash: sparseHash(vvs), state: { hv: 2, vvs } };
  },
  SYNC_VV: (drive, versions) => {
    const body = { drive, driveHash: denseHash(versions), ...denseState(versions) };
    return { type: "SYNC_VV", body };
  },
};

for (const [form, request] of Object.entries(FULL_SYNCS)) {
  test(`${form}: each side gets what it lacks, and then the hashes agree`, async (t) => {
    const { connect, owner, drive, children, all } = await filledDrive(t, 4);
    const revision = form === "sparse SYNC" ? "later" : "baseline";
    const peer = await connect({ revision, agent: owner.agent });
    const [ahead, behind, both] = children;
    const stored = versionsOf([ahead]);
    for (const it of [behind, both]) await owner.save(it.fork(), { theirs: "yes" });
    for (const it of [ahead, both]) it.set({ ours: "yes" });
    const theirs = await owner.createBelow(drive, { theirs: "yes" });
    const ours = Resource.below(owner.agent, drive, { ours: "yes" });
    const mine = new Map([...all, ours].map((it) => [it.subject, it]));

    peer.send(request(drive.subject, versionsOf(mine.values())));
    const { diff } = expect(await peer.next("*"), "SYNC_DIFF", { drive: drive.subject });
    assert.deepEqual(diff.pull.toSorted(), subjectsOf([ahead, both, ours]));
    assert.deepEqual(diff.push.toSorted(), subjectsOf([behind, both, theirs]));
    assert.deepEqual(diff.pullFrom[ahead.subject], stored[ahead.subject]);

    mine.set(theirs.subject, new Resource(theirs.subject));
    for (const [subject, bytes] of entriesOf(await peer.chunks())) {
      const isDelta = decodeImportBlobMeta(bytes, true).mode === "update";
      assert.equal(isDelta, subject !== theirs.subject);
      mine.get(subject).doc.import(bytes);
    }
    const entries = diff.pull.map((it) => [it, mine.get(it).since(diff.pullFrom[it] ?? {})]);
    peer.send({ type: "SYNC_PUSH", drive: drive.subject, flags: Chunk.LAST, entries });
    expect(await peer.next("*"), "SYNC_OK");

    peer.send(request(drive.subject, versionsOf(mine.values())));
    expect(await peer.next("*"), "SYNC_OK");
    assert.deepEqual((await owner.get(both)).doc.toJSON(), both.doc.toJSON());
    assert.deepEqual([both.get("ours"), both.get("theirs")], ["yes", "yes"]);
  });
}

test("baseline: a push with nothing in it is one frame marked LAST", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const peer = await connect({ revision: "baseline", agent: owner.agent });
  drive.set({ name: "ahead" });
  assert.deepEqual(expect(await peer.compare(drive, [drive]), "SYNC_DIFF").diff.push, []);
  expect(await peer.next("*"), "SYNC_PUSH", { flags: Chunk.LAST, entries: [] });
  peer.send({ type: "SYNC_PUSH", drive: drive.subject, flags: Chunk.LAST, entries: [] });
  expect(await peer.next("*"), "SYNC_OK");
});

test("`subjects` narrows the comparison, even to nothing", async (t) => {
  const { owner, drive, children } = await filledDrive(t, 3);
  for (const subjects of [[], [children[1].subject]]) {
    const { diff } = expect(await owner.compare(drive, [], { subjects }), "SYNC_DIFF");
    assert.deepEqual([diff.push, diff.pull], [subjects, []]);
  }
});

for (const [count, sizes] of [
  [199, [100, 100]],
  [249, [100, 100, 50]],
]) {
  test(`a drive of ${count + 1} comes in chunks of ${sizes.join(", ")}`, async (t) => {
    const { owner, drive, all } = await filledDrive(t, count);
    expect(await owner.compare(drive, []), "SYNC_DIFF");
    const chunks = await owner.chunks();
    assert.deepEqual(
      chunks.map(({ entries }) => entries.length),
      sizes,
    );
    const copies = entriesOf(chunks).map(([subject, bytes]) => Resource.from(subject, bytes));
    assert.deepEqual(versionsOf(copies), versionsOf(all));
    assert.deepEqual(await owner.drain(), []);
  });
}

test("a chunk holds at most 1 MiB, and a larger entry travels alone", async (t) => {
  const fields = (place) => ({ body: noise(place === 0 ? 2 * MIB : 150_000, place) });
  const { owner, drive, all } = await filledDrive(t, 12, fields);
  expect(await owner.compare(drive, []), "SYNC_DIFF");
  const chunks = await owner.chunks();
  const size = ({ entries }) => entries.reduce((sum, [, bytes]) => sum + bytes.length, 0);
  const oversized = chunks.filter((chunk) => size(chunk) > MIB);
  assert.deepEqual(
    oversized.map(({ entries }) => entries.map(([subject]) => subject)),
    [[all[1].subject]],
  );
  assert(chunks.length < all.length - 1, "small entries should share chunks");
  const copies = entriesOf(chunks).map(([subject, bytes]) => Resource.from(subject, bytes));
  assert.deepEqual(versionsOf(copies), versionsOf(all));
});

test("a new drive is pulled whole, and its children may come before their parents", async (t) => {
  const { gateway, connect, owner } = await ownedDrive(t);
  const reader = await connect();
  const drive = Resource.drive(owner.agent);
  const folder = Resource.below(owner.agent, drive, { read: [reader.agent.subject] });
  const inner = Resource.below(owner.agent, folder);
  const leaf = Resource.below(owner.agent, inner);
  const all = [leaf, inner, folder, drive];
  expect(await owner.probe(drive, denseHash(versionsOf(all))), "SYNC_RESEND");
  const { diff } = expect(await owner.compare(drive, all), "SYNC_DIFF");
  assert.deepEqual([diff.pull[0], diff.pull.toSorted()], [drive.subject, subjectsOf(all)]);

  await owner.upload(drive, [leaf, drive]);
  await owner.upload(drive, [inner]);
  assert(!(await reader.canRead(leaf)));
  await owner.upload(drive, [folder]);
  assert(await reader.canRead(leaf));

  await gateway.restart();
  const back = await connect({ agent: owner.agent });
  expect(await back.compare(drive, all), "SYNC_OK");
  await back.destroy(folder);
  assert(!(await back.canRead(leaf)));
});

test("signed commits after the entries do not disturb a push", async (t) => {
  const { owner, drive } = await ownedDrive(t);
  const note = Resource.below(owner.agent, drive);
  owner.send({
    type: "SYNC_PUSH",
    drive: drive.subject,
    flags: Chunk.LAST | Chunk.HAS_COMMITS,
    entries: [[note.subject, note.snapshot()]],
    commits: [[note.subject, note.genesis(owner.agent)]],
  });
  expect(await owner.next("*"), "SYNC_OK");
  assert(await owner.canRead(note));
});

test("a chunk with a bad entry gets no SYNC_OK", async (t) => {
  const { owner, drive } = await ownedDrive(t);
  const bad = { subject: drive.subject, snapshot: () => Buffer.from("not Loro") };
  const [answer] = await owner.push(drive, [Resource.below(owner.agent, drive), bad]);
  const message = new RegExp(`^SYNC_PUSH rejected for drive ${drive.subject}: .`);
  expect(answer, "ERROR", { id: 0, code: Code.SYNC_REFUSED, message });
  assert.deepEqual(await owner.drain(), []);
});

test("a Loro client's edit shows in the drive's hash and difference", async (t) => {
  const { gateway, owner, drive, children, all } = await filledDrive(t, 1, () => ({
    write: [PUBLIC],
  }));
  const [note] = children;
  const loro = await LoroPeer.open(t, gateway.url, note.subject);
  loro.append("typed elsewhere");
  await loro.settled();

  assert.deepEqual(expect(await owner.compare(drive, all), "SYNC_DIFF").diff.push, [note.subject]);
  note.doc.import(entriesOf(await owner.chunks())[0][1]);
  assert.equal(note.doc.getText("text").toString(), "typed elsewhere");
  expect(await owner.compare(drive, all), "SYNC_OK");
});

test("range requests give fingerprints and items, in the order asked", async (t) => {
  const { owner, drive, children, all } = await filledDrive(t, 9);
  for (const peer of ["9", "10"]) {
    children[0].doc.setPeerId(peer);
    await owner.save(children[0], { name: peer });
  }
  await owner.destroy(all.pop());
  const [versions, names] = [versionsOf(all), subjectsOf(all)];
  const ranges = [
    ["", null],
    ["", names[4]],
    [names[4], null],
    [names[2], names[3]],
    [names[5], names[5]],
    [names[6], names[1]],
  ];
  owner.send({ type: "RBSR_FP", body: { drive: drive.subject, ranges } });
  for (const [lo, hi] of ranges) {
    owner.send({ type: "RBSR_ITEMS", body: { drive: drive.subject, lo, hi } });
  }

  const fps = ranges.map(([lo, hi]) => fingerprint(versions, lo, hi));
  expect(await owner.next("*"), "RBSR_FP", { body: { drive: drive.subject, fps } });
  for (const [lo, hi] of ranges) {
    const { items } = expect(await owner.next("*"), "RBSR_ITEMS").body;
    const inside = names.filter((name) => name >= lo && (hi === null || name < hi));
    assert.deepEqual(
      items.map(([subject, counters]) => [subject, Object.fromEntries(counters)]),
      inside.map((subject) => [subject, versions[subject]]),
    );
  }
});

test("the text forms: a SYNC_VV probe, and SYNC_DELTAS under the sender's rights", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const peer = await connect({ revision: "baseline", agent: owner.agent });
  const probe = (driveHash) => {
    peer.send({ type: "SYNC_VV", body: { drive: drive.subject, driveHash, probe: true } });
    return peer.next("*");
  };
  expect(await probe(denseHash(versionsOf([drive]))), "SYNC_OK");
  expect(await probe(denseHash({})), "SYNC_RESEND", { body: drive.subject });

  const deltas = (name) => {
    const delta = Buffer.from(drive.fork().set({ name })).toString("base64");
    return {
      type: "SYNC_DELTAS",
      body: { drive: drive.subject, deltas: { [drive.subject]: delta } },
    };
  };
  const stranger = await connect({ revision: "baseline" });
  stranger.send(deltas("a stranger's"));
  expect(await stranger.next("*"), "ERROR");
  assert.equal((await peer.get(drive)).get("name"), "A drive");
  peer.send(deltas("the owner's"));
  assert.equal((await peer.get(drive)).get("name"), "the owner's");
});

test("a stranger learns nothing of a drive by any request, and a reader cannot push", async (t) => {
  const { connect, owner, drive, children, all } = await filledDrive(t, 1);
  const stranger = await connect();
  const refused = { id: 0, code: Code.NO_READ };
  expect(await stranger.probe(drive, denseHash(versionsOf(all))), "ERROR", refused);
  expect(await stranger.compare(drive, []), "ERROR", refused);

  const everything = { drive: drive.subject, ranges: [["", null]], lo: "", hi: null };
  for (const type of ["RBSR_FP", "RBSR_ITEMS"]) stranger.send({ type, body: everything });
  const own = await stranger.createDrive();
  const claimed = children.map(({ subject }) => new Resource(subject));
  await stranger.compare(own, claimed, { subjects: subjectsOf(children) }).then(({ diff }) => {
    assert.deepEqual([diff?.push ?? [], diff?.pullFrom?.[claimed[0].subject] ?? {}], [[], {}]);
  });
  const heard = JSON.stringify(await stranger.drain());
  assert(!heard.includes(children[0].subject), heard);
  assert(!heard.includes(fingerprint(versionsOf(all), "", null)), heard);

  await owner.save(drive, { read: [stranger.agent.subject] });
  const edited = children[0].fork();
  edited.set({ name: "taken" });
  for (const named of [drive, own]) {
    expect((await stranger.push(named, [edited]))[0], "ERROR", { code: Code.SYNC_REFUSED });
  }
  expect(await stranger.compare(drive, all), "SYNC_OK");
});
