// Signed commits and genesis certificates, on the socket and over HTTP.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  Agent,
  call,
  changed,
  Code,
  commitId,
  expect,
  ownedDrive,
  postCommit,
  property,
  Resource,
} from "./support/atomic/index.js";
import { LoroPeer, YjsPeer } from "./support/index.js";

test("COMMIT_OK returns the commit, or only its id to a client that asks for that", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const commit = drive.edit(owner.agent, { name: "second" });
  const { receipt } = expect(await owner.commit(commit), "COMMIT_OK");
  assert.deepEqual(JSON.parse(receipt), { ...commit, "@id": commitId(commit) });

  const slim = await connect({ agent: undefined, capabilities: ["commit-ok-slim"] });
  const next = drive.edit(owner.agent, { name: "third" });
  expect(await slim.commit(next), "COMMIT_OK", { receipt: commitId(next) });
  expect(await slim.commit(commit), "COMMIT_OK");
  assert.equal((await owner.get(drive)).get("name"), "third");
});

/** Each makes a commit to a copy of the owner's drive, and gives the code that refuses it. */
const BAD_COMMITS = {
  "a stranger's": (copy) => [copy.edit(new Agent(), { name: "x" }), Code.NO_WRITE],
  "a stranger's destroy": ({ subject }) => [
    new Agent().commit({ subject, destroy: true }),
    Code.NO_WRITE,
  ],
  "a stranger's, in the owner's name": (copy, agent) => [
    new Agent().commit({
      subject: copy.subject,
      loroUpdate: copy.set({ name: "x" }),
      signer: agent.subject,
    }),
    Code.BAD_SIGNATURE,
  ],
  "with its update swapped": (copy, agent) => {
    const signed = copy.fork().edit(agent, { name: "honest" });
    const loroUpdate = Buffer.from(copy.set({ name: "x" })).toString("base64");
    return [changed(signed, { loroUpdate }), Code.BAD_SIGNATURE];
  },
  "with destroy added": (copy, agent) => [
    changed(copy.edit(agent, { name: "x" }), { destroy: true }),
    Code.BAD_SIGNATURE,
  ],
  "signed for another subject": ({ subject }, agent) => [
    changed(agent.commit({ subject: "did:ad:other", destroy: true }), { subject }),
    Code.BAD_SIGNATURE,
  ],
  "missing a dependency": (copy, agent) => {
    copy.set({ name: "never sent" });
    return [copy.edit(agent, { name: "x" }), Code.CONFLICT];
  },
  "to a commit": (copy, agent) => [
    agent.commit({ subject: commitId(copy.genesis(agent)), loroUpdate: copy.snapshot() }),
    Code.IS_COMMIT,
  ],
  "from the future": (copy, agent) => [
    agent.commit({
      subject: copy.subject,
      loroUpdate: copy.set({ name: "x" }),
      createdAt: Date.now() + 60_000,
    }),
  ],
  "of bytes that are not Loro": ({ subject }, agent) => [
    agent.commit({ subject, loroUpdate: Buffer.from("not Loro") }),
  ],
  "in the legacy form": ({ subject }, agent) => [
    agent.commit({ subject, remove: [property("name")] }),
  ],
};

test("a bad commit is refused with its cause, also on the owner's connection", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  for (const [fault, make] of Object.entries(BAD_COMMITS)) {
    await t.test(fault, async () => {
      const [commit, code] = make(drive.fork(), owner.agent);
      expect(await owner.commit(commit), "ERROR", code ? { code } : {});
      const { status, bytes } = await postCommit(gateway, commit);
      assert(status >= 400 && status < 500 && bytes.length > 0, `${status} ${bytes}`);
      assert.deepEqual((await owner.get(drive)).version(), drive.version());
    });
  }
  await owner.save(drive, { name: "still writable" });
});

test("POST /commit creates, edits and destroys, and subscribers hear of it", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  await owner.subscribe(drive);
  const note = Resource.below(owner.agent, drive);
  const { subject } = note;
  for (const [commit, heard] of [
    [note.genesis(owner.agent), "UPDATE"],
    [note.edit(owner.agent, { name: "posted" }), "UPDATE"],
    [owner.agent.commit({ subject, destroy: true }), "DESTROY"],
  ]) {
    const { status, bytes } = await postCommit(gateway, commit);
    assert.equal(status, 200);
    assert.deepEqual(JSON.parse(bytes), { ...commit, "@id": commitId(commit) });
    expect(await owner.next("*"), heard, { subject });
  }
  assert.equal((await call(gateway, "/commit", { method: "POST", body: "{" })).status, 400);
});

test("a genesis may be repeated, or be named by its own signature", async (t) => {
  const { owner, drive } = await ownedDrive(t);
  const again = Resource.named(drive.subject, { genesis: drive.get("genesis"), more: "merged" });
  await owner.create(again);
  const merged = await owner.get(drive);
  assert.deepEqual([merged.get("name"), merged.get("more")], ["A drive", "merged"]);

  const commit = Resource.named("", { name: "no certificate" }).genesis(owner.agent);
  const subject = `did:ad:${commit[property("signature")]}`;
  expect(await owner.commit(changed(commit, { subject })), "COMMIT_OK");
  assert.equal((await owner.get({ subject })).get("name"), "no certificate");
});

test("a certified name cannot be created without its certificate, by any frame", async (t) => {
  const { connect, owner } = await ownedDrive(t);
  const forger = await connect();
  const { agent } = forger;
  const real = Resource.drive(owner.agent, { name: "real" });
  const profile = Resource.named(owner.agent.subject, { name: "real" });
  const tampered = Buffer.from(real.get("genesis"), "base64url");
  tampered.write(agent.publicKey, 2, "base64url");

  for (const { subject } of [real, profile]) {
    for (const genesis of [undefined, agent.certify().genesis, tampered.toString("base64url")]) {
      const fake = Resource.named(subject, { genesis, write: [agent.subject] });
      const bytes = fake.snapshot();
      expect(await forger.commit(fake.genesis(agent)), "ERROR");
      expect(await forger.commit(agent.commit({ subject, loroUpdate: bytes })), "ERROR");
      expect(await forger.ask({ type: "UPDATE", flags: 1, subject, bytes }), "ERROR");
      expect((await forger.push(fake, [fake]))[0], "ERROR", { code: Code.SYNC_REFUSED });
    }
  }
  expect(await forger.commit(real.genesis(agent)), "ERROR");

  await owner.create(real);
  const first = owner.agent.commit({ subject: profile.subject, loroUpdate: profile.snapshot() });
  expect(await owner.commit(first), "COMMIT_OK");
  for (const resource of [real, profile]) {
    assert.deepEqual((await owner.get(resource)).version(), resource.version());
  }
});

test("a genesis must be where its certificate says", async (t) => {
  const { owner, drive } = await ownedDrive(t);
  const { subject } = await owner.createDrive();
  for (const fields of [{ parent: subject }, { drive: subject }]) {
    const commit = Resource.below(owner.agent, drive, fields).genesis(owner.agent);
    expect(await owner.commit(commit), "ERROR", { code: Code.BAD_SIGNATURE });
  }
});

test("a genesis cannot be transplanted to another subject", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const thief = await connect();
  const genesis = Resource.below(owner.agent, drive, { read: [thief.agent.subject] }).genesis(
    owner.agent,
  );
  const secret = await owner.createBelow(drive);
  const unused = [owner.agent.certify().subject, "did:ad:plain", owner.agent.subject];
  for (const subject of [secret.subject, drive.subject, ...unused]) {
    expect(await thief.commit(changed(genesis, { subject })), "ERROR");
    assert(!(await thief.canRead({ subject })));
  }
});

for (const Client of [LoroPeer, YjsPeer]) {
  test(`a genesis does not take over a room that ${Client.protocol} has filled`, async (t) => {
    const { gateway, owner } = await ownedDrive(t);
    const drive = Resource.drive(owner.agent);
    const resident = await Client.open(t, gateway.url, drive.subject);
    resident.append("here first");
    await resident.settled();

    expect(await owner.commit(drive.genesis(owner.agent)), "ERROR", { code: Code.EXISTS });
    assert.equal((await Client.open(t, gateway.url, drive.subject)).text(), "here first");
    assert.deepEqual(resident.closures, []);
  });
}
