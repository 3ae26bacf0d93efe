// Who a connection or an HTTP request is from.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  Agent,
  call,
  changed,
  Code,
  expect,
  ownedDrive,
  property,
  Resource,
} from "./support/atomic/index.js";

const MINUTE = 60_000;
const standard = (base64) => Buffer.from(base64, "base64url").toString("base64");

/** Each makes a proof for `agent`, given what the connection should have it sign. */
const BAD_PROOFS = {
  "another key's signature": (agent, audience) => {
    const forged = new Agent().proof(audience);
    return changed(forged, { "auth/agent": agent.subject, "auth/publicKey": agent.publicKey });
  },
  "another agent's name": (agent, audience) =>
    changed(new Agent().proof(audience), { "auth/agent": agent.subject }),
  "a changed timestamp": (agent, audience) =>
    changed(agent.proof(audience, Date.now() - 1000), { "auth/timestamp": Date.now() }),
  "an old timestamp": (agent, audience) => agent.proof(audience, Date.now() - 6 * MINUTE),
  "a future timestamp": (agent, audience) => agent.proof(audience, Date.now() + MINUTE),
  "another host": (agent, audience) => agent.proof(audience.replace("127.0.0.1", "example.com")),
  "another port": (agent, audience) => agent.proof(audience.replace(/:\d+/, ":1")),
  "our origin as a user name": (agent, audience) =>
    agent.proof(audience.replace(/:\d+/, "$&@example.com")),
  "no server at all": (agent) => agent.proof(agent.subject),
  "another nonce": (agent, audience) => agent.proof(`${audience.split("#")[0]}#${"0".repeat(64)}`),
  // With this key, of small order, a lax verifier accepts this signature of any message.
  "a weak key": (agent, audience) => {
    const point = Buffer.alloc(32).fill(1, 0, 1);
    return changed(agent.proof(audience), {
      "auth/agent": `did:ad:agent:${point.toString("base64url")}`,
      "auth/publicKey": point.toString("base64url"),
      "auth/signature": Buffer.concat([point, Buffer.alloc(32)]).toString("base64url"),
    });
  },
  "no fields": () => ({}),
};

for (const revision of ["baseline", "later"]) {
  const failure = { id: 0, code: revision === "later" ? Code.AUTH_FAILED : undefined };

  test(`${revision}: a bad AUTH is refused, and opens nothing`, async (t) => {
    const { connect, owner, drive } = await ownedDrive(t);
    for (const [fault, prove] of Object.entries(BAD_PROOFS)) {
      await t.test(fault, async () => {
        const peer = await connect({ revision, agent: undefined });
        expect(await peer.authenticate(prove(owner.agent, peer.audience)), "ERROR", failure);
        assert(!(await peer.canRead(drive)));
      });
    }
  });

  test(`${revision}: an AUTH that was accepted cannot be replayed`, async (t) => {
    const { connect, owner, drive } = await ownedDrive(t);
    const first = await connect({ revision, agent: undefined });
    const proof = owner.agent.proof(first.audience);
    expect(await first.authenticate(proof), "AUTH_OK");

    const signature = standard(proof[property("auth/signature")]);
    for (const replayed of [proof, changed(proof, { "auth/signature": signature })]) {
      const second = await connect({ revision, agent: undefined });
      expect(await second.authenticate(replayed), "ERROR", failure);
      assert(!(await second.canRead(drive)));
    }
    assert(await first.canRead(drive));
  });
}

test("AUTH is accepted in each form that a client has sent", async (t) => {
  const { gateway, connect, owner, drive } = await ownedDrive(t);
  const { agent } = owner;
  const padded = (proof) =>
    changed(proof, {
      "auth/agent": `did:ad:agent:${standard(agent.publicKey)}`,
      "auth/publicKey": standard(agent.publicKey),
      "auth/signature": standard(proof[property("auth/signature")]),
    });
  const named = (name) => (audience) => changed(agent.proof(audience), { "auth/agent": name });
  for (const prove of [
    (audience) => agent.proof(audience, Date.now() - 4 * MINUTE),
    (audience) => agent.proof(audience, Date.now() + 5000),
    (audience) => padded(agent.proof(audience)),
    (audience) => agent.proof(audience.replace("127.0.0.1", "localhost")),
    () => agent.proof(gateway.httpUrl),
    named(`atomic:agent:${agent.publicKey}`),
    named(`https://example.com/agents/${standard(agent.publicKey)}`),
  ]) {
    const peer = await connect({ agent: undefined });
    expect(await peer.authenticate(prove(peer.audience)), "AUTH_OK");
    assert(await peer.canRead(drive), String(prove));
  }
});

test("public_urls adds origins that an AUTH may name", async (t) => {
  const { connect } = await ownedDrive(t, { config: 'public_urls = ["https://sync.example"]' });
  const peer = await connect({ agent: undefined });
  const prove = (origin) => peer.authenticate(new Agent().proof(`${origin}#${peer.nonce}`));
  expect(await prove("https://sync.example"), "AUTH_OK");
  expect(await prove("https://sync.example.com"), "ERROR", { code: Code.AUTH_FAILED });
});

test("a second AUTH ends what the first agent had subscribed to", async (t) => {
  const { connect, owner, drive } = await ownedDrive(t);
  const peer = await connect({ agent: owner.agent });
  const body = { subject: drive.subject };
  await peer.subscribe(drive);
  for (const member of [peer, owner]) await member.quietly({ type: "LORO_SYNC_SUBSCRIBE", body });
  await peer.become(new Agent());
  assert(!(await peer.canRead(drive)));
  await peer.drain(drive.subject);

  const bytes = drive.fork().set({ name: "a draft" });
  owner.send({ type: "EPHEMERAL", kind: 2, subject: drive.subject, agent: "", bytes });
  await owner.save(drive, { name: "secret" });
  assert.deepEqual(await peer.drain(drive.subject), []);
});

test("what was signed for one request is no key to a socket", async (t) => {
  const { gateway, connect, owner } = await ownedDrive(t);
  const peer = await connect({ agent: undefined });
  const proof = owner.agent.proof(`${gateway.httpUrl}/download/files/${"0".repeat(64)}`);
  expect(await peer.authenticate(proof), "ERROR", { code: Code.AUTH_FAILED });
});

test("GET /did serves a resource to those who sign for it", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t);
  const { agent } = owner;
  const path = `/did?subject=${encodeURIComponent(drive.subject)}`;
  const cookie = (proof) => ({
    cookie: `atomic_session=${encodeURIComponent(btoa(JSON.stringify(proof)))}`,
  });
  for (const headers of [
    agent.headers(gateway.httpUrl + path),
    cookie(agent.proof(owner.origin)),
  ]) {
    const json = JSON.parse((await call(gateway, path, { headers })).bytes);
    assert.equal(json["@id"], drive.subject);
    const snapshot = Buffer.from(json[property("loroUpdate")], "base64");
    assert.equal(Resource.from(drive.subject, snapshot).get("name"), "A drive");
  }
  for (const headers of [
    {},
    new Agent().headers(gateway.httpUrl + path),
    agent.headers(`${gateway.httpUrl}/did?subject=other`),
    agent.headers(`http://example.com${path}`),
    agent.headers(gateway.httpUrl + path, Date.now() - 6 * MINUTE),
    cookie(agent.proof("http://example.com")),
    cookie(agent.proof(owner.audience)),
    cookie(agent.proof(`${gateway.httpUrl}/did?subject=other`)),
    cookie(agent.proof(owner.origin, Date.now() - 365 * 24 * 60 * MINUTE)),
  ]) {
    assert.equal((await call(gateway, path, { headers })).status, 401, JSON.stringify(headers));
  }
});
