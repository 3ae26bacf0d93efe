// `syncmux conform --listen` itself. The suites have files of their own.

import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, test } from "node:test";
import WebSocket from "ws";

import { fails } from "./support/cli.js";
import { listenFor } from "./support/conform/index.js";
import { listed } from "./support/conform/listing.js";
import { defer, QUIC_TRANSPORTS, QuicSocket, tempDir, within, YjsPeer } from "./support/index.js";
import { tunnel } from "./support/tunnel.js";

/** It passes once the client has sent step 1. */
const FIRST = "yjs/client-sync/1";
const SECOND = "yjs/client-sync/2";
const STEP_1 = Buffer.from([0, 0, 1, 0]);

/** A client that sends nothing by itself, and never comes back. */
async function visitor(t, url, protocols) {
  const socket = new WebSocket(url, protocols);
  defer(t, () => socket.terminate());
  const closing = new Promise((resolve) => socket.on("close", resolve));
  await within(once(socket, "open"), "the handshake");
  return Object.assign(
    socket.on("error", () => {}),
    { closed: () => within(closing, "a close") },
  );
}

describe("client mode", { concurrency: 3 }, () => {
  test("without a client every case is skipped, and the run fails", async (t) => {
    const junit = join(tempDir(t), "report.xml");
    const { done } = await listenFor(t, "yjs", [
      "--wait",
      "100ms",
      "--malformed",
      "--junit",
      junit,
    ]);
    const { status, stdout, stderr, report } = await done;

    assert.deepEqual([status, report.tested, report.gave_up_at], [1, "client", FIRST]);
    assert.match(stdout, /Waiting up to 100ms for a client/);
    assert.match(stderr, /no client came for yjs\/client-sync\/1/);
    const reason = "no client connected within 100ms";
    assert.deepEqual(
      report.cases.map((it) => [it.id, it.verdict, it.reason]),
      (await listed(t, "yjs", "--only", "client-*")).map((it) => [it.id, "skipped", reason]),
    );
    assert.match(readFileSync(junit, "utf8"), /errors="1"[^]*<error message="no client came/);
  });

  test("a case gets no connection from before it, and waits for a restart", async (t) => {
    const { url, child, done } = await listenFor(t, "yjs", ["--only", `${FIRST},${SECOND}`]);
    const first = await visitor(t, `${url}/any/path`);
    // Only a connection that a case has taken answers.
    first.ping();
    await within(once(first, "pong"), "a pong");
    const stale = await visitor(t, url);
    first.send(STEP_1);
    assert.deepEqual([await first.closed(), await stale.closed()], [1013, 1013]);

    await child.printed(new RegExp(`^Waiting for a client for ${SECOND}`));
    new YjsPeer(t, url, "room");
    const { status, stdout, verdicts } = await done;
    assert.deepEqual([status, ...verdicts.values()], [0, "pass", "pass"], stdout);
  });

  test("a failure has the wire log, without the client's query", async (t) => {
    const { url, done } = await listenFor(t, "yjs", ["--only", FIRST]);
    (await visitor(t, `${url}/a/b?token=private`)).close(4321, "leaving");
    const { status, report } = await done;
    assert.equal(status, 1);
    assert.deepEqual(
      report.cases[0].log.filter((it) => it.from === "client").map((it) => it.message),
      ['connects to "/a/b" over WebSocket', 'a close with 4321 "leaving"'],
    );
  });

  test("it chooses the suite's subprotocol, or else the first", async (t) => {
    const { url, port } = await listenFor(t, "atomic");
    assert.equal((await fetch(`http://127.0.0.1:${port}/`)).status, 426);
    assert.equal((await visitor(t, url, ["x", "atomicdata-ws.v2"])).protocol, "atomicdata-ws.v2");
    assert.equal((await visitor(t, url, ["x", "y"])).protocol, "x");
    await fails(t, ["conform", "atomic", "--listen", `127.0.0.1:${port}`], /cannot listen on/);
  });

  for (const transport of QUIC_TRANSPORTS) {
    test(`${transport}: a client comes back for each case`, async (t) => {
      const listener = await listenFor(t, "yjs", ["--only", `${FIRST},${SECOND}`]);
      new YjsPeer(t, await tunnel(t, listener, transport), "room");
      const { status, stdout, verdicts } = await listener.done;
      assert.deepEqual([status, ...verdicts.values()], [0, "pass", "pass"], stdout);
    });

    test(`${transport}: the printed hash is the certificate's`, async (t) => {
      const listener = await listenFor(t, "yjs", ["--only", FIRST]);
      const socket = await QuicSocket.open(t, listener, transport, "/any?token=private");
      assert.equal(socket.certificate, listener.sha256);
      socket.send(STEP_1);
      assert.equal((await listener.done).status, 0);
    });
  }
});
