// What strangers and guests can do with Atomic's own client, and with loro-websocket.

import assert from "node:assert/strict";
import { test } from "node:test";
import { MessageType, UpdateStatusCode } from "loro-protocol";

import {
  AtomicPeer,
  LoroPeer,
  namesOf,
  property,
  PUBLIC_AGENT,
  startGateway,
  until,
} from "./support/index.js";

const [NO_WRITE_RIGHT, SYNC_REFUSED, NO_READ_RIGHT] = [3, 6, 7];

/** A drive with one note. `rights` makes its lists from the guest's subject. */
async function hosting(t, rights = () => ({})) {
  const gateway = await startGateway(t);
  const owner = await AtomicPeer.connect(t, gateway.url);
  const guest = await AtomicPeer.connect(t, gateway.url);
  const drive = await owner.createDrive(rights(guest.agent.subject));
  const note = await owner.createChild(drive, { name: "Original" });
  const audit = () => AtomicPeer.connect(t, gateway.url, { agent: owner.agent, drive });
  return { gateway, owner, guest, drive, note, audit };
}

function refused({ traffic }, code, count = 1) {
  const state = () => traffic.refusals();
  const matching = () => state().filter((refusal) => refusal.code === code);
  return until(() => matching()[count - 1], `ERROR ${code}`, { state });
}

test("a stranger, the public and a Loro client read nothing of a private drive", async (t) => {
  const { gateway, owner, guest, drive, note } = await hosting(t);
  const anonymous = await AtomicPeer.connect(t, gateway.url, { agent: null });
  for (const peer of [guest, anonymous]) {
    peer.store.setDrive(drive);
    await refused(peer, NO_READ_RIGHT);
    await owner.set(note, { name: `Secret ${peer === guest}` });
    for (const subject of [drive, note]) {
      await assert.rejects(peer.get(subject), { type: "Unauthorized" });
    }
    const heard = new Set(namesOf(peer.traffic.received));
    for (const harmless of ["CHALLENGE", "AUTH_OK", "ERROR"]) heard.delete(harmless);
    assert.deepEqual([...heard], []);
  }
  await assert.rejects(LoroPeer.open(t, gateway.url, note), /right/);
});

test("a reader's edit, child and destroy are refused, with no retry by HTTP", async (t) => {
  const { owner, guest, drive, note, audit } = await hosting(t, (guest) => ({ read: [guest] }));
  await guest.follow(drive);
  await owner.set(note, { name: "Shared" });
  await guest.sees(note, { name: "Shared" });

  await guest.set(note, { name: "Defaced", write: [guest.agent.subject] });
  await refused(guest, NO_WRITE_RIGHT);
  const child = await guest.createChild(drive);
  await assert.rejects(guest.held(drive).destroy(), { code: NO_WRITE_RIGHT });
  assert.deepEqual(guest.requests, []);

  const auditor = await audit();
  assert.deepEqual([auditor.value(note, "name"), auditor.holds(child)], ["Shared", false]);
});

test("a reader cannot write through drive sync", async (t) => {
  const { gateway, drive, note, audit } = await hosting(t, () => ({ read: [PUBLIC_AGENT] }));
  const reader = await AtomicPeer.connect(t, gateway.url, { drive, database: false });
  await reader.offline();
  const doc = reader.held(note).getLoroDoc();
  doc.getMap("properties").set(property("name"), "Defaced");
  doc.commit();
  await reader.online();

  const { message } = await refused(reader, SYNC_REFUSED);
  assert.equal(reader.store.getSyncStatus().lastDriveSyncError.message, message);
  assert(message.startsWith(`SYNC_PUSH rejected for drive ${drive}: `), message);
  assert.equal((await audit()).value(note, "name"), "Original");
});

test("the public follows a public drive, and a Loro client reads but cannot write", async (t) => {
  const { gateway, owner, drive, note, audit } = await hosting(t, () => ({ read: [PUBLIC_AGENT] }));
  const anonymous = await AtomicPeer.connect(t, gateway.url, { agent: null, drive });
  const loro = await LoroPeer.open(t, gateway.url, note);
  await owner.set(note, { name: "News" });
  await anonymous.sees(note, { name: "News" });
  await until(() => loro.doc.getMap("properties").get(property("name")) === "News");

  loro.append("Defaced");
  const ack = await until(() => loro.client.received.find(({ type }) => type === MessageType.Ack));
  assert.equal(ack.status, UpdateStatusCode.PermissionDenied);
  assert.equal((await audit()).held(note).getLoroDoc().getText("text").length, 0);
});

test("the append right lets a guest add a child and edit that, but nothing else", async (t) => {
  const rights = (guest) => ({ read: [guest], append: [guest] });
  const { owner, guest, drive, note, audit } = await hosting(t, rights);
  await guest.follow(drive);
  const comment = await guest.createChild(note, { name: "Comment" });
  await guest.set(comment, { name: "Edited comment" });
  await owner.sees(comment, { name: "Edited comment" });

  await guest.set(note, { name: "Defaced" });
  await refused(guest, NO_WRITE_RIGHT);
  assert.equal((await audit()).value(note, "name"), "Original");
});

test("a right works from when it is given until it is taken away", async (t) => {
  const { owner, guest, drive, note, audit } = await hosting(t);
  await assert.rejects(guest.get(note), { type: "Unauthorized" });
  await owner.set(drive, { write: [guest.agent.subject] });
  await guest.follow(drive);
  await guest.set(note, { name: "Guest" });
  await owner.sees(note, { name: "Guest" });

  await owner.set(drive, { write: [] });
  await owner.set(note, { name: "Private again" });
  await assert.rejects(guest.get(note), { type: "Unauthorized" });
  assert.equal(guest.value(note, "name"), "Guest");
  await guest.set(note, { description: "Defaced" });
  await refused(guest, NO_WRITE_RIGHT);
  const auditor = await audit();
  assert.equal(auditor.value(note, "name"), "Private again");
  assert.equal(auditor.value(note, "description"), undefined);
});

test("after a change of agent the connection has the new one's rights only", async (t) => {
  const { gateway, owner, guest, drive, note } = await hosting(t);
  const shared = await AtomicPeer.connect(t, gateway.url, { agent: owner.agent, drive });
  shared.store.setAgent(guest.agent);
  await assert.rejects(shared.get(drive), { type: "Unauthorized" });
  await owner.set(note, { name: "Secret" });
  await assert.rejects(shared.get(note), { type: "Unauthorized" });
  assert.equal(shared.value(note, "name"), "Original");

  guest.store.setAgent(owner.agent);
  assert.equal((await guest.get(note)).title, "Secret");
  assert.deepEqual([shared.closures, guest.closures], [[], []]);
});
