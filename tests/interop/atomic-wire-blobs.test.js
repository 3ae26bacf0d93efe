// Blobs, on the socket and over HTTP.

import assert from "node:assert/strict";
import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import {
  Agent,
  blobOf,
  downloadBlob,
  expect,
  ownedDrive,
  PUBLIC,
  putBlob,
  Resource,
} from "./support/atomic/index.js";
import { noise } from "./support/index.js";

const MIB = 1 << 20;
const response = ({ hash, bytes }) => ({ type: "BLOB_RESPONSE", hash, bytes });
const isRefusal = (status) => status >= 400 && status < 500;

/** The space that the data takes on disk. The store's journal is a sparse file. */
function spaceUsed({ data }) {
  const files = readdirSync(data, { recursive: true });
  return files.reduce((sum, file) => sum + 512 * statSync(join(data, file)).blocks, 0);
}

for (const revision of ["baseline", "later"]) {
  test(`${revision}: the gateway asks for a pushed File's blob, once, and serves it`, async (t) => {
    const { gateway, connect, owner, drive } = await ownedDrive(t);
    const peer = await connect({ revision, agent: owner.agent });
    for (const blob of [blobOf(noise(3 * MIB)), blobOf("")]) {
      const file = Resource.below(owner.agent, drive, blob.fields);
      await peer.upload(drive, [file]);
      expect(await peer.next("*"), "BLOB_REQUEST", { hash: blob.hash });
      await peer.quietly(response(blob));
      assert.deepEqual(await owner.fetchBlob(blob), blob.bytes);
      assert.deepEqual((await downloadBlob(gateway, blob, owner.agent)).bytes, blob.bytes);

      await peer.upload(drive, [file, Resource.below(owner.agent, drive, blob.fields)]);
      assert.deepEqual(await peer.drain(), []);
    }
  });
}

test("an upload over HTTP is served both ways, and never as a page", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  for (const agent of [owner.agent, undefined]) {
    const blob = blobOf(`<script>${agent?.subject}</script>`);
    await owner.createBelow(drive, { ...blob.fields, mimetype: "text/html" });
    assert.equal(await putBlob(gateway, blob, agent), 204);
    assert.deepEqual(await owner.fetchBlob(blob), blob.bytes);

    const { status, headers, bytes } = await downloadBlob(gateway, blob, owner.agent);
    assert.deepEqual([status, bytes], [200, blob.bytes]);
    assert.equal(headers.get("content-type"), "application/octet-stream");
    assert.equal(headers.get("x-content-type-options"), "nosniff");
  }
});

test("bytes with the wrong hash, or that no resource names, are not kept", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  const [named, unnamed] = [blobOf("named"), blobOf("unnamed")];
  await owner.createBelow(drive, named.fields);
  await owner.drain();
  for (const blob of [{ ...named, bytes: unnamed.bytes }, unnamed]) {
    owner.send(response(blob));
    expect(await owner.next("*"), "ERROR", { id: 0 });
    assert(isRefusal(await putBlob(gateway, blob, owner.agent)));
    assert(isRefusal(await putBlob(gateway, blob)));
    assert.equal(await owner.fetchBlob(blob), undefined);
  }
  assert(isRefusal(await putBlob(gateway, { ...named, hash: "xyz" })));
  await owner.createBelow(drive, unnamed.fields);
  assert.equal((await downloadBlob(gateway, unnamed, owner.agent)).status, 404);
});

test("limits.blob_size is exact on both paths", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t, { config: "limits.blob_size = 1000" });
  const [fits, alsoFits, over] = [noise(1000, 1), noise(1000, 2), noise(1001)].map(blobOf);
  for (const { fields } of [fits, alsoFits, over]) await owner.createBelow(drive, fields);
  await owner.drain();

  assert.equal(await putBlob(gateway, fits), 204);
  assert.equal(await putBlob(gateway, over), 413);
  await owner.quietly(response(alsoFits));
  owner.send(response(over));
  expect(await owner.next("*"), "ERROR", { message: /limits\.blob_size/ });
  for (const blob of [fits, alsoFits]) assert.deepEqual(await owner.fetchBlob(blob), blob.bytes);
  assert.equal(await owner.fetchBlob(over), undefined);
});

test("a blob is stored once, and lasts until the last resource with it is destroyed", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const blob = blobOf(noise(2 * MIB));
  const empty = spaceUsed(gateway);
  const file = await owner.createBelow(drive, blob.fields);
  assert.equal(await putBlob(gateway, blob, owner.agent), 204);
  const once = spaceUsed(gateway);
  assert(once - empty > MIB, "the measure should see a blob");

  const other = await connect();
  const copy = await other.createDrive(blob.fields);
  assert.equal(await putBlob(gateway, blob, other.agent), 204);
  await other.drain();
  await other.quietly(response(blob));
  assert(spaceUsed(gateway) - once < MIB);

  await owner.destroy(file);
  await gateway.restart();
  assert.equal((await downloadBlob(gateway, blob, owner.agent)).status, 404);
  assert.deepEqual((await downloadBlob(gateway, blob, other.agent)).bytes, blob.bytes);
  await (await connect({ agent: other.agent })).destroy(copy);
  assert.equal((await downloadBlob(gateway, blob, other.agent)).status, 404);
});

test("a blob is as readable as its resource, and a stranger cannot tell that it is there", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const blob = blobOf("private");
  const file = await owner.createBelow(await owner.createBelow(drive), blob.fields);
  assert.equal(await putBlob(gateway, blob), 204);
  const [guest, nobody] = [await connect(), await connect({ agent: undefined })];
  const absent = await downloadBlob(gateway, blobOf("absent"), new Agent());
  const reads = async (peer) => {
    const { status, bytes } = await downloadBlob(gateway, blob, peer.agent);
    if (status !== 200) assert.deepEqual([status, bytes], [absent.status, absent.bytes]);
    assert.deepEqual(await peer.fetchBlob(blob), status === 200 ? blob.bytes : undefined);
    return status === 200;
  };
  const readers = async () => [await reads(guest), await reads(nobody)];

  assert.deepEqual(await readers(), [false, false]);
  await owner.save(drive, { read: [guest.agent.subject] });
  assert.deepEqual(await readers(), [true, false]);
  await owner.save(file, { read: [PUBLIC] });
  assert.deepEqual(await readers(), [true, true]);
  await owner.save(file, { read: [] });
  await owner.save(drive, { read: [] });
  assert.deepEqual(await readers(), [false, false]);
});
