// SUBSCRIBE_QUERY, and the QUERY_UPDATE frames that follow resources in and out of a filter.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  classNamed,
  expect,
  ownedDrive,
  property,
  PUBLIC,
  Resource,
} from "./support/atomic/index.js";
import { LoroPeer } from "./support/index.js";

/** Returns a function that checks the watcher's next frame against the subjects in and out. */
async function watch(watcher, drive, name, value) {
  const filter = { property: property(name), value };
  const body = { ...filter, drive: drive.subject, sort_by: property("name") };
  await watcher.quietly({ type: "SUBSCRIBE_QUERY", body });
  return async ({ added, removed }) => {
    const [entering, leaving] = [added, removed].map((it) => (it ? [it.subject] : []));
    const fields = { ...filter, added: entering, removed: leaving };
    expect(await watcher.next("*"), "QUERY_UPDATE", fields);
  };
}

for (const revision of ["baseline", "later"]) {
  test(`${revision}: a resource enters and leaves by creation, edit and destruction`, async (t) => {
    const { connect, owner, drive } = await ownedDrive(t);
    const watcher = await connect({ revision, agent: owner.agent });
    const told = await watch(watcher, drive, "status", "open é😀");

    const late = await owner.createBelow(drive, { status: "closed", name: "open é😀" });
    await owner.createBelow(await owner.createDrive(), { status: "open é😀" });
    const first = await owner.createBelow(drive, { status: "open é😀" });
    await told({ added: first });
    await owner.save(first, { name: "still open" });
    await owner.save(late, { status: "open é😀" });
    await told({ added: late });
    await owner.save(late, { status: undefined });
    await told({ removed: late });
    await owner.destroy(late);
    await owner.destroy(first);
    await told({ removed: first });
    assert.deepEqual(await watcher.drain(), []);
  });
}

test("a filter matches an item of a list, a number, and a reference in either spelling", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const folder = await owner.createBelow(drive);
  for (const [name, value, fields] of [
    ["isA", classNamed("Task"), { isA: [classNamed("Note"), classNamed("Task")] }],
    ["rank", "3", { rank: 3 }],
    ["done", "true", { done: true }],
    ["parent", folder.subject, { parent: folder.subject.replace("did:ad:", "atomic:") }],
  ]) {
    const watcher = await connect({ revision: "baseline", agent: owner.agent });
    const told = await watch(watcher, drive, name, value);
    const resource = await owner.createBelow(drive);
    await owner.save(resource, fields);
    await told({ added: resource });
  }
});

test("a Loro client's edit and a SYNC_PUSH move a resource in and out", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const task = await owner.createBelow(drive, { write: [PUBLIC] });
  const watcher = await connect({ revision: "baseline", agent: owner.agent });
  const told = await watch(watcher, drive, "status", "open");

  const loro = await LoroPeer.open(t, gateway.url, task.subject);
  const shared = new Resource(task.subject, loro.doc);
  shared.set({ status: "open" });
  await told({ added: task });
  shared.set({ status: "closed" });
  await told({ removed: task });

  const pushed = Resource.below(owner.agent, drive, { status: "open" });
  await owner.upload(drive, [pushed]);
  await told({ added: pushed });
});

test("a resource leaves and enters with a folder that moves, or is destroyed", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const elsewhere = await owner.createDrive();
  const folder = await owner.createBelow(drive);
  const task = await owner.createBelow(folder, { status: "open" });
  const watcher = await connect({ revision: "baseline", agent: owner.agent });
  const told = await watch(watcher, drive, "status", "open");

  await owner.save(folder, { parent: elsewhere.subject });
  await told({ removed: task });
  await owner.save(folder, { parent: drive.subject });
  await told({ added: task });
  await owner.destroy(folder);
  await told({ removed: task });
});

test("without a property and a value, a query is drive-wide", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const watcher = await connect({ revision: "baseline", agent: owner.agent });
  await watcher.quietly({ type: "SUBSCRIBE_QUERY", body: { drive: drive.subject } });
  const { subject } = await owner.createBelow(drive);
  const fields = { property: "", value: "", added: [subject], removed: [] };
  expect(await watcher.next("QUERY_UPDATE"), "QUERY_UPDATE", fields);
});

test("a query needs a drive that its agent may read, then and later", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const watcher = await connect({ revision: "baseline" });
  const filter = { property: property("status"), value: "open" };
  for (const body of [filter, { ...filter, drive: drive.subject }, "not JSON"]) {
    watcher.send({ type: "SUBSCRIBE_QUERY", body });
    expect(await watcher.next("*"), "ERROR", { id: 0 });
  }

  await owner.save(drive, { read: [watcher.agent.subject] });
  const told = await watch(watcher, drive, "status", "open");
  const task = await owner.createBelow(drive, { status: "open" });
  await told({ added: task });
  await owner.save(drive, { read: [] });
  await told({ removed: task });
  await owner.createBelow(drive, { status: "open" });
  assert.deepEqual(await watcher.drain(), []);
});
