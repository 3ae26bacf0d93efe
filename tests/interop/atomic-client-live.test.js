// Presence, cursors and unsaved operations with Atomic's own client, and the client on QUIC.

import assert from "node:assert/strict";
import { test } from "node:test";
import { isDeepStrictEqual } from "node:util";
import { Cursor, EphemeralStore } from "loro-crdt";

import {
  AtomicPeer,
  converged,
  joinPresence,
  LoroPeer,
  namesOf,
  noise,
  openEditor,
  PUBLIC_AGENT,
  QUIC_TRANSPORTS,
  SiltPeer,
  startGateway,
  tunnel,
  until,
} from "./support/index.js";
import { ATTEND, joinEphemeral } from "./support/roster.js";

/** Two agents in a drive that everyone may edit, with one note. */
async function pair(t, options) {
  const gateway = await startGateway(t, options);
  const ann = await AtomicPeer.create(t, gateway.url);
  const note = await ann.createChild(ann.room, { name: "Note" });
  const arrive = (more) => AtomicPeer.connect(t, gateway.url, { drive: ann.room, ...more });
  return { gateway, ann, bob: await arrive(), arrive, drive: ann.room, note };
}

/** Waits until the others that a member lists have exactly these names. */
function lists(member, ...names) {
  const state = () => [...member.others().values()].map((other) => other?.name).sort();
  return until(() => isDeepStrictEqual(state(), names), `a roster of ${names}`, { state });
}

test("drive presence: members see each other arrive, move and leave", async (t) => {
  const { ann, bob, arrive, note } = await pair(t);
  const annHere = await joinPresence(t, ann, { name: "Ann" });
  const bobHere = await joinPresence(t, bob, { name: "Bob" });
  // Without her renewals, only the gateway can tell a newcomer of Ann.
  clearInterval(ann.store.getPresence(ann.subject).heartbeat);
  const catHere = await joinPresence(t, await arrive(), { name: "Cat" });
  await lists(catHere, "Ann", "Bob");
  await lists(annHere, "Bob", "Cat");

  bobHere.set({ name: "Bob", resource: note });
  const moved = await until(() => annHere.others().find((other) => other.resource === note));
  assert.deepEqual([moved.sessionId, moved.agent], [bobHere.id, bob.agent.subject]);

  const causes = [];
  const { ephemeral } = ann.store.getPresence(ann.subject);
  ephemeral.subscribe(({ by, removed }) => removed.length > 0 && causes.push(by));
  bobHere.leave();
  await lists(annHere, "Cat");
  assert.deepEqual(causes, ["import"], "Bob only expired");
  assert.deepEqual([ann.errors, ann.traffic.refusals()], [[], []]);
});

test("drive presence is back after a restart", async (t) => {
  const { gateway, ann, bob } = await pair(t);
  const annHere = await joinPresence(t, ann, { name: "Ann" });
  const bobHere = await joinPresence(t, bob, { name: "Bob" });
  await gateway.restart();
  annHere.set({ name: "Ann again" });
  bobHere.set({ name: "Bob again" });
  await lists(annHere, "Bob again");
  await lists(bobHere, "Ann again");
});

test("a stranger neither sees a private drive's presence nor appears in it", async (t) => {
  const { ann, bob, arrive, drive } = await pair(t);
  await ann.set(drive, { write: [] });
  const annHere = await joinPresence(t, ann, { name: "Ann" });
  const presence = bob.store.getPresence(drive);
  t.after(presence.subscribe(() => {}));
  await assert.rejects(bob.get(drive), { type: "Unauthorized" });
  presence.setLocal({ name: "Bob" });
  await assert.rejects(bob.get(drive), { type: "Unauthorized" });

  await joinPresence(t, await arrive({ agent: ann.agent }), { name: "Marker" });
  await lists(annHere, "Marker");
  await assert.rejects(bob.get(drive), { type: "Unauthorized" });
  assert(!namesOf(bob.traffic.received).includes("EPHEMERAL"));
});

test("cursors reach other editors, a later one, and a Loro client's store", async (t) => {
  const { gateway, ann, bob, arrive, note } = await pair(t);
  const [annEditor, bobEditor] = [await openEditor(t, ann, note), await openEditor(t, bob, note)];
  annEditor.type("hello");
  await annEditor.save();
  const anchor = annEditor.doc.getText("text").getCursor(2).encode();
  const cursor = { anchor, focus: anchor, user: { name: "Ann" } };
  const key = annEditor.doc.peerIdStr;
  annEditor.cursors.set(key, cursor);
  assert.deepEqual(await until(() => bobEditor.cursors.get(key)), cursor);
  const later = await openEditor(t, await arrive(), note);
  assert.deepEqual(await until(() => later.cursors.get(key)), cursor);

  const loro = await LoroPeer.open(t, gateway.url, note);
  const store = new EphemeralStore();
  await joinEphemeral(t, gateway.url, note, store);
  const seen = await until(() => store.get(key));
  assert.equal(loro.doc.getCursorPos(Cursor.decode(seen.anchor)).offset, 2);
  store.set("loro", { user: { name: "Lou" } });
  assert.deepEqual(await until(() => annEditor.cursors.get("loro")), { user: { name: "Lou" } });
});

test("unsaved operations reach other editors, and are stored only by a save", async (t) => {
  const { ann, bob, arrive, note } = await pair(t);
  const [annEditor, bobEditor] = [await openEditor(t, ann, note), await openEditor(t, bob, note)];
  for (const letter of "draft") annEditor.type(letter);
  await until(() => bobEditor.text() === "draft");
  const stored = async () => (await arrive()).held(note).getLoroDoc().getText("text").toString();
  assert.equal(await stored(), "");

  await annEditor.save();
  assert.equal(await stored(), "draft");
  // Bob's operations now rest on some that he had first as a draft.
  bobEditor.type(" two");
  await until(() => annEditor.text() === "draft two");
  await bobEditor.save();
  assert.equal(await stored(), "draft two");
  assert.deepEqual([ann.errors, bob.errors], [[], []]);
});

test("a reader's cursor is shown, and its unsaved operations are not", async (t) => {
  const { ann, bob, drive, note } = await pair(t);
  await ann.set(drive, { write: [], read: [PUBLIC_AGENT] });
  const [annEditor, bobEditor] = [await openEditor(t, ann, note), await openEditor(t, bob, note)];
  bobEditor.type("defaced");
  await bob.get(drive);
  bobEditor.cursors.set("marker", { user: { name: "Bob" } });
  await until(() => annEditor.cursors.get("marker"));
  assert.equal(annEditor.text(), "");
});

test("an Atomic member is on a bridged roster with Silt and Yjs", async (t) => {
  const { gateway, ann, drive } = await pair(t, { flags: ["--bridge", "did:ad:*"] });
  const silt = await ATTEND.silt(t, gateway.url, drive, "sam", { name: "Sam" });
  const yjs = await ATTEND.yjs(t, gateway.url, drive, "", { name: "Yan" });
  const here = await joinPresence(t, ann, { name: "Ann" });
  await lists(silt, "Ann", "Yan");
  await lists(yjs, "Ann", "Sam");
  assert.equal(silt.others().get(here.id).agent, ann.agent.subject);
  const everyone = { others: () => Object.values(here.entries()) };
  await lists(everyone, "Ann", "Sam", "Yan");

  // The app lists only those whose state names an agent.
  silt.set({ name: "Sam", agent: "did:ad:agent:sam" });
  await lists(here, "Sam");
  here.set({ name: "Ann moved" });
  await lists(silt, "Ann moved", "Yan");
  await silt.leave();
  await lists(here);
  await ann.close();
  await lists(yjs);
});

test("a foreign state cannot break the app's roster", async (t) => {
  const { gateway, ann, drive } = await pair(t, { flags: ["--bridge", "*"] });
  const here = await joinPresence(t, ann, { name: "Ann" });
  // The app sorts by `sessionId`, and lets a state's own field replace the key there.
  const odd = [7, null, "text", [1], { agent: "a", sessionId: 1 }, { agent: "b", sessionId: null }];
  for (const state of odd) await SiltPeer.open(t, gateway.url, drive, { state });
  await SiltPeer.open(t, gateway.url, drive, { state: { agent: "c", name: "Marker" } });
  await until(() => Object.keys(here.entries()).length === odd.length + 2);
  await until(() => here.others().some(({ name }) => name === "Marker"));
});

for (const transport of QUIC_TRANSPORTS) {
  test(`the client edits, syncs and is present over ${transport}`, async (t) => {
    const gateway = await startGateway(t);
    const base = await tunnel(t, gateway, transport);
    // The client signs the address that it dialled, which is the tunnel's.
    await gateway.restart({ config: `public_urls = ["${base.replace("ws", "http")}"]` });
    const far = await AtomicPeer.create(t, base);
    const near = await AtomicPeer.open(t, gateway.url, far.room);
    const bulk = noise(300_000, 1);
    far.append(bulk);
    await converged([far, near], bulk);
    near.append("!");
    await converged([far, near], `${bulk}!`);

    await far.offline();
    const note = await near.createChild(far.room, { name: "Missed" });
    await far.online();
    assert.equal(far.value(note, "name"), "Missed");
    assert(namesOf(far.traffic.received).includes("RBSR_ITEMS"));

    const farHere = await joinPresence(t, far, { name: "Far" });
    await lists(await joinPresence(t, near, { name: "Near" }), "Far");
    await lists(farHere, "Near");
    await far.held(note).destroy();
    await until(() => !near.holds(note));
    assert.deepEqual([far.errors, far.traffic.refusals(), far.requests], [[], [], []]);
  });
}
