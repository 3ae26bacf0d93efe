// Tokens in bridged rooms, and together with the rights of Atomic's resources.

import assert from "node:assert/strict";
import { test } from "node:test";

import { ENTER, guardedGateway, tokenFor } from "./support/access.js";
import {
  Agent,
  blobOf,
  call,
  expect,
  PUBLIC,
  Resource,
  subjectsOf,
  WireClient,
} from "./support/atomic/index.js";
import { converged, until } from "./support/index.js";

const OWNER = tokenFor({ write: "*" });
const BRIDGE = '[[bridge]]\nrooms = "docs/*"\nroots = { text = "text" }';

async function automergeId({ httpUrl }, room) {
  const response = await fetch(`${httpUrl}/api/rooms/${encodeURIComponent(room)}?token=${OWNER}`);
  return (await response.json()).addresses.automerge.document;
}

/** A private drive. `connect` gives its owner another connection, with a token of these rights. */
async function ownedDrive(t, fields) {
  const [gateway, agent] = [await guardedGateway(t), new Agent()];
  const connect = (rights, options) => {
    const url = `${gateway.url}/ws?token=${tokenFor(rights, options)}`;
    return WireClient.open(t, gateway, { agent, url });
  };
  const owner = await connect({ write: "*" });
  return { gateway, agent, connect, owner, drive: await owner.createDrive(fields) };
}

test("readers of every protocol follow a bridged room, and change no replica", async (t) => {
  const gateway = await guardedGateway(t, { config: BRIDGE });
  const owner = await ENTER.loro(t, gateway.url, "docs/a", OWNER);
  owner.append("hello");
  await owner.settled();
  const names = { loro: "docs/a", yjs: "docs/a", automerge: await automergeId(gateway, "docs/a") };
  const enterAll = (token) =>
    Promise.all(Object.entries(names).map(([it, name]) => ENTER[it](t, gateway.url, name, token)));

  const readers = await enterAll(tokenFor({ read: "docs/*" }));
  await converged(readers, "hello");
  for (const reader of readers) reader.splice(0, 0, "defaced ");
  for (const more of ["!", "?"]) {
    owner.append(more);
    await until(() => readers.every((reader) => reader.text().endsWith(more)));
  }
  await converged([owner, ...(await enterAll(OWNER))], "hello!?");
});

test("an alias is authorised as its room, which only a writer founds", async (t) => {
  const gateway = await guardedGateway(t, { config: BRIDGE });
  const id = await automergeId(gateway, "docs/new");
  const enter = (rights) => ENTER.automerge(t, gateway.url, id, tokenFor(rights));
  await assert.rejects(enter({ read: "docs/*" }), /unavailable/);
  await enter({ write: "docs/new" });
  await enter({ read: "docs/*" });
  await assert.rejects(enter({ write: id }), /unavailable/);
});

test("a member has the lesser of its token's right and the resource's", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  const permission = async ({ subject }, rights) => {
    const { client } = await ENTER.loro(t, gateway.url, subject, tokenFor(rights));
    return client.received.find((message) => message.permission).permission;
  };
  await assert.rejects(permission(drive, { write: "*" }), /Join failed: 2/);
  assert.equal(
    await permission(await owner.createDrive({ read: [PUBLIC] }), { write: "*" }),
    "read",
  );
  const open = await owner.createDrive({ write: [PUBLIC] });
  assert.equal(await permission(open, { write: "*" }), "write");
  assert.equal(await permission(open, { read: "*" }), "read");
});

test("an owner with a reader's token cannot commit, push, create or destroy", async (t) => {
  const { agent, connect, owner, drive } = await ownedDrive(t, { name: "before" });
  const reader = await connect({ read: "*" });
  const copy = await reader.get(drive);
  expect(await reader.commit(copy.edit(agent, { name: "after" })), "ERROR");
  await reader.push(drive, [copy, Resource.below(agent, drive)]);
  expect(await reader.commit(Resource.below(agent, drive).genesis(agent)), "ERROR");
  expect(await reader.commit(agent.commit({ subject: drive.subject, destroy: true })), "ERROR");
  assert.equal((await owner.get(drive)).get("name"), "before");
  assert.deepEqual(await owner.list(drive), [drive.subject]);
});

test("a token for part of a drive lists, follows and destroys no more of it", async (t) => {
  const { agent, connect, owner, drive } = await ownedDrive(t);
  const [shown, hidden] = [await owner.createBelow(drive), await owner.createBelow(drive)];
  const guest = await connect({ write: subjectsOf([drive, shown]) });
  assert.deepEqual(await guest.list(drive), subjectsOf([drive, shown]));
  assert.equal(await guest.canRead(hidden), false);

  await guest.subscribe(drive);
  await owner.save(hidden, { name: "secret" });
  await owner.save(shown, { name: "news" });
  assert.equal((await guest.next("UPDATE")).subject, shown.subject);
  assert(!JSON.stringify(await guest.drain()).includes(hidden.subject));

  expect(await guest.commit(agent.commit({ subject: drive.subject, destroy: true })), "ERROR");
  assert.equal(await owner.canRead(hidden), true);
  const stranger = await connect({ write: shown.subject });
  expect(await stranger.compare(drive, []), "ERROR");
});

test("a follow ends with its token", async (t) => {
  const { connect, drive } = await ownedDrive(t);
  const guest = await connect({ read: "*" }, { seconds: 5 });
  await guest.subscribe(drive);
  assert.deepEqual(await guest.raw.closed(), { code: 1013, reason: "the token has expired" });
});

test("a blob needs a token for a resource that holds it, over HTTP too", async (t) => {
  const { gateway, agent, connect, owner, drive } = await ownedDrive(t);
  const blob = blobOf("content");
  const file = await owner.createBelow(drive, blob.fields);
  const status = async (path, rights, request) => {
    const headers = rights && { authorization: `Bearer ${tokenFor(rights)}` };
    return (await call(gateway, `${path}/${blob.hash}`, { agent, headers, ...request })).status;
  };
  const put = (rights) => status("/blob", rights, { method: "PUT", body: blob.bytes });
  assert.deepEqual([await put(), await put({ read: "*" })], [401, 401]);
  assert.equal(await put({ write: file.subject }), 204);
  const get = (rights) => status("/download/files", rights);
  assert.deepEqual([await get(), await get({ read: drive.subject })], [401, 404]);
  assert.equal(await get({ read: file.subject }), 200);

  // Naming the hash in a resource of one's own does not open it.
  const own = await owner.createBelow(drive);
  const guest = await connect({ write: own.subject });
  await guest.save(own, blob.fields);
  assert.equal(await guest.fetchBlob(blob), undefined);
});

test("a follower with a token gets the blob that it asked for too early", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const blob = blobOf("content");
  const guest = await connect({ read: "*" });
  await guest.subscribe(drive);
  await owner.createBelow(drive, blob.fields);
  await guest.next("UPDATE");
  guest.send({ type: "BLOB_REQUEST", hash: blob.hash });
  await guest.drain();
  owner.send({ type: "BLOB_RESPONSE", hash: blob.hash, bytes: blob.bytes });
  assert.deepEqual((await guest.next("BLOB_RESPONSE")).bytes, blob.bytes);
});
