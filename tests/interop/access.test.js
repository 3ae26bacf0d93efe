// Every published client, with every right.

import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import { test } from "node:test";
import { MessageType, UpdateStatusCode } from "loro-protocol";

import { automergeOptions, ENTER, guardedGateway, joinLoro, tokenFor } from "./support/access.js";
import {
  AutomergePeer,
  automergeRepo,
  converged,
  loroClient,
  QUIC_TRANSPORTS,
  RawSocket,
  SiltPeer,
  tunnel,
  until,
} from "./support/index.js";

const OWNER = tokenFor({ write: "*" });

/** Long enough for a client to get in on a busy machine. */
const BRIEF = { seconds: 8 };

/** Each token that gives no right to a room, with the cause that its holder is told. */
const REFUSED = {
  "no token": [() => undefined, /a token is needed/],
  "an expired token": [() => tokenFor({ write: "*" }, { seconds: -1 }), /has expired/],
  "another room's token": [(room) => tokenFor({ write: `${room}/*` }), /no right to this room/],
  "a forged token": [() => tokenFor({ admin: true }, { key: "x".repeat(32) }), /not signed by/],
};

/** How each client's app learns of a refusal. */
const REFUSAL = {
  loro: /Join failed: 2 /,
  yjs: /4403 /,
  automerge: /is unavailable/,
  atomic: /Unauthorized/,
};

/** Whether the gateway has turned down a reader's edit, or told the client to send none. */
const TURNED_DOWN = {
  loro: ({ client }) =>
    client.received.some(
      ({ type, status }) =>
        type === MessageType.Ack && status === UpdateStatusCode.PermissionDenied,
    ),
  yjs: ({ received }) => received.some((frame) => frame.includes("may only read")),
  automerge: () => true,
  atomic: ({ traffic }) => traffic.refusals().some(({ message }) => /only read/.test(message)),
};

/** Whether a client whose token has run out has been refused for good. */
const SHUT_OUT = {
  loro: (peer) => peer.status === "error",
  yjs: (peer) => peer.closures.at(-1)?.code === 4403 && !peer.provider.shouldConnect,
  automerge: ({ adapter }) => adapter.received.some(({ type }) => type === "doc-unavailable"),
  atomic: ({ traffic }) => traffic.refusals().some(({ message }) => /expired/.test(message)),
};

/** A room that says "hello", with a member who may write it. */
async function ownedRoom(t, base, protocol) {
  const enter = ENTER[protocol === "atomic" ? "loro" : protocol];
  const owner = await (protocol === "automerge"
    ? AutomergePeer.create(t, base, automergeOptions(base, OWNER))
    : enter(t, base, randomUUID(), OWNER));
  owner.append("hello");
  await owner.settled();
  const stored = async () => (await enter(t, base, owner.room, OWNER)).text();
  return { owner, room: owner.room, stored };
}

for (const [protocol, enter] of Object.entries(ENTER)) {
  for (const [what, [token, cause]] of Object.entries(REFUSED)) {
    test(`${protocol}: ${what} is refused, and loads no room`, async (t) => {
      const gateway = await guardedGateway(t);
      const { owner, room } = await ownedRoom(t, gateway.url, protocol);
      await owner.close();
      await gateway.restart();

      const refusal = await enter(t, gateway.url, room, token(room)).then(assert.fail, String);
      assert.match(refusal, REFUSAL[protocol]);
      // Automerge's answer has no place for a cause.
      assert.match(protocol === "automerge" ? await gateway.logged(/refused/) : refusal, cause);
      await ENTER.loro(t, gateway.url, "marker", OWNER);
      await gateway.logged(/room loaded.*marker/);
      assert.equal(gateway.logLines("room loaded").length, 1);
    });
  }

  test(`${protocol}: a writer's edits arrive`, async (t) => {
    const { url } = await guardedGateway(t);
    const { owner, room } = await ownedRoom(t, url, protocol);
    const writer = await enter(t, url, room, tokenFor({ write: room }));
    writer.append(" there");
    await converged([owner, writer], "hello there");
  });

  test(`${protocol}: a reader receives, and changes nothing`, async (t) => {
    const { url } = await guardedGateway(t);
    const { owner, room, stored } = await ownedRoom(t, url, protocol);
    const reader = await enter(t, url, room, tokenFor({ read: room, write: "other" }));
    assert.equal(reader.text(), "hello");
    reader.splice(0, 0, "defaced ");
    await until(() => TURNED_DOWN[protocol](reader), "the edit to be turned down");
    for (const more of ["!", "?"]) {
      owner.append(more);
      await until(() => reader.text().endsWith(more), "the owner's edit");
    }
    assert.deepEqual([owner.text(), await stored(), reader.closures], ["hello!?", "hello!?", []]);
  });

  test(`${protocol}: a token that runs out ends its seat`, async (t) => {
    const { url } = await guardedGateway(t);
    const { owner, room, stored } = await ownedRoom(t, url, protocol);
    const guest = await enter(t, url, room, tokenFor({ write: room }, BRIEF));
    guest.append(" in time");
    await converged([owner, guest], "hello in time");

    const state = () => guest.closures;
    await until(() => SHUT_OUT[protocol](guest), "the final refusal", { state });
    guest.splice(0, 0, "late ");
    owner.append("!");
    await owner.settled();
    assert.deepEqual([await stored(), guest.text()], ["hello in time!", "late hello in time"]);
    assert(guest.closures.length <= 2, "the client does not loop");
  });
}

for (const [what, [token, cause]] of Object.entries(REFUSED)) {
  test(`silt: ${what} is refused`, async (t) => {
    const { url } = await guardedGateway(t);
    const peer = new SiltPeer(t, url, "room", { token: token("room") });
    await until(() => peer.client.status === "closed");
    assert.deepEqual([peer.frames.map((it) => it.code), peer.closures.length], [[4403], 1]);
    assert.match(peer.frames[0].message, cause);
  });
}

test("silt: readers and writers are present until their tokens run out", async (t) => {
  const { url } = await guardedGateway(t);
  const writer = await SiltPeer.open(t, url, "room", { token: OWNER, state: "writing" });
  const token = tokenFor({ read: "room" }, BRIEF);
  const reader = await SiltPeer.open(t, url, "room", { token, state: "reading" });
  writer.emit("hello");
  await until(() => reader.events.length > 0 && writer.peers.get(reader.id) === "reading");

  await until(() => reader.client.status === "closed" && writer.peers.size === 0);
  assert.deepEqual(
    reader.framesOf("error").map(({ code }) => code),
    [1013, 4403],
  );
});

test("silt: only the same subject takes over an id", async (t) => {
  const { url } = await guardedGateway(t);
  const as = (sub) => ({ id: "ann", token: tokenFor({ write: "*" }, { sub }) });
  const first = await SiltPeer.open(t, url, "room", as("ann"));
  for (const other of ["eve", undefined]) {
    await assert.rejects(SiltPeer.open(t, url, "room", as(other)), /4403.*another subject/);
  }
  assert.deepEqual(first.closures, []);
  await SiltPeer.open(t, url, "room", as("ann"));
  await until(() => first.closures[0]?.code === 4409);
});

test("automerge: only the same subject takes over a peer id", async (t) => {
  const { url } = await guardedGateway(t);
  const as = (sub) => ({
    ...automergeOptions(url, sub && tokenFor({ write: "*" }, { sub })),
    peerId: "ann",
  });
  const first = await AutomergePeer.create(t, url, as("ann"));
  for (const other of ["eve", undefined]) await automergeRepo(t, url, as(other));
  first.append("still here");
  await first.settled();
  assert.deepEqual(first.closures, []);
  await automergeRepo(t, url, as("ann"));
  await until(() => /newer connection/.test(first.closures[0]?.reason));
});

test("loro: each room of a socket has its own token, and a renewed one keeps it", async (t) => {
  const { url } = await guardedGateway(t);
  const client = loroClient(t, url);
  const renewed = await joinLoro(client, "a", () => tokenFor({ write: "a" }, { seconds: 4 }));
  const lapsing = await joinLoro(client, "b", tokenFor({ write: "b" }, BRIEF));
  await assert.rejects(joinLoro(client, "c"), /a token is needed/);

  await until(() => lapsing.status === "error");
  renewed.append("still here");
  await converged([await ENTER.loro(t, url, "a", OWNER)], "still here");
  assert.deepEqual(client.sockets.closures, []);
});

test("a connection that proves nothing is closed, and one with a token is not", async (t) => {
  const { url } = await guardedGateway(t, { config: '[limits]\nauth_time = "2s"' });
  const idle = await RawSocket.open(t, `${url}/loro?token=${OWNER}`);
  const left = await ENTER.loro(t, url, "room", OWNER);
  await left.membership.leave();
  for (const paths of [["/loro", "/ws"], ["/loro?token=wrong"]]) {
    for (const stranger of await Promise.all(paths.map((it) => RawSocket.open(t, url + it)))) {
      const reason = "no valid token within limits.auth_time";
      assert.deepEqual(await stranger.closed(), { code: 1001, reason });
    }
  }
  assert.deepEqual([idle.closure, left.closures], [undefined, []]);
});

for (const transport of QUIC_TRANSPORTS) {
  test(`${transport}: tokens work as on a WebSocket, and stay out of the log`, async (t) => {
    const gateway = await guardedGateway(t, { env: { SYNCMUX_LOG: "trace" } });
    const base = await tunnel(t, gateway, transport);
    for (const protocol of ["loro", "yjs", "automerge"]) {
      const { owner, room } = await ownedRoom(t, base, protocol);
      await converged([owner, await ENTER[protocol](t, base, room, OWNER)], "hello");
      await assert.rejects(ENTER[protocol](t, base, room), REFUSAL[protocol]);
    }
    await (await RawSocket.open(t, `${base}/nowhere?token=${OWNER}`)).closed();
    await gateway.stop();
    assert.deepEqual(gateway.logLines(OWNER.split(".")[2]), []);
  });
}
