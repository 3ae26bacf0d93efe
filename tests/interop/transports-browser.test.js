// What a page in Chromium sees of WebTransport, with no client library in between.

import assert from "node:assert/strict";
import { test } from "node:test";

import { startBrowser } from "./support/browser.js";
import { SiltPeer, startGateway, until } from "./support/index.js";

/** So that only a close can end a connection. */
const NO_REAPING = '[limits]\nsilence_time = "1h"\nquic_silence_time = "1h"';

/** Runs in the page. Leaves the session, its stream's writer and a way to read it to its end. */
async function connect(path) {
  const { sha256 } = await (await fetch("/api/cert")).json();
  const value = Uint8Array.from(sha256.match(/../g), (byte) => parseInt(byte, 16));
  const session = new WebTransport(`https://${globalThis.location.host}${path}`, {
    serverCertificateHashes: [{ algorithm: "sha-256", value }],
  });
  await session.ready;
  const { readable, writable } = await session.createBidirectionalStream();
  const writer = writable.getWriter();
  const received = new Response(readable).text();
  received.catch(() => {});
  const send = (text) => writer.write(new TextEncoder().encode(text));
  Object.assign(globalThis, { peer: { session, writer, send, received } });
}

/** A frame of fewer than 128 ASCII characters. */
const framed = (text) => `\0\0\0${String.fromCharCode(text.length)}${text}`;

test("WebTransport in Chromium", async (t) => {
  const browser = await startBrowser(t);
  const open = async (t, path, firstFrame) => {
    const gateway = await startGateway(t, { config: NO_REAPING });
    const page = await browser.open(t, `${gateway.httpUrl}/healthz`);
    await page.evaluate(connect, path);
    const send = (text) => page.evaluate((text) => globalThis.peer.send(text), text);
    await send(framed(firstFrame));
    return { gateway, page, send };
  };
  const closure = (page) => page.evaluate(() => globalThis.peer.session.closed);
  const hello = JSON.stringify({ t: "hello", id: "page" });

  await t.test("the page gets the last frames, then the code and reason", async (t) => {
    const { page, send } = await open(t, "/loro", "ping");
    await send(`${framed("ping")}\x7f\0\0\0`);
    assert.equal(await page.evaluate(() => globalThis.peer.received), framed("pong").repeat(2));
    const reason = "a frame of 2130706432 bytes passes limits.update_size";
    assert.deepEqual(await closure(page), { closeCode: 1009, reason });
  });

  await t.test("a stop closes the session with 1001", async (t) => {
    const { gateway, page } = await open(t, "/silt/lobby", hello);
    const watcher = await SiltPeer.open(t, gateway.url, "lobby");
    await until(() => watcher.peers.has("page"), "the page to join");
    await gateway.stop();
    assert.deepEqual(await closure(page), { closeCode: 1001, reason: "the gateway is stopping" });
  });

  for (const [name, last, reason] of [
    ["what the page wrote before it closed is delivered", framed('{"t":"bye"}'), "left"],
    ["a page that closes its session is lost at once", "", "timeout"],
  ]) {
    await t.test(name, async (t) => {
      const { gateway, page } = await open(t, "/silt/lobby", hello);
      const watcher = await SiltPeer.open(t, gateway.url, "lobby");
      await until(() => watcher.peers.has("page"), "the page to join");
      await page.evaluate(async (last) => {
        const { session, writer, send } = globalThis.peer;
        if (last) await Promise.all([send(last), writer.close()]);
        session.close();
      }, last);
      assert.equal((await until(() => watcher.framesOf("leave")[0], "a leave")).reason, reason);
    });
  }
});
