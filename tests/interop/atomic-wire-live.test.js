// Cursors, presence and drafts, between peers that use EPHEMERAL and peers that use text frames.

import assert from "node:assert/strict";
import { test } from "node:test";
import { EphemeralStore } from "loro-crdt";

import { Code, expect, Live, ownedDrive, PUBLIC } from "./support/atomic/index.js";
import { defer, noise, until } from "./support/index.js";
import { ATTEND } from "./support/roster.js";

const CHANNELS = [
  { kind: Live.CURSORS, prefix: "LORO_SYNC", keyword: "LORO_EPHEMERAL_UPDATE" },
  { kind: Live.PRESENCE, prefix: "PRESENCE", keyword: "PRESENCE_UPDATE" },
  { kind: Live.DRAFT, prefix: "LORO_SYNC", keyword: "LORO_SYNC_UPDATE" },
];
const [CURSORS, PRESENCE, DRAFTS] = CHANNELS;

/** One peer's end of a channel, in the frames of its revision. */
async function tuneIn(t, peer, { subject }, { kind, prefix, keyword }) {
  const store = new EphemeralStore();
  defer(t, () => store.destroy());
  const isOld = peer.revision === "baseline";
  const bytesOf = (frame) => {
    if (!isOld) return expect(frame, "EPHEMERAL", { kind, subject }).bytes;
    assert.equal(expect(frame, keyword).body.subject, subject);
    return Buffer.from(frame.body.update, "base64");
  };
  peer.send({ type: `${prefix}_SUBSCRIBE`, body: { subject } });
  await peer.ask({ type: "GET", subject });

  return {
    send(bytes) {
      const text = {
        type: keyword,
        body: { subject, update: Buffer.from(bytes).toString("base64") },
      };
      peer.send(isOld ? text : { type: "EPHEMERAL", kind, subject, agent: "", bytes });
    },
    set(key, state) {
      store.set(key, state);
      this.send(store.encode(key));
    },
    next: async () => bytesOf(await peer.next("*")),
    states() {
      for (const frame of peer.inbox.splice(0)) store.apply(bytesOf(frame));
      return store.getAllStates();
    },
    leave: () => peer.send({ type: `${prefix}_UNSUBSCRIBE`, body: { subject } }),
  };
}

for (const channel of [CURSORS, PRESENCE]) {
  test(`${channel.keyword} meets EPHEMERAL ${channel.kind}, and a newcomer is told`, async (t) => {
    const { connect, owner, drive } = await ownedDrive(t);
    const join = async (revision) =>
      tuneIn(t, await connect({ revision, agent: owner.agent }), drive, channel);
    const [old, modern] = [await join("baseline"), await join("later")];
    old.set("old", { x: 1 });
    modern.set("modern", { x: 2 });

    for (const end of [old, modern, await join("baseline"), await join("later")]) {
      await until(() => end.states().old?.x === 1 && end.states().modern?.x === 2);
    }
    assert.deepEqual((await owner.get(drive)).version(), drive.version());
  });
}

test("drafts pass between the revisions, in order, to subscribers only, and are not saved", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const peers = [await connect({ revision: "baseline", agent: owner.agent }), owner];
  const [old, modern] = await Promise.all(peers.map((peer) => tuneIn(t, peer, drive, DRAFTS)));
  const bystander = await connect({ agent: owner.agent });
  await bystander.subscribe(drive);

  const draft = drive.fork();
  for (const [from, to] of [
    [old, modern],
    [modern, old],
  ]) {
    const edits = ["a", "b", "c"].map((letter) => Buffer.from(draft.set({ name: letter })));
    for (const bytes of edits) from.send(bytes);
    for (const bytes of edits) assert.deepEqual(await to.next(), bytes);
  }
  old.leave();
  await peers[0].drain(drive.subject);
  modern.send(draft.set({ name: "unheard" }));
  for (const peer of [owner, peers[0], bystander]) {
    assert.deepEqual(await peer.drain(drive.subject), []);
  }
  assert.deepEqual((await owner.get(drive)).version(), drive.version());
});

test("the gateway says who sent an EPHEMERAL, whatever the sender claims", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const guest = await connect();
  await owner.save(drive, { write: [owner.agent.subject, guest.agent.subject] });
  for (const peer of [owner, guest]) await tuneIn(t, peer, drive, DRAFTS);
  const store = new EphemeralStore();
  defer(t, () => store.destroy());
  store.set("guest", { x: 1 });

  for (const [kind, bytes] of [
    [Live.DRAFT, drive.fork().set({ name: "draft" })],
    [Live.CURSORS, store.encodeAll()],
  ]) {
    const { subject } = drive;
    guest.send({ type: "EPHEMERAL", kind, subject, agent: owner.agent.subject, bytes });
    expect(await owner.next("*"), "EPHEMERAL", { kind, agent: guest.agent.subject });
  }
});

test("a reader shows a cursor but sends no draft; a stranger neither hears nor is heard", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const [reader, stranger] = [await connect(), await connect()];
  await owner.save(drive, { read: [reader.agent.subject] });
  const heard = await tuneIn(t, owner, drive, CURSORS);

  for (const channel of CHANNELS) {
    const end = await tuneIn(t, stranger, drive, channel);
    expect(await stranger.next("*"), "ERROR", { id: 0, code: Code.NO_READ });
    end.set("stranger", { x: 1 });
    await stranger.drain(drive.subject);
  }
  (await tuneIn(t, reader, drive, DRAFTS)).send(drive.fork().set({ name: "a reader's" }));
  (await tuneIn(t, reader, drive, CURSORS)).set("reader", { x: 1 });
  await until(() => heard.states().reader);
  assert.deepEqual(Object.keys(heard.states()), ["reader"]);
  assert.deepEqual(await stranger.drain(drive.subject), []);
});

test("a subscriber that loses the right to read hears no more", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const note = await owner.createBelow(drive);
  const guest = await connect();
  await owner.save(drive, { read: [guest.agent.subject] });
  const [from, to] = [await tuneIn(t, owner, note, DRAFTS), await tuneIn(t, guest, note, DRAFTS)];
  from.send(note.fork().set({ name: "shared" }));
  await to.next();

  await owner.save(drive, { read: [] });
  from.send(note.fork().set({ name: "secret" }));
  await owner.drain(note.subject);
  const types = (await guest.drain(note.subject)).map(({ type }) => type);
  assert(!types.includes("EPHEMERAL"));
});

test("a subscriber whose rights grow keeps its channel", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const guest = await connect();
  await owner.save(drive, { read: [guest.agent.subject] });
  const [to, from] = [await tuneIn(t, owner, drive, DRAFTS), await tuneIn(t, guest, drive, DRAFTS)];
  await owner.save(drive, { write: [owner.agent.subject, guest.agent.subject] });
  await guest.drain(drive.subject);

  const bytes = Buffer.from(drive.fork().set({ name: "a new writer's" }));
  from.send(bytes);
  assert.deepEqual(await to.next(), bytes);
});

test("an oversized or unsound payload is not relayed, and the channel goes on", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const sender = await connect({ agent: owner.agent });
  const to = await tuneIn(t, owner, drive, CURSORS);
  const from = await tuneIn(t, sender, drive, CURSORS);
  from.send(Buffer.from("not a store's bytes"));
  from.set("large", noise(65 << 10));
  (await tuneIn(t, sender, drive, DRAFTS)).send(Buffer.alloc((1 << 20) + 1));
  from.set("marker", 1);
  await until(() => to.states().marker);
  assert.deepEqual(Object.keys(to.states()), ["marker"]);
});

for (const [protocol, flags] of [
  ["loro", []],
  ["yjs", ["--bridge", "*"]],
  ["silt", ["--bridge", "*"]],
]) {
  test(`presence meets a ${protocol} client's, in both revisions`, async (t) => {
    const { gateway, connect, owner, drive } = await ownedDrive(t, { flags });
    await owner.save(drive, { read: [PUBLIC] });
    const other = await ATTEND[protocol](t, gateway.url, drive.subject, "other", { name: "other" });
    for (const revision of ["baseline", "later"]) {
      const end = await tuneIn(t, await connect({ revision }), drive, PRESENCE);
      end.set(revision, { name: revision });
      await until(() => [...other.others().values()].some(({ name }) => name === revision));
      await until(() => Object.values(end.states()).some(({ name }) => name === "other"));
    }
  });
}
