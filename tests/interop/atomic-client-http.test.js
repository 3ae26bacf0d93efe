// What Atomic's own client does over HTTP: commits and reads without a socket, and files.

import assert from "node:assert/strict";
import { test } from "node:test";

import { AtomicPeer, namesOf, noise, PUBLIC_AGENT, startGateway, until } from "./support/index.js";

const CONTENT = Buffer.from(noise(300_000, 1));

async function ownDrive(t, rights) {
  const gateway = await startGateway(t);
  const laptop = await AtomicPeer.connect(t, gateway.url);
  const drive = await laptop.createDrive(rights);
  const device = (options) =>
    AtomicPeer.connect(t, gateway.url, { agent: laptop.agent, ...options });
  return { gateway, laptop, device, drive };
}

const exchanges = (peer) => peer.requests.map((it) => `${it.method} ${it.path} ${it.status}`);

async function upload(peer, parent) {
  const file = new File([CONTENT], "page.html", { type: "text/html" });
  const [subject] = await peer.store.uploadFiles([file], parent);
  return subject;
}

async function assertGetsContent(peer, file) {
  await until(() => peer.holds(file));
  const hash = Buffer.from(peer.value(file, "internalId"), "hex");
  const state = () => ({ sent: namesOf(peer.traffic.sent), refusals: peer.traffic.refusals() });
  const bytes = await until(() => peer.store.getClientDb().getBlob(hash), "the blob", { state });
  assert(CONTENT.equals(bytes));
}

test("with its socket down the client creates, edits and destroys by POST", async (t) => {
  const { laptop, device, drive } = await ownDrive(t);
  const phone = await device({ drive });
  await laptop.offline();
  const note = await laptop.createChild(drive, { name: "Created" });
  await laptop.store.syncDirtyResources();
  await phone.sees(note, { name: "Created" });
  await laptop.set(note, { name: "Edited" });
  await laptop.store.syncDirtyResources();
  await phone.sees(note, { name: "Edited" });
  await laptop.held(note).destroy();
  await until(() => !phone.holds(note));

  assert.deepEqual([...new Set(exchanges(laptop))], ["POST /commit 200"]);
  assert.deepEqual([laptop.errors, laptop.store.outbox.size], [[], 0]);
});

test("a commit whose receipt is lost is posted again, and counts once", async (t) => {
  const { laptop, device, drive } = await ownDrive(t);
  const phone = await device({ drive });
  const { socket } = laptop;
  socket.pause();
  laptop.append("once");
  await until(() => phone.text() === "once");
  // An error makes the client post the commit. A close would make it wait for the next socket.
  socket.removeAllListeners("message");
  socket.emit("error", new Error("the network has gone"));
  socket.terminate();

  await until(() => laptop.requests.length > 0);
  assert.deepEqual(exchanges(laptop), ["POST /commit 200"]);
  assert.equal((await device({ drive })).text(), "once");
});

test("a reader's commit is refused by POST too", async (t) => {
  const { gateway, device, drive } = await ownDrive(t, { read: [PUBLIC_AGENT] });
  const reader = await AtomicPeer.connect(t, gateway.url, { drive });
  await reader.offline();
  // These words tell the client to stop retrying.
  await assert.rejects(reader.held(drive).destroy(), /\/properties\/write right has been found/);
  assert((await device({ drive })).holds(drive));
});

test("with its socket down the client reads by a signed GET, and a stranger cannot", async (t) => {
  const { gateway, laptop, device, drive } = await ownDrive(t);
  const note = await laptop.createChild(drive, { name: "Note" });
  const [phone, stranger] = [await device(), await AtomicPeer.connect(t, gateway.url)];
  await Promise.all([phone.offline(), stranger.offline()]);

  const fetched = await phone.get(note);
  assert.equal(fetched.title, "Note");
  const version = (resource) => resource.getLoroDoc().oplogVersion().toJSON();
  assert.deepEqual(version(fetched), version(laptop.held(note)));
  await assert.rejects(phone.get("did:ad:nothing"), { type: "NotFound" });
  await assert.rejects(stranger.get(note), { type: "Unauthorized" });
});

test("a file in a private drive reaches a later device, after a restart", async (t) => {
  const { gateway, laptop, device, drive } = await ownDrive(t);
  const file = await upload(laptop, drive);
  const put = `PUT /blob/${laptop.value(file, "internalId")} 204`;
  assert.deepEqual([...new Set(exchanges(laptop))], [put]);
  await laptop.close();
  await gateway.kill();
  await gateway.start();

  await assertGetsContent(await device({ drive }), file);
  const anonymous = await fetch(laptop.value(file, "downloadURL"));
  assert([401, 404].includes(anonymous.status), `status ${anonymous.status}`);
});

test("a follower gets a file that it hears of before the upload, and sees no error", async (t) => {
  const { laptop, device, drive } = await ownDrive(t);
  const phone = await device({ drive });
  const send = laptop.store.injectedFetch;
  laptop.store.injectFetch(async (url, init) => {
    if (init?.method === "PUT") {
      await until(() => namesOf(phone.traffic.sent).includes("BLOB_REQUEST"));
      await phone.get(drive).catch(() => {});
    }
    return send(url, init);
  });
  const file = await upload(laptop, drive);
  assert.deepEqual(phone.errors, []);
  await assertGetsContent(phone, file);
});

test("a public file downloads from its URL, as an attachment that cannot run", async (t) => {
  const { laptop, drive } = await ownDrive(t, { read: [PUBLIC_AGENT] });
  const response = await fetch(laptop.value(await upload(laptop, drive), "downloadURL"));
  assert.equal(response.status, 200);
  assert(CONTENT.equals(Buffer.from(await response.arrayBuffer())));
  assert.match(response.headers.get("content-disposition"), /^attachment/);
  assert.equal(response.headers.get("x-content-type-options"), "nosniff");
});

test("a gateway that is refilled by drive sync asks for the files too", async (t) => {
  const { laptop, drive } = await ownDrive(t);
  const file = await upload(laptop, drive);
  const empty = await startGateway(t);
  await laptop.moveTo(empty.url);
  await until(() => namesOf(laptop.traffic.sent).includes("BLOB_RESPONSE"));
  await laptop.get(drive);

  const phone = await AtomicPeer.connect(t, empty.url, { agent: laptop.agent, drive });
  await assertGetsContent(phone, file);
});
