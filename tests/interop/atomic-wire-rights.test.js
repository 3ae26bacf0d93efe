// Read, write and append: inherited from above, and binding on every protocol.

import assert from "node:assert/strict";
import { test } from "node:test";
import * as Automerge from "@automerge/automerge";
import { generateAutomergeUrl, parseAutomergeUrl } from "@automerge/automerge-repo";
import { MessageType, UpdateStatusCode } from "loro-protocol";
import { messageAuth } from "y-websocket";

import {
  Code,
  expect,
  Live,
  ownedDrive,
  PUBLIC,
  Resource,
  subjectsOf,
} from "./support/atomic/index.js";
import {
  AutomergePeer,
  automergeRepo,
  CLIENTS,
  converged,
  LoroPeer,
  SiltPeer,
  until,
  within,
  YjsPeer,
} from "./support/index.js";
import { ATTEND } from "./support/roster.js";

/** What a peer's agent may do to a resource, found by trying. */
async function rightsOf(peer, resource) {
  const accepts = async (commit) => {
    const answer = await peer.commit(commit);
    if (answer.type === "ERROR") expect(answer, "ERROR", { code: Code.NO_WRITE });
    return answer.type === "COMMIT_OK";
  };
  const tried = {
    read: await peer.canRead(resource),
    write: await accepts(resource.fork().edit(peer.agent, { name: "tried" })),
    append: await accepts(Resource.below(peer.agent, resource).genesis(peer.agent)),
  };
  return Object.keys(tried).filter((right) => tried[right]);
}

for (const [right, implied] of [
  ["read", ["read"]],
  ["append", ["append"]],
  ["write", ["read", "write", "append"]],
]) {
  test(`${right} flows down from where it is granted, until it is taken away`, async (t) => {
    const { connect, owner, drive } = await ownedDrive(t);
    const [folder, sibling] = [await owner.createBelow(drive), await owner.createBelow(drive)];
    const leaf = await owner.createBelow(await owner.createBelow(folder));
    const guest = await connect();
    const survey = () =>
      Promise.all([drive, sibling, folder, leaf].map((it) => rightsOf(guest, it)));

    for (const grantee of [guest.agent.subject, PUBLIC]) {
      await owner.save(folder, { [right]: [grantee] });
      assert.deepEqual(await survey(), [[], [], implied, implied]);
      await owner.save(folder, { [right]: [] });
      assert.deepEqual(await survey(), [[], [], [], []]);
    }
    await owner.save(drive, { [right]: [owner.agent.subject, guest.agent.subject] });
    assert.deepEqual(await survey(), [implied, implied, implied, implied]);
  });
}

test("whoever appends a resource may write it, and so may the drive's owner", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const guest = await connect();
  await owner.save(drive, { append: [PUBLIC] });
  const comment = await guest.createBelow(drive);
  for (const peer of [guest, owner]) {
    assert.deepEqual(await rightsOf(peer, comment), ["read", "write", "append"]);
  }
  assert.deepEqual(await rightsOf(await connect(), comment), ["append"]);
});

test("a child needs its parent, and its own `drive` field puts it nowhere", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const guest = await connect();
  const orphan = Resource.below(guest.agent, Resource.drive(owner.agent));
  expect(await guest.commit(orphan.genesis(guest.agent)), "ERROR");

  await owner.subscribe(drive);
  const impostor = await guest.createBelow(await guest.createDrive());
  await guest.save(impostor, { drive: drive.subject, read: [PUBLIC] });
  assert.deepEqual(await owner.drain(), []);
  assert.deepEqual(await owner.list(drive), [drive.subject]);
});

test("a move needs the right to append to the new parent, by any frame", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const guest = await connect();
  const own = await guest.createDrive();
  const note = await guest.createBelow(own);
  await owner.save(drive, { read: [PUBLIC] });

  const { subject } = note;
  const moved = note.fork();
  const bytes = moved.set({ parent: drive.subject });
  const commit = guest.agent.commit({ subject, loroUpdate: bytes });
  expect(await guest.commit(commit), "ERROR", { code: Code.NO_WRITE });
  expect(await guest.ask({ type: "UPDATE", flags: 0, subject, bytes }), "ERROR");
  expect((await guest.push(own, [moved]))[0], "ERROR");
  assert.deepEqual((await guest.get(note)).version(), note.version());
  expect(await guest.commit(own.fork().edit(guest.agent, { parent: subject })), "ERROR");

  await owner.save(drive, { append: [guest.agent.subject] });
  expect(await guest.commit(commit), "COMMIT_OK");
  assert.deepEqual(await owner.list(drive), subjectsOf([drive, note]));
});

test("loro: a move to a parent without the append right is refused, and reaches nobody", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  const [closed, open] = [
    await owner.createBelow(drive),
    await owner.createBelow(drive, { append: [PUBLIC] }),
  ];
  const note = await owner.createBelow(drive, { write: [PUBLIC] });
  const join = async () => {
    const loro = await LoroPeer.open(t, gateway.url, note.subject);
    return Object.assign(new Resource(note.subject, loro.doc), { loro });
  };
  const [rogue, witness, honest] = [await join(), await join(), await join()];

  rogue.set({ parent: closed.subject });
  await until(() => isDenied(rogue.loro));
  honest.set({ parent: open.subject });
  await honest.loro.settled();
  await until(() => witness.get("parent") === open.subject);
  assert.deepEqual(witness.version(), honest.version());
  assert.deepEqual((await owner.get(note)).version(), honest.version());
});

function isDenied({ client }) {
  const denial = ({ type, status }) =>
    type === MessageType.Ack && status === UpdateStatusCode.PermissionDenied;
  return client.received.some(denial);
}

/** A name that every protocol can ask for. */
const commonName = () => parseAutomergeUrl(generateAutomergeUrl()).documentId;

/** A resource in the drive, created with no certificate. */
async function createNamed(owner, drive, subject) {
  const resource = Resource.named(subject, { parent: drive.subject, name: "secret" });
  const commit = owner.agent.commit({ subject, loroUpdate: resource.snapshot() });
  expect(await owner.commit(commit), "COMMIT_OK");
  return resource;
}

/** A resource whose room has the text "shared" for `Client`, in a drive that the public may write. */
async function publicRoom(t, Client) {
  const scene = await ownedDrive(t);
  const { gateway, owner, drive } = scene;
  const { subject: room } = await createNamed(owner, drive, commonName());
  const grant = (read, write) =>
    owner.save(drive, { read, write: [owner.agent.subject, ...write] });
  await grant([], [PUBLIC]);

  let author;
  if (Client === AutomergePeer) {
    const { repo, adapter } = await automergeRepo(t, gateway.url);
    const handle = repo.import(Automerge.save(Automerge.from({ text: "" })), { docId: room });
    author = new AutomergePeer(repo, adapter, handle);
  } else {
    author = await Client.open(t, gateway.url, room);
  }
  author.append("shared");
  await author.settled();
  await author.close();
  return { ...scene, room, grant, open: () => Client.open(t, gateway.url, room) };
}

/** Each waits until a new client has been turned away from the room, in its own protocol. */
const TURNED_AWAY = {
  loro: (t, base, room) => assert.rejects(LoroPeer.open(t, base, room), /no right to read/),
  async yjs(t, base, room) {
    const peer = new YjsPeer(t, base, room);
    await until(() => peer.closures[0]?.code === 4403, "4403", { state: () => peer.closures });
    assert.equal(peer.text(), "");
  },
  async automerge(t, base, room) {
    await assert.rejects(AutomergePeer.open(t, base, room), /unavailable/);
  },
};

const HAS_REJOINED = {
  loro: ({ client }) => client.received.some(({ permission }) => permission === "read"),
  yjs: ({ closures }) => closures.length > 0,
  automerge: ({ closures }) => closures.length > 0,
};

/** Each waits until the gateway has dealt with a reader's edit. */
const EDIT_HANDLED = {
  loro: (peer) => until(() => isDenied(peer)),
  yjs: (peer) => until(() => peer.received.some(([type]) => type === messageAuth)),
  async automerge(peer, other) {
    // Its broadcasts follow its sync messages through the room.
    let isHeard = false;
    other.handle.on("ephemeral-message", () => (isHeard = true));
    await within(
      new Promise((sent) => peer.repo.synchronizer.once("message", sent)),
      "the edit to be sent",
    );
    peer.handle.broadcast({ marker: true });
    await until(() => isHeard);
  },
};

for (const Client of CLIENTS) {
  const { protocol } = Client;

  test(`${protocol}: the public writes, is refused, and writes again as the drive says`, async (t) => {
    const { gateway, room, grant, open } = await publicRoom(t, Client);
    await grant([], []);
    await TURNED_AWAY[protocol](t, gateway.url, room);
    await grant([], [PUBLIC]);
    const [writer, follower] = [await open(), await open()];
    writer.append(" again");
    await converged([writer, follower], "shared again");
  });

  test(`${protocol}: a member that loses the right to write still reads, and changes nothing`, async (t) => {
    const { grant, open } = await publicRoom(t, Client);
    const demoted = await open();
    await grant([PUBLIC], []);
    const reader = await open();
    assert.equal(reader.text(), "shared");

    // The gateway has sent it away to learn its new rights.
    await until(() => HAS_REJOINED[protocol](demoted));
    await demoted.settled();
    demoted.append(" and mine");
    await EDIT_HANDLED[protocol](demoted, reader);
    assert.equal((await open()).text(), "shared");
    assert.equal(reader.text(), "shared");
  });

  test(`${protocol}: a member that loses the right to read changes nothing`, async (t) => {
    const { gateway, room, grant, open } = await publicRoom(t, Client);
    const member = await open();
    await grant([], []);
    member.append(" and mine");
    await TURNED_AWAY[protocol](t, gateway.url, room);
    await member.close();
    await grant([PUBLIC], []);
    assert.equal((await open()).text(), "shared");
  });
}

test("loro: a member is evicted before the edit that closes the resource, or any later", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  for (const closing of ["itself", "its parent"]) {
    const folder = await owner.createBelow(drive);
    const note = await owner.createBelow(folder, { name: "public" });
    const holder = closing === "itself" ? note : folder;
    await owner.save(holder, { read: [PUBLIC] });
    const loro = await LoroPeer.open(t, gateway.url, note.subject);
    const copy = new Resource(note.subject, loro.doc);
    await owner.save(note, { name: "seen" });
    await until(() => copy.get("name") === "seen");

    await owner.save(holder, { read: [], name: "secret" });
    await owner.save(note, { name: "more secret" });
    await until(() => loro.client.received.some(({ type }) => type === MessageType.RoomError));
    await loro.client.ping();
    assert.equal(copy.get("name"), "seen");
  }
});

test("silt: refused by a private resource, admitted by a public one, and closed with it", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  const { subject: room } = await owner.createBelow(drive);
  await assert.rejects(SiltPeer.open(t, gateway.url, room), /4403/);

  await owner.save(drive, { read: [PUBLIC] });
  const ann = await SiltPeer.open(t, gateway.url, room, { id: "ann", state: { x: 1 } });
  const bob = await SiltPeer.open(t, gateway.url, room);
  await until(() => bob.peers.get("ann")?.x === 1);
  await owner.save(drive, { read: [] });
  for (const peer of [ann, bob]) await until(() => peer.closures[0]?.code === 4403);
});

test("those who wait in a room hear nothing once it becomes a private resource", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t, { flags: ["--bridge", "*"] });
  const room = commonName();
  const body = { subject: room };
  const loro = await LoroPeer.open(t, gateway.url, room);
  const cursors = await ATTEND.loro(t, gateway.url, room, "lurker", { name: "lurker" });
  const yjs = await YjsPeer.open(t, gateway.url, room);
  const silt = await SiltPeer.open(t, gateway.url, room);
  const { repo, adapter } = await automergeRepo(t, gateway.url);
  await assert.rejects(repo.find(room), /unavailable/);
  const atomic = await connect();
  atomic.send({ type: "SUB", subject: room });
  atomic.send({ type: "LORO_SYNC_SUBSCRIBE", body });
  await atomic.drain(room);

  const note = await createNamed(owner, drive, room);
  await owner.quietly({ type: "LORO_SYNC_SUBSCRIBE", body });
  const bytes = note.fork().set({ name: "secret draft" });
  owner.send({ type: "EPHEMERAL", kind: Live.DRAFT, subject: room, agent: "", bytes });
  await owner.save(note, { name: "more secret" });

  await until(() => loro.client.received.some(({ type }) => type === MessageType.RoomError));
  for (const peer of [yjs, silt]) await until(() => peer.closures[0]?.code === 4403);
  assert.deepEqual(loro.doc.oplogVersion().toJSON(), new Map());
  const frames = await atomic.drain(room);
  const heard = [
    frames.map(({ bytes }) => String(bytes)),
    yjs.received.map(String),
    silt.frames,
    [...cursors.others().values()],
    adapter.received.map(({ data }) => String(data && Buffer.from(data))),
  ];
  assert.doesNotMatch(JSON.stringify(heard), /secret/);
  // They have seen each other's presence, and nothing else.
  assert(frames.every(({ type, kind }) => type === "ERROR" || kind === Live.CURSORS));
});
