// Connections in all and for each address, proxies, and file descriptors.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { connect } from "node:net";
import { test } from "node:test";

import {
  BINARY,
  Child,
  CLIENTS,
  converged,
  defer,
  LoroPeer,
  noise,
  QUIC_TRANSPORTS,
  QuicSocket,
  RawSocket,
  SiltPeer,
  startGateway,
  tempDir,
  until,
} from "./support/index.js";

const IN_ALL = /the gateway has \d+ connections \(limits\.connections\b/;
const PER_ADDRESS = /this address has \d+ connections \(limits\.connections_per_address\)/;

/** Opens a socket, and tells by a round trip whether it is served. */
async function knock(t, gateway, options) {
  const raw = await RawSocket.open(t, `${gateway.url}/yjs/room`, options);
  raw.send(Uint8Array.of(0, 0, 1, 0));
  await until(() => raw.inbox.length > 0 || raw.closure, "an answer or a close");
  return raw;
}

async function assertServed(t, gateway, options) {
  const raw = await knock(t, gateway, options);
  assert.equal(raw.closure, undefined);
  return raw;
}

async function assertRefused(t, gateway, cause, options) {
  const { closure } = await knock(t, gateway, options);
  assert.equal(closure?.code, 1013);
  assert.match(closure.reason, cause);
}

/** The gateway sees a socket go a moment after its client does. */
async function servedAgain(t, gateway, options) {
  for (let tries = 0; (await knock(t, gateway, options)).closure; tries++) assert(tries < 1000);
}

async function mute(t, { port }) {
  const socket = connect(port, "127.0.0.1").on("error", () => {});
  defer(t, () => socket.destroy());
  await once(socket, "connect");
  return socket;
}

test("connections counts WebSockets, QUIC and sockets that have said nothing", async (t) => {
  const config = '[limits]\nconnections = 3\nhandshake_time = "1h"';
  const gateway = await startGateway(t, { config });
  const silent = await mute(t, gateway);
  assert((await QuicSocket.open(t, gateway, "quic", null)).isOpen);
  await assertServed(t, gateway, { localAddress: "127.0.0.2" });

  await assertRefused(t, gateway, IN_ALL, { localAddress: "127.0.0.3" });
  const response = await fetch(`${gateway.httpUrl}/api/cert`);
  assert.equal(response.status, 503);
  assert.match((await response.json()).error, IN_ALL);
  assert.equal((await fetch(`${gateway.httpUrl}/healthz`)).status, 200);
  await gateway.logged("refusing connections");
  assert.equal(gateway.logLines("refusing connections").length, 1);

  silent.destroy();
  await servedAgain(t, gateway);
});

test("connections_per_address leaves other addresses alone, and ignores headers", async (t) => {
  const gateway = await startGateway(t, { config: "limits.connections_per_address = 2" });
  const first = await assertServed(t, gateway);
  await assertServed(t, gateway);
  await assertRefused(t, gateway, PER_ADDRESS);
  await assertRefused(t, gateway, PER_ADDRESS, { headers: { "x-forwarded-for": "127.0.0.9" } });
  await assertServed(t, gateway, { localAddress: "127.0.0.2" });
  await first.close();
  await servedAgain(t, gateway);
});

test("behind a trusted proxy each client has a count of its own", async (t) => {
  const config = 'trusted_proxies = ["127.0.0.2"]\nlimits.connections_per_address = 1';
  const gateway = await startGateway(t, { config });
  const via = (headers) => ({ localAddress: "127.0.0.2", headers });
  await assertServed(t, gateway, via({ "x-forwarded-for": "127.0.0.10" }));
  await assertServed(t, gateway, via({ forwarded: 'for="127.0.0.11:4711"' }));
  for (const options of [
    via({ forwarded: "for=127.0.0.10" }),
    via({ "x-forwarded-for": "127.0.0.12, 127.0.0.11, 127.0.0.2" }),
    { localAddress: "127.0.0.10" },
  ]) {
    await assertRefused(t, gateway, PER_ADDRESS, options);
  }
  await assertServed(t, gateway, via({ "x-forwarded-for": "127.0.0.11, 127.0.0.12" }));
});

for (const transport of QUIC_TRANSPORTS) {
  test(`${transport}: a connection past the limit is told which`, async (t) => {
    const gateway = await startGateway(t, { config: "limits.connections_per_address = 1" });
    const served = await QuicSocket.open(t, gateway, transport, "/loro");
    const refused = await QuicSocket.open(t, gateway, transport, "/loro");
    const { code, reason } = await refused.closed();
    assert.equal(code, 1013);
    assert.match(reason, PER_ADDRESS);
    await assertRefused(t, gateway, PER_ADDRESS);
    served.send("ping");
    assert.equal(String(await served.next()), "pong");
  });
}

for (const Client of [...CLIENTS, SiltPeer]) {
  test(`${Client.protocol ?? "silt"}: a client that is refused gets in by itself`, async (t) => {
    const gateway = await startGateway(t, { config: "limits.connections = 1" });
    const holder = await assertServed(t, gateway);
    const opening = Client.create?.(t, gateway.url) ?? Client.open(t, gateway.url, "room");
    await gateway.logged("refusing connections");
    await holder.close();

    const { closures } = await opening;
    // loro-websocket would never repeat its join, so its socket must not open.
    if (Client === LoroPeer) return assert.deepEqual(closures, []);
    assert.equal(closures[0].code, 1013);
    assert.match(closures[0].reason, IN_ALL);
  });
}

test("past 64 handshakes from unproven addresses, QUIC asks for a Retry", async (t) => {
  const config = '[limits]\nhandshake_time = "1h"\nsilence_time = "1h"\nquic_silence_time = "1h"';
  const gateway = await startGateway(t, { config });
  // Passes on the clients' packets, and notes whom the answers are for.
  const relay = createSocket("udp4").bind(0, "127.0.0.1");
  defer(t, () => relay.close());
  await once(relay, "listening");
  const [greeted, retried] = [new Set(), new Set()];
  relay.on("message", (packet, { port }) => {
    if (port !== gateway.port) return relay.send(packet, gateway.port, "127.0.0.1");
    // RFC 9000, section 17.2, less the bit that may be greased.
    const clients = { 0x80: greeted, 0xb0: retried }[packet[0] & 0xb0];
    clients?.add(packet.toString("hex", 6, 6 + packet[5]));
  });
  const stall = () => QuicSocket.connect(t, relay.address(), "quic", "/loro");

  for (let count = 0; count < 64; count++) await stall();
  await until(() => greeted.size === 64, "64 handshakes", { state: () => greeted.size });
  assert.equal(retried.size, 0);
  await stall();
  await until(() => retried.size === 1, "a Retry");

  const honest = await QuicSocket.open(t, gateway, "quic", "/loro");
  honest.send("ping");
  assert.equal(String(await honest.next()), "pong");
});

test("the soft limit on files is raised, and sockets leave the store its part", async (t) => {
  const serve = ["serve", "--listen", "127.0.0.1:0", "--data", tempDir(t)];
  const child = new Child(t, "prlimit", ["--nofile=64:128", BINARY, ...serve]);
  const [, port] = await child.printed(/^syncmux listening on .*:(\d+)$/);
  const gateway = { port: Number(port), url: `ws://127.0.0.1:${port}` };
  assert.match(readFileSync(`/proc/${child.pid}/limits`, "utf8"), /open files +128 +128/);

  const writer = await LoroPeer.create(t, gateway.url);
  const held = [];
  while (held.length < 69) held.push(await assertServed(t, gateway));
  await assertRefused(t, gateway, /70 connections .*limit on open files/);
  for (let count = 0; count < 200; count++) held.push(await mute(t, gateway));

  // Enough to make the store start new files.
  for (let seed = 1; seed <= 10; seed++) writer.append(noise(1 << 20, seed));
  await writer.settled();
  for (const it of held) it.socket ? it.socket.terminate() : it.destroy();
  await converged([writer, await LoroPeer.open(t, gateway.url, writer.room)]);
  const complaints = child.stderr.filter((line) => /cannot accept|store has failed/.test(line));
  assert.deepEqual(complaints, []);
});

test("with no descriptor left, the gateway says so once and accepts again later", async (t) => {
  const gateway = await startGateway(t);
  const writer = await LoroPeer.create(t, gateway.url);
  const setLimit = (soft) =>
    execFileSync("prlimit", [`--pid=${gateway.process.pid}`, `--nofile=${soft}:`]);
  setLimit(3);
  const waiting = knock(t, gateway);
  await gateway.logged("cannot accept");
  for (let edit = 0; edit < 100; edit++) {
    writer.append("a");
    await writer.settled();
  }
  setLimit(256);
  assert.equal((await waiting).closure, undefined);
  assert.equal(gateway.logLines("cannot accept").length, 1);
});
