// Atomic's requests and subscriptions, in the baseline revision and the later one.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  Agent,
  WireClient,
  Code,
  commitId,
  decode,
  encode,
  expect,
  ownedDrive,
  property,
  Resource,
  SUBPROTOCOL,
  Update,
} from "./support/atomic/index.js";
import { LoroPeer, RawSocket, seededRandom, startGateway, until } from "./support/index.js";

const canonical = (subject) => subject.replace("did:ad:", "atomic:");
const update = ({ subject }, bytes, flags = 0) => ({ type: "UPDATE", flags, subject, bytes });

test("both paths serve it, with the subprotocol or with none", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  for (const path of ["/ws", "/atomic"]) {
    for (const protocols of [[SUBPROTOCOL], ["atomicdata-ws.v0.1", SUBPROTOCOL], []]) {
      const peer = await connect({ agent: owner.agent, url: gateway.url + path, protocols });
      assert.equal(peer.raw.socket.protocol, protocols.at(-1) ?? "");
      assert.equal((await peer.get(drive)).get("name"), "A drive");
    }
  }
});

test("baseline: no CHALLENGE, an empty AUTH_OK, and an ERROR without a code", async (t) => {
  const gateway = await startGateway(t);
  const raw = await RawSocket.open(t, `${gateway.url}/ws`, { protocols: [SUBPROTOCOL] });
  raw.send(encode({ type: "AUTH", proof: new Agent().proof(gateway.httpUrl) }));
  assert.deepEqual(await raw.next(), Buffer.of(0x02));
  raw.send(encode({ type: "GET", id: 0xbeef, subject: "did:ad:nope" }));
  assert.match((await raw.next()).toString("latin1"), /^.\xbe\xefResource not found\./s);
});

test("later: a fresh CHALLENGE, capabilities, KEEPALIVE and coded errors", async (t) => {
  const { connect, owner } = await ownedDrive(t);
  const peer = await connect({ agent: undefined });
  assert.match(peer.nonce, /^[0-9a-f]{64}$/);
  assert.notEqual(peer.nonce, owner.nonce);

  const { capabilities } = await peer.authenticate(new Agent().proof(peer.audience));
  for (const name of ["keepalive", "auth-nonce", "sync-probe", "get-many", "ephemeral"]) {
    assert(capabilities.includes(name), name);
  }
  peer.send({ type: "KEEPALIVE" });
  await peer.next("KEEPALIVE");
  const missing = await peer.ask({ type: "GET", subject: "did:ad:nope" });
  expect(missing, "ERROR", { code: Code.OTHER, message: /^Resource not found\./ });
});

test("baseline: UPDATE creates and edits, GET reads, and DESTROY removes", async (t) => {
  const { connect } = await ownedDrive(t);
  const peer = await connect({ revision: "baseline" });
  const drive = Resource.drive(peer.agent);
  const note = Resource.below(peer.agent, drive, { name: "first" });
  peer.tell(update(drive, drive.snapshot(), Update.SNAPSHOT));
  peer.tell(update(note, note.snapshot(), Update.SNAPSHOT));
  const labelled = update(note, note.set({ name: "é😀" }), Update.HAS_COMMIT);
  peer.tell({ ...labelled, commitId: "did:ad:commit:any" });

  const reply = await peer.ask({ type: "GET", subject: note.subject });
  expect(reply, "UPDATE", { subject: note.subject });
  assert.equal(reply.flags & ~Update.HAS_COMMIT, Update.SNAPSHOT);
  assert.deepEqual(Resource.from(note.subject, reply.bytes).doc.toJSON(), note.doc.toJSON());

  peer.tell({ type: "DESTROY", subject: note.subject });
  const gone = await peer.ask({ type: "GET", subject: note.subject });
  expect(gone, "ERROR", { message: /^Resource not found\./ });
  assert(await peer.canRead(drive));
  assert.deepEqual(await peer.drain(), []);
});

test("baseline: each refusal carries the id of its request", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const { subject } = drive;
  const stranger = await connect({ revision: "baseline" });
  const nobody = await connect({ revision: "baseline", agent: undefined });
  for (const peer of [stranger, nobody]) {
    expect(await peer.ask({ type: "GET", subject }), "ERROR", { message: /^Unauthorized\./ });
    expect(await peer.ask(update(drive, drive.fork().set({ name: "taken" }))), "ERROR");
    expect(await peer.ask({ type: "DESTROY", subject }), "ERROR");
  }
  const unowned = Resource.named("did:ad:unowned", { name: "nobody's" });
  expect(await nobody.ask(update(unowned, unowned.snapshot(), Update.SNAPSHOT)), "ERROR");

  const own = await connect({ revision: "baseline", agent: owner.agent });
  expect(await own.ask(update(drive, Buffer.from("not Loro"))), "ERROR", { message: /^\w/ });
  assert.deepEqual((await owner.get(drive)).version(), drive.version());
});

test("baseline: a drive's subscriber gets UPDATE, DESTROY and QUERY_UPDATE until UNSUB", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const watcher = await connect({ revision: "baseline", agent: owner.agent });
  await watcher.subscribe(drive);
  const told = async (added, removed) =>
    expect(await watcher.next("QUERY_UPDATE"), "QUERY_UPDATE", {
      ...{ property: "", value: "", added, removed },
    });

  const note = await owner.createBelow(drive, { name: "first" });
  const { subject } = note;
  await told([subject], []);
  const copy = Resource.from(subject, (await watcher.next("UPDATE", { subject, id: 0 })).bytes);
  await owner.save(note, { name: "second" });
  await told([subject], []);
  copy.doc.import((await watcher.next("UPDATE", { subject, id: 0 })).bytes);
  assert.equal(copy.get("name"), "second");
  await owner.destroy(note);
  await told([], [subject]);
  await watcher.next("DESTROY", { subject, id: 0 });

  await watcher.quietly({ type: "UNSUB", subject: drive.subject });
  await owner.createBelow(drive);
  assert.deepEqual(await watcher.drain(), []);
});

test("later: a push has its commit's id, comes once, and keeps to its subscription", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const folder = await owner.createBelow(drive);
  const [note, other] = [await owner.createBelow(folder), await owner.createBelow(drive)];
  const [wide, narrow] = await Promise.all([1, 2].map(() => connect({ agent: owner.agent })));
  for (const followed of [drive, drive, note]) await wide.subscribe(followed);
  await narrow.subscribe(other);

  const commit = note.edit(owner.agent, { name: "deep" });
  expect(await owner.commit(commit), "COMMIT_OK");
  const flags = Update.PUSHED | Update.HAS_COMMIT;
  const pushed = { flags, id: 0, subject: note.subject, commitId: commitId(commit) };
  expect(await wide.next("*"), "UPDATE", pushed);
  assert.deepEqual(await wide.drain(), []);

  await owner.save(other, { name: "marker" });
  expect(await narrow.next("*"), "UPDATE", { subject: other.subject });
});

test("a resource that moves between drives leaves one feed and arrives whole in the other", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const second = await owner.createDrive();
  const folder = await owner.createBelow(drive, { name: "folder" });
  const note = await owner.createBelow(folder, { name: "note" });
  const [from, to] = await Promise.all([1, 2].map(() => connect({ agent: owner.agent })));
  await from.subscribe(drive);
  await to.subscribe(second);

  // Its `drive` field still names the old one, which must not decide where it goes.
  await owner.save(folder, { parent: second.subject });
  for (const moved of [folder, note]) {
    const { bytes } = await to.next("UPDATE", { subject: moved.subject });
    assert.equal(Resource.from(moved.subject, bytes).get("name"), moved.get("name"));
  }
  await from.drain();
  await owner.save(note, { name: "moved" });
  await to.next("UPDATE", { subject: note.subject });
  assert.deepEqual(await from.drain(), []);
  assert.deepEqual(await owner.list(drive), [drive.subject]);
});

test("SUB of a private resource is ERROR 7, and one of a future resource waits for it", async (t) => {
  const { connect, drive } = await ownedDrive(t);
  const peer = await connect();
  peer.send({ type: "SUB", subject: drive.subject });
  expect(await peer.next("*"), "ERROR", { id: 0, code: Code.NO_READ });

  // Atomic's own client may subscribe to a new drive before it has sent the genesis.
  const future = Resource.drive(peer.agent);
  await peer.subscribe(future);
  await (await connect({ agent: peer.agent })).create(future);
  expect(await peer.next("*"), "UPDATE", { subject: future.subject });
});

test("GET_MANY answers each subject, in order", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const note = await owner.createBelow(drive, { name: "note" });
  const foreign = await (await connect()).createDrive();
  const subjects = [note.subject, "did:ad:nope", foreign.subject, "", drive.subject, note.subject];
  const { frames } = expect(await owner.ask({ type: "GET_MANY", subjects }), "GET_MANY_RESULT");

  const answers = frames.map((frame) => decode(frame));
  const names = answers.map((it) => it.bytes && Resource.from(it.subject, it.bytes).get("name"));
  assert.deepEqual(names, ["note", undefined, undefined, undefined, "A drive", "note"]);
  expect(answers[1], "ERROR", { message: /^Resource not found\./ });
  expect(answers[2], "ERROR", { message: /^Unauthorized\./ });
  expect(await owner.ask({ type: "GET_MANY", subjects: [] }), "GET_MANY_RESULT", { frames: [] });
});

test("atomic: and did:ad: are one subject, spelled as each peer can read it", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const modern = await connect({ agent: owner.agent, capabilities: ["canonical-scheme"] });
  await modern.subscribe({ subject: canonical(drive.subject) });
  const older = await connect({ agent: owner.agent });
  await older.subscribe(drive);

  const reader = await connect();
  const note = Resource.below(owner.agent, drive, {
    parent: canonical(drive.subject),
    read: [canonical(reader.agent.subject)],
  });
  await owner.create(new Resource(canonical(note.subject), note.doc));
  expect(await modern.next("*"), "UPDATE", { subject: canonical(note.subject) });
  expect(await older.next("*"), "UPDATE", { subject: note.subject });
  assert(await reader.canRead(note));
  assert(!(await reader.canRead({ subject: canonical(drive.subject) })));
});

test("a room that a Loro client filled is open to Atomic, and stays everyone's", async (t) => {
  const { gateway, owner, connect } = await ownedDrive(t);
  const loro = await LoroPeer.open(t, gateway.url, "did:ad:ordinary");
  loro.append("open");
  await loro.settled();

  const copy = await owner.get({ subject: loro.room });
  await owner.save(copy, { name: "mine", write: [owner.agent.subject] });
  await until(() => loro.doc.getMap("properties").get(property("name")) === "mine");
  const watcher = await connect({ agent: undefined });
  await watcher.subscribe(copy);
  loro.append(" still");
  await loro.settled();
  copy.doc.import((await watcher.next("UPDATE", { subject: loro.room })).bytes);
  assert.equal(copy.doc.getText("text").toString(), "open still");

  expect(await owner.commit(owner.agent.commit({ subject: loro.room, destroy: true })), "ERROR");
  assert(await watcher.canRead(copy));
});

test("the legacy text protocol is refused, in words and with no binary frame", async (t) => {
  const gateway = await startGateway(t);
  const url = `${gateway.url}/ws`;
  const proof = JSON.stringify(new Agent().proof(url));
  for (const [protocols, text] of [
    [[], `AUTHENTICATE ${proof}`],
    [[], "GET https://example.com/x"],
    [["atomicdata-ws.v0.1"], `AUTHENTICATE ${proof}`],
  ]) {
    const raw = await RawSocket.open(t, url, { protocols });
    raw.send(text);
    const { code } = await raw.closed();
    assert.equal(code, 1002);
    assert.equal(raw.inbox.length, 1);
    assert.match(raw.inbox[0], /^ERROR .*atomicdata-ws\.v2/);
  }
});

test("a newer client's unknown frames do not fail its other requests", async (t) => {
  const { owner, drive } = await ownedDrive(t);
  await owner.quietly({ type: "SUBSCRIBE_INDEX_STATUS", body: { drive: drive.subject } });
  owner.raw.send(Buffer.of(0x7e, 1, 2));
  owner.raw.send("SOMETHING_NEW {}");
  // Atomic's own client gives up all that is pending on any other ERROR with id 0.
  const harmless = [Code.AUTH_NEEDED, Code.SYNC_REFUSED, Code.NO_READ];
  assert.deepEqual(
    (await owner.drain()).filter(({ code }) => !harmless.includes(code)),
    [],
  );
});

test("a frame that is cut short gets an ERROR, and harms nobody else", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const { subject } = drive;
  const sound = [
    { ...update(drive, drive.snapshot(), Update.HAS_COMMIT), id: 1, commitId: "c" },
    { type: "GET_MANY", id: 1, subjects: [subject] },
    { type: "SYNC", drive: subject, hash: "00", state: { peers: [], resources: {} } },
    { type: "SYNC_PUSH", drive: subject, flags: 1, entries: [[subject, drive.snapshot()]] },
    { type: "BLOB_REQUEST", hash: "00".repeat(32) },
    { type: "COMMIT", id: 1, commit: drive.genesis(owner.agent) },
    { type: "EPHEMERAL", kind: 0, subject, agent: "", bytes: Buffer.of() },
  ].map((frame) => encode(frame));
  const random = seededRandom("cut short");
  for (const frame of sound) {
    for (const length of [1, 2, frame.length - 1, 1 + random(frame.length - 1)]) {
      const peer = await WireClient.open(t, gateway, { agent: owner.agent });
      peer.raw.send(frame.subarray(0, length));
      expect(await peer.next("*"), "ERROR", { message: /\w/ });
    }
  }
  const fresh = await connect({ agent: owner.agent });
  assert.deepEqual((await fresh.get(drive)).version(), drive.version());
  assert.deepEqual(await owner.drain(), []);
});
