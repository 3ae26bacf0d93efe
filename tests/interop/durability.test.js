// What is on disk after the gateway is killed or stopped.
//
// Every client is closed before a restart, since one that reconnected would refill the gateway.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";

import {
  AutomergePeer,
  CLIENTS,
  converged,
  LoroPeer,
  noise,
  seededRandom,
  startGateway,
  until,
  YjsPeer,
} from "./support/index.js";

const ROOMS = 3;
const CRASHES = 3;

const STORES = [
  { name: "a plain log", config: "", compactions: 0 },
  { name: "compaction running", config: "[store]\ncompact_after = 4", compactions: ROOMS },
];

/** Types into every room until `isTime()`, then kills the gateway as its next message arrives. */
async function typeUntilKilled(gateway, writers, isTime) {
  let killed;
  let keystrokes = 0;
  const type = (writer) => writer.append(`${keystrokes++}😀 `);
  const typing = (async () => {
    while (!killed) {
      writers.forEach(type);
      await sleep(1);
    }
  })();

  try {
    await until(isTime, "the moment to kill the gateway");
    // The instant after a receipt is when a gateway that sent it too early has most to lose.
    writers[0].socket.once("message", () => (killed ??= gateway.kill()));
    await until(() => killed !== undefined, "one more message");
  } finally {
    killed ??= gateway.kill();
    await Promise.all([typing, killed]);
  }
  // Receipts that were still in the sockets count too.
  await until(() => writers.every((writer) => writer.closures.length > 0), "the sockets to drop");
}

for (const Client of [LoroPeer, AutomergePeer]) {
  for (const { name, config, compactions } of STORES) {
    test(`${Client.protocol}: every receipt survives kill -9, with ${name}`, async (t) => {
      const random = seededRandom(`${Client.protocol} ${name}`);
      const gateway = await startGateway(t, { config });
      let writers = await Promise.all(
        Array.from({ length: ROOMS }, () => Client.create(t, gateway.url)),
      );

      for (let crash = 0; crash < CRASHES; crash++) {
        const goals = writers.map((writer) => writer.text().length + 200 + random(400));
        await typeUntilKilled(
          gateway,
          writers,
          () =>
            gateway.logLines("room compacted").length >= compactions &&
            writers.every((writer, i) => writer.receiptedText().length >= goals[i]),
        );
        await Promise.all(writers.map((writer) => writer.close()));

        await gateway.restart();
        const readers = await Promise.all(
          writers.map((writer) => Client.open(t, gateway.url, writer.room)),
        );
        for (const [i, writer] of writers.entries()) {
          const [receipted, stored] = [writer.receiptedText(), readers[i].text()];
          assert.equal(stored.slice(0, receipted.length), receipted, "a receipt was false");
          assert.equal(stored, writer.text().slice(0, stored.length), "the text is not as typed");
        }
        writers = readers;
      }
    });
  }
}

function holds(directory, text) {
  return readdirSync(directory, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .some((file) => readFileSync(join(file.parentPath, file.name)).includes(text));
}

test("yjs: updates reach the disk though nothing asks for a receipt or a flush", async (t) => {
  const gateway = await startGateway(t);
  const writer = await YjsPeer.create(t, gateway.url);
  for (let i = 0; i < 200; i++) writer.append(`${i}😀 `);
  writer.splice(0, 4);
  const typed = writer.text();

  // Only the files can tell when a write has happened. The marker's own may be caught half done.
  const marker = noise(32);
  writer.append(marker);
  await until(() => holds(gateway.data, marker), "the marker to reach the data directory");
  await gateway.kill();
  await writer.close();

  await gateway.restart();
  const reader = await YjsPeer.open(t, gateway.url, writer.room);
  assert.equal(reader.text().replace(marker, ""), typed);
});

for (const signal of ["SIGTERM", "SIGINT"]) {
  for (const Client of CLIENTS) {
    test(`${Client.protocol}: ${signal} closes with 1001 and keeps all it relayed`, async (t) => {
      const gateway = await startGateway(t);
      const writer = await Client.create(t, gateway.url);
      const follower = await Client.open(t, gateway.url, writer.room);
      for (let i = 0; i < 100; i++) writer.append(`${i}😀 `);

      // Not `converged`, whose polling would give the store time to write of its own accord.
      let stopped;
      follower.socket.on("message", () => {
        if (follower.text() === writer.text()) stopped ??= gateway.stop(signal);
      });
      await converged([writer, follower]);
      await (stopped ?? gateway.stop(signal));
      for (const peer of [writer, follower]) {
        const closure = await until(() => peer.closures[0], "the close frame");
        assert.equal(closure.code, 1001);
        await peer.close();
      }

      await gateway.restart();
      const reader = await Client.open(t, gateway.url, writer.room);
      assert.equal(reader.text(), writer.text());
    });
  }
}
