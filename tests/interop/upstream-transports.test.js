// Links between gateways: every protocol on every transport, verified TLS, and credentials.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";

import { automergeOptions, ENTER, guardedGateway, PAGE, tokenFor } from "./support/access.js";
import { call } from "./support/api.js";
import { directoryOf } from "./support/cli.js";
import { agentKeyFile, startEdge } from "./support/edges.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  LoroPeer,
  makeCertificate,
  SiltPeer,
  startGateway,
  startTlsGateway,
  trust,
  YjsPeer,
} from "./support/index.js";
import { measured } from "./support/operations.js";
import { heardUntil, linkIs, roomFor, seed, sees, stored, uplink } from "./support/routes.js";

const TRANSPORTS = { ws: "websocket", https: "webtransport", quic: "quic" };
const OWNER = tokenFor({ write: "*" });

/** Each document protocol of a route, with the client that shares its document. */
const DOCUMENTS = [...CLIENTS.map((Client) => [Client.protocol, Client]), ["atomic", LoroPeer]];

const fileOf = (t, text) => join(directoryOf(t, { file: text }), "file");

for (const [scheme, transport] of Object.entries(TRANSPORTS)) {
  for (const [protocol, Client] of DOCUMENTS) {
    test(`${protocol} over ${transport} carries a document both ways`, async (t) => {
      const origin = await startGateway(t);
      const key_file = protocol === "atomic" ? await agentKeyFile(t) : undefined;
      const edge = await startEdge(t, origin, scheme, [{ protocol, key_file }]);
      const room = roomFor(protocol, "docs/plan");
      await seed(origin, room, Client.protocol, "hello");

      const near = await Client.open(t, edge.url, room);
      assert.equal(near.text(), "hello");
      await measured(origin, `connections{protocol="${protocol}",transport="${transport}"}`, 1);
      const far = await Client.open(t, origin.url, room);
      near.append(" there");
      far.splice(0, 1, "H");
      await converged([near, far], "Hello there");
    });
  }

  test(`silt over ${transport} carries members and events both ways`, async (t) => {
    const origin = await startGateway(t);
    const edge = await startEdge(t, origin, scheme, [{ protocol: "silt" }]);
    const ann = await SiltPeer.open(t, origin.url, "game", { id: "ann", state: { name: "ann" } });
    const bob = await SiltPeer.open(t, edge.url, "game", { id: "bob", state: { name: "bob" } });
    await sees(ann, ["bob"]);
    await sees(bob, ["ann"]);
    ann.emit("down");
    bob.emit("up");
    await Promise.all([heardUntil(ann, "up"), heardUntil(bob, "down")]);
    assert.deepEqual(ann.events, [{ from: "bob", event: "up" }]);
    assert.deepEqual(bob.events, [{ from: "ann", event: "down" }]);

    const { members } = (await call(origin, "GET", "/api/rooms/game")).body;
    assert.equal(members.find(({ identity }) => identity === "bob").transport, transport);
    await bob.close();
    await sees(ann, []);
  });

  test(`a token opens a guarded origin over ${transport}`, async (t) => {
    const origin = await guardedGateway(t);
    const token_file = fileOf(t, `${tokenFor({ write: "notes" })}\n`);
    const edge = await startEdge(t, origin, scheme, [{ protocol: "yjs", token_file }]);
    const far = await ENTER.yjs(t, origin.url, "notes", OWNER);
    (await YjsPeer.open(t, edge.url, "notes")).append("hello");
    await converged([far], "hello");
  });
}

for (const scheme of ["wss", "https", "quic"]) {
  test(`${scheme}: the certificate must match the CA file or the pin`, async (t) => {
    const [own, other] = await Promise.all([makeCertificate(), makeCertificate()]);
    const { gateway: origin, base } = await startTlsGateway(t, own);
    trust(t, own);
    const trusting = { ca: { ca_file: fileOf(t, own.ca) }, pin: { cert_sha256: own.sha256 } };
    const doubting = {
      "other-ca": { ca_file: fileOf(t, other.ca) },
      "other-pin": { cert_sha256: other.sha256 },
      "system-roots": {},
    };
    const routes = Object.entries({ ...trusting, ...doubting }).map(([from, keys]) =>
      uplink(`${scheme}://127.0.0.1:${origin.port}`, "yjs", { from, join_time: "50ms", ...keys }),
    );
    const edge = await startGateway(t, { config: routes.join("") });

    for (const room of Object.keys(doubting)) {
      (await YjsPeer.open(t, edge.url, room)).append("private");
      assert.match((await linkIs(edge, room, "down", "refused")).reason, /certificate/i, room);
    }
    for (const room of Object.keys(trusting)) {
      (await YjsPeer.open(t, edge.url, room)).append("hello");
      await converged([await YjsPeer.open(t, base, room)], "hello");
    }
    for (const room of Object.keys(doubting)) {
      assert.equal((await YjsPeer.open(t, base, room)).text(), "", room);
    }
  });
}

for (const protocol of ["loro", "automerge"]) {
  test(`${protocol}: a route's token opens a guarded origin`, async (t) => {
    const origin = await guardedGateway(t);
    const edge = await startEdge(t, origin, "ws", [{ protocol, token: OWNER }]);
    const far = await (protocol === "automerge"
      ? AutomergePeer.create(t, origin.url, automergeOptions(origin.url, OWNER))
      : ENTER.loro(t, origin.url, "notes", OWNER));
    (await ENTER[protocol](t, edge.url, far.room)).append("hello");
    await converged([far], "hello");
  });
}

test("silt: a cookie in `headers` opens a guarded origin", async (t) => {
  const origin = await guardedGateway(t);
  const headers = { Cookie: `syncmux_token=${OWNER}`, Origin: PAGE };
  const edge = await startEdge(t, origin, "ws", [{ protocol: "silt", headers }]);
  const ann = await SiltPeer.open(t, origin.url, "game", { token: OWNER });
  await SiltPeer.open(t, edge.url, "game", { state: { name: "bob" } });
  await sees(ann, ["bob"]);
});

for (const [protocol, Client] of [
  ["loro", LoroPeer],
  ["yjs", YjsPeer],
  ["silt", SiltPeer],
]) {
  test(`${protocol}: the origin's reason for refusing a token is shown`, async (t) => {
    const origin = await guardedGateway(t);
    const token = tokenFor({ write: "another" });
    const edge = await startEdge(t, origin, "quic", [{ protocol, token, join_time: "50ms" }]);
    await Client.open(t, edge.url, "notes");
    const link = await linkIs(edge, "notes", "refused");
    assert.match(link.reason, /no right to this room/);
    await edge.logged(/WARN.*no right to this room/);
    assert(![JSON.stringify(link), ...edge.log].some((line) => line.includes(token)));
  });
}

for (const Client of [LoroPeer, YjsPeer]) {
  const { protocol } = Client;

  test(`${protocol}: edits that the origin will not take stay in the backlog`, async (t) => {
    const origin = await guardedGateway(t);
    const far = await ENTER[protocol](t, origin.url, "notes", OWNER);
    far.append("hello");
    await far.settled();
    const edge = await startEdge(t, origin, "ws", [{ protocol, token: tokenFor({ read: "*" }) }]);
    const near = await Client.open(t, edge.url, "notes");
    near.append(" there");
    await stored(edge, "notes", "hello there");

    const { reason, backlog } = await linkIs(edge, "notes", "refused");
    assert.match(reason, /read|permission/i);
    assert(backlog.updates > 0);
    assert.equal(far.text(), "hello");
  });
}
