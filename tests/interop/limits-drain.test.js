// What happens between SIGTERM and the exit.

import assert from "node:assert/strict";
import { once } from "node:events";
import { request } from "node:http";
import { test } from "node:test";

import {
  AutomergePeer,
  converged,
  LoroPeer,
  RawSocket,
  startGateway,
  until,
  within,
} from "./support/index.js";

const STOPPING = { code: 1001, reason: "the gateway is stopping" };

const status = async (gateway, path) => (await fetch(gateway.httpUrl + path)).status;

for (const Client of [LoroPeer, AutomergePeer]) {
  test(`${Client.protocol}: all that was stored at a stop has had its receipt`, async (t) => {
    const gateway = await startGateway(t);
    const writers = await Promise.all([0, 1, 2, 3].map(() => Client.create(t, gateway.url)));
    let stopped;
    for (let edit = 0; writers.some(({ closures }) => !closures[0]) && edit < 2000; edit++) {
      for (const writer of writers) writer.append("a");
      if (writers[0].receiptedText().length > 3) stopped ??= gateway.stop();
      await new Promise(setImmediate);
    }
    await (stopped ?? gateway.stop());
    for (const writer of writers) {
      assert.deepEqual(await until(() => writer.closures[0], "the close"), STOPPING);
      await writer.offline();
    }

    await gateway.start();
    for (const writer of writers) {
      const stored = await Client.open(t, gateway.url, writer.room);
      assert.equal(stored.text(), writer.receiptedText());
    }
  });
}

test("an HTTP request in flight is answered", async (t) => {
  const gateway = await startGateway(t);
  const headers = { expect: "100-continue", "content-length": 2 };
  const upload = request(`${gateway.httpUrl}/commit`, { method: "POST", headers });
  await within(once(upload, "continue"), "the gateway to ask for the body");
  const stopped = gateway.stop();
  await gateway.logged("stopping");
  const [response] = await within(once(upload.end("{}"), "response"), "the answer");
  assert.equal(response.resume().statusCode, 400);
  await stopped;
});

test("during drain_time only /readyz fails, until a second signal", async (t) => {
  const gateway = await startGateway(t, { config: 'drain_time = "1h"' });
  const early = await LoroPeer.create(t, gateway.url);
  assert.equal(await status(gateway, "/readyz"), 200);
  process.kill(gateway.process.pid, "SIGTERM");
  await gateway.logged("draining");
  assert.equal(await status(gateway, "/readyz"), 503);
  assert.equal(await status(gateway, "/healthz"), 200);

  early.append("still served");
  await converged([await LoroPeer.open(t, gateway.url, early.room)], "still served");
  assert.deepEqual(early.closures, []);
  await gateway.stop();
  assert.deepEqual(await until(() => early.closures[0], "the close"), STOPPING);
});

test("the second half of drain_time spreads the closes, and turns newcomers away", async (t) => {
  const gateway = await startGateway(t, { config: 'drain_time = "8s"' });
  const open = () => RawSocket.open(t, `${gateway.url}/yjs/room`);
  const sockets = [await open(), await open()];
  const stopped = gateway.stop();
  await until(() => sockets.some(({ closure }) => closure), "the first close");
  assert.deepEqual(await (await open()).closed(), STOPPING);
  assert.equal(sockets.filter(({ closure }) => closure).length, 1);
  await stopped;
  for (const socket of sockets) assert.deepEqual(await socket.closed(), STOPPING);
});
