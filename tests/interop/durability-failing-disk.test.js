// A disk that takes no writes, made by lowering the gateway's own limit on file size.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { test } from "node:test";
import { MessageType, UpdateStatusCode } from "loro-protocol";

import { CLIENTS, converged, startGateway, until, YjsPeer } from "./support/index.js";

const BEFORE = "Written before. ";
const DURING = "Written during 😀. ";
const AFTER = "Written after.";

/** How often a client has been told, in its own protocol, that a write was not taken. */
const REFUSALS = {
  loro: (peer) =>
    peer.client.received.filter(
      ({ type, status }) => type === MessageType.Ack && status !== UpdateStatusCode.Ok,
    ).length,
  automerge: (peer) => peer.closures.filter(({ code }) => code === 1013).length,
  yjs: (peer) => peer.closures.filter(({ code }) => code === 1013).length,
};

function limitFileSize(gateway, bytes) {
  execFileSync("prlimit", ["--pid", `${gateway.process.pid}`, `--fsize=${bytes}:unlimited`]);
}

async function status(gateway, path) {
  const response = await fetch(gateway.httpUrl + path);
  await response.arrayBuffer();
  return response.status;
}

/** Breaks the disk, and has the writer make an edit that is refused. */
async function failWrite(gateway, writer, outage = 1) {
  const refusals = () => REFUSALS[writer.constructor.protocol](writer);
  const earlier = refusals();
  limitFileSize(gateway, 1);
  writer.append(DURING);
  await gateway.logged("the store has failed", outage);
  await until(() => refusals() > earlier, "a refusal", { state: () => writer.closures });
}

async function mendDisk(gateway, outage = 1) {
  limitFileSize(gateway, "unlimited");
  await gateway.logged("the store has recovered", outage);
}

/** A room whose text is certainly on disk, whether or not its protocol has receipts. */
async function storedRoom(t, gateway, Client) {
  const author = await Client.create(t, gateway.url);
  author.append(BEFORE);
  await author.settled();
  await author.close();
  await gateway.restart();
  return author.room;
}

for (const Client of CLIENTS) {
  test(`${Client.protocol}: refused while the disk fails, and whole once it is back`, async (t) => {
    const gateway = await startGateway(t);
    const room = await storedRoom(t, gateway, Client);
    const writer = await Client.open(t, gateway.url, room);
    const follower = await Client.open(t, gateway.url, room);

    // Twice, because a recovery must leave the store able to notice the next failure.
    for (const outage of [1, 2]) {
      const receipted = writer.receiptedText?.();
      await failWrite(gateway, writer, outage);
      assert.equal(await status(gateway, "/readyz"), 503);
      assert.equal(await status(gateway, "/healthz"), 200);
      assert.equal(writer.receiptedText?.(), receipted, "a receipt came from a failing disk");

      // The clients bring the refused edit back by themselves.
      await mendDisk(gateway, outage);
      await writer.settled();
      await converged([writer, follower], BEFORE + DURING.repeat(outage));
      assert.equal(await status(gateway, "/readyz"), 200);
    }

    writer.append(AFTER);
    await writer.settled();
    await Promise.all([writer.close(), follower.close()]);
    await (Client === YjsPeer ? gateway.stop() : gateway.kill());
    await gateway.restart();
    const reader = await Client.open(t, gateway.url, room);
    assert.equal(reader.text(), BEFORE + DURING + DURING + AFTER);
  });

  test(`${Client.protocol}: a crash while the disk fails loses nothing stored`, async (t) => {
    const gateway = await startGateway(t);
    const room = await storedRoom(t, gateway, Client);
    const writer = await Client.open(t, gateway.url, room);
    await failWrite(gateway, writer);
    await gateway.kill();
    await writer.offline();
    assert.doesNotMatch(writer.receiptedText?.() ?? "", /during/);

    await gateway.restart();
    const reader = await Client.open(t, gateway.url, room);
    assert.equal(reader.text(), BEFORE);
    await writer.online();
    await converged([writer, reader], BEFORE + DURING);
  });

  test(`${Client.protocol}: a refused edit whose author left blocks no later one`, async (t) => {
    const gateway = await startGateway(t);
    const room = await storedRoom(t, gateway, Client);
    const writer = await Client.open(t, gateway.url, room);
    await failWrite(gateway, writer);
    await writer.close();
    await mendDisk(gateway);

    // A replica that still showed the lost edit would let this one depend on it.
    const successor = await Client.open(t, gateway.url, room);
    successor.append(AFTER);
    await successor.settled();
    await successor.close();

    await gateway.restart();
    const reader = await Client.open(t, gateway.url, room);
    assert.equal(reader.text(), successor.text());
    assert(reader.text().startsWith(BEFORE));
  });
}
