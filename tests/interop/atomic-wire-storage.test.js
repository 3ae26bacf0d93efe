// What Atomic's receipts promise, across restarts, crashes and a failing disk.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";

import {
  blobOf,
  expect,
  fingerprint,
  ownedDrive,
  postCommit,
  property,
  PUBLIC,
  putBlob,
  Resource,
  sparseHash,
  subjectsOf,
  versionsOf,
} from "./support/atomic/index.js";
import { LoroPeer } from "./support/index.js";

const LARGE_DRIVE = 10_000;

function limitFileSize(gateway, bytes) {
  execFileSync("prlimit", ["--pid", `${gateway.process.pid}`, `--fsize=${bytes}:unlimited`]);
}

test("after a restart, an unchanged drive of 10,000 resources syncs with no room loaded", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const all = [drive];
  while (all.length < LARGE_DRIVE) {
    // The first hash has a column for each peer, so the resources share a few, as devices' do.
    const own = new Resource(`did:ad:resource-${all.length}`);
    own.doc.setPeerId(1 + (all.length % 3));
    own.set({ parent: drive.subject, place: all.length });
    all.push(own);
  }
  await owner.upload(drive, all);
  await gateway.kill();

  const timed = async (what, work) => {
    const start = performance.now();
    const result = await work();
    t.diagnostic(`${what}: ${Math.round(performance.now() - start)} ms`);
    return result;
  };
  await timed("restart", () => gateway.restart());
  const peer = await connect({ agent: owner.agent });
  const versions = versionsOf(all);
  const hash = sparseHash(versions);
  expect(await timed("probe", () => peer.probe(drive, hash, { hv: 2 })), "SYNC_OK");
  expect(await timed("full SYNC", () => peer.compare(drive, all)), "SYNC_OK");
  peer.send({ type: "RBSR_FP", body: { drive: drive.subject, ranges: [["", null]] } });
  assert.deepEqual((await peer.next("RBSR_FP")).body.fps, [fingerprint(versions, "", null)]);

  // One resource that the peer lacks loads that room, which shows that a load would be logged.
  const missing = all.pop();
  assert.deepEqual(expect(await peer.compare(drive, all), "SYNC_DIFF").diff.push, [
    missing.subject,
  ]);
  await peer.chunks();
  await gateway.logged(new RegExp(`room loaded.*${missing.subject}`));
  assert.equal(gateway.logLines("room loaded").length, 1);
});

test("whatever has had a receipt survives kill -9", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const blob = blobOf("kept");
  const file = Resource.below(owner.agent, drive, blob.fields);
  let peer = owner;
  for (const write of [
    () => peer.save(drive, { name: "by COMMIT" }),
    async () => {
      const { status } = await postCommit(gateway, drive.edit(owner.agent, { name: "by POST" }));
      assert.equal(status, 200);
    },
    async () => {
      drive.set({ name: "by SYNC_PUSH" });
      await peer.upload(drive, [drive, file]);
      assert.equal(await putBlob(gateway, blob), 204);
    },
  ]) {
    await write();
    await gateway.kill();
    await gateway.restart();
    peer = await connect({ agent: owner.agent });
    assert.equal((await peer.get(drive)).get("name"), drive.get("name"));
  }
  expect(await peer.compare(drive, [drive, file]), "SYNC_OK");
  assert.deepEqual(await peer.fetchBlob(blob), blob.bytes);
  assert(!(await (await connect()).canRead(file)));
});

test("a stale peer is told of a deletion, and cannot undo it", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const folder = await owner.createBelow(drive, { write: [PUBLIC] });
  const note = await owner.createBelow(folder);
  const genesis = note.genesis(owner.agent);
  await owner.destroy(folder);
  await gateway.kill();
  await gateway.restart();

  const stale = await connect({ agent: owner.agent });
  const unborn = Resource.below(owner.agent, folder);
  note.set({ parent: drive.subject });
  const { diff } = expect(await stale.compare(drive, [drive, folder, note]), "SYNC_DIFF");
  assert.deepEqual([diff.remove.toSorted(), diff.pull], [subjectsOf([folder, note]), []]);
  assert.equal(JSON.parse(diff.removeCommits[folder.subject])[property("destroy")], true);

  await stale.push(drive, [folder, note, unborn]);
  expect(await stale.commit(genesis), "ERROR");
  for (const it of [folder, note, unborn]) {
    const { subject } = it;
    expect(await stale.commit(it.genesis(owner.agent)), "ERROR");
    expect(await stale.ask({ type: "UPDATE", flags: 1, subject, bytes: it.snapshot() }), "ERROR");
    assert(!(await stale.canRead(it)));
  }
  await assert.rejects(LoroPeer.open(t, gateway.url, note.subject, { doc: note.doc }), /destroyed/);
  expect(await stale.compare(drive, [drive]), "SYNC_OK");
});

test("a peer that has a destroyed drive is not asked to upload it", async (t) => {
  const { owner, drive } = await ownedDrive(t);
  const all = [drive, await owner.createBelow(drive)];
  await owner.destroy(drive);
  const answer = await owner.compare(drive, all);
  assert.notEqual(answer.type, "SYNC_OK");
  assert.deepEqual(answer.diff?.pull ?? [], []);
  await owner.push(drive, all);
  for (const it of all) assert(!(await owner.canRead(it)));
});

/** Each is the write that finds the disk broken, and resolves to whether it had a receipt. */
const WRITES = {
  async "an edit"({ owner, note }) {
    return (await owner.commit(note.fork().edit(owner.agent, { name: "lost" }))).type !== "ERROR";
  },
  async "a grant"({ owner, drive, stranger }) {
    const grant = drive.fork().edit(owner.agent, { read: [stranger.subject] });
    return (await owner.commit(grant)).type !== "ERROR";
  },
  async "a genesis"({ owner, unborn }) {
    return (await owner.commit(unborn.genesis(owner.agent))).type !== "ERROR";
  },
  async "a destroy"({ owner, note: { subject } }) {
    return (await owner.commit(owner.agent.commit({ subject, destroy: true }))).type !== "ERROR";
  },
  async "a SYNC_PUSH"({ owner, drive, unborn }) {
    return (await owner.push(drive, [unborn]))[0].type !== "ERROR";
  },
  async "a POST"({ gateway, owner, unborn }) {
    return (await postCommit(gateway, unborn.genesis(owner.agent))).status !== 503;
  },
  async "a blob"({ gateway, blob }) {
    return (await putBlob(gateway, blob)) !== 503;
  },
};

for (const [name, write] of Object.entries(WRITES)) {
  for (const ending of ["recovery", "crash"]) {
    test(`${name} on a failing disk has no receipt, and no trace after a ${ending}`, async (t) => {
      const { gateway, connect, owner, drive } = await ownedDrive(t);
      const blob = blobOf("never stored");
      const note = await owner.createBelow(drive, blob.fields);
      const unborn = Resource.below(owner.agent, drive);
      const stranger = (await connect()).agent;
      const watcher = await connect({ agent: owner.agent });
      await watcher.subscribe(drive);

      limitFileSize(gateway, 1);
      const scene = { gateway, owner, drive, note, unborn, stranger, blob };
      assert.equal(await write(scene), false);
      await gateway.logged("the store has failed");
      assert.equal(await write(scene), false);
      assert.deepEqual(await watcher.drain(), []);
      if (ending === "crash") {
        await gateway.kill();
        await gateway.restart();
      } else {
        limitFileSize(gateway, "unlimited");
        await gateway.logged("the store has recovered");
      }

      // The index and the documents must agree, now and from the disk alone.
      const check = async (all) => {
        const peer = await connect({ agent: owner.agent });
        expect(await peer.compare(drive, all), "SYNC_OK");
        assert.deepEqual(await peer.list(drive), subjectsOf(all));
        for (const it of all) assert.deepEqual((await peer.get(it)).version(), it.version());
        assert(!(await (await connect({ agent: stranger })).canRead(drive)));
        return peer;
      };
      const peer = await check([drive, note]);
      await peer.create(unborn);
      await peer.save(note, { name: "after" });
      assert.equal(await putBlob(gateway, blob), 204);
      await gateway.kill();
      await gateway.restart();
      assert.deepEqual(await (await check([drive, note, unborn])).fetchBlob(blob), blob.bytes);
    });
  }
}
