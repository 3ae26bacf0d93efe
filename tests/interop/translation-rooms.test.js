// Turning a bridge on and off, and what `/api/rooms/<name>` says.

import assert from "node:assert/strict";
import { get } from "node:http";
import { test } from "node:test";

import { content, openBridged, roomStatus, sameContent } from "./support/bridged.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  LoroPeer,
  startGateway,
  YjsPeer,
} from "./support/index.js";

const BRIDGED = { flags: ["--bridge", "*"], config: "" };
const APART = { flags: [], config: "" };

async function leave(peers) {
  await Promise.all(peers.map((peer) => peer.settled()));
  await Promise.all(peers.map((peer) => peer.close()));
}

for (const From of CLIENTS) {
  for (const To of CLIENTS.filter((other) => other !== From)) {
    test(`a migration from ${From.protocol} to ${To.protocol}: bridge, move, unbridge`, async (t) => {
      const gateway = await startGateway(t, APART);
      const old = await From.create(t, gateway.url);
      old.splice(0, 0, "before 😀");
      await old.settled();

      await gateway.restart(BRIDGED);
      const moved = await openBridged(t, gateway, To, old.room);
      await converged([old, moved], "before 😀");
      old.append(", during");
      await converged([old, moved], "before 😀, during");
      await leave([old, moved]);

      await gateway.restart(APART);
      const after = await To.open(t, gateway.url, moved.room);
      after.append(", after");
      await converged([await To.open(t, gateway.url, moved.room)], "before 😀, during, after");
      assert.equal((await From.open(t, gateway.url, old.room)).text(), "before 😀, during");
    });
  }
}

test("two documents that differ stay apart, with the reason, until the operator chooses", async (t) => {
  const gateway = await startGateway(t, APART);
  const [loro, yjs] = await Promise.all(
    [LoroPeer, YjsPeer].map((it) => it.open(t, gateway.url, "r")),
  );
  loro.splice(0, 0, "from Loro");
  yjs.splice(0, 0, "from Yjs");
  await Promise.all([loro.settled(), yjs.settled()]);

  await gateway.restart(BRIDGED);
  const { state, reason } = (await roomStatus(gateway, "r")).translation;
  assert.equal(state, "refused");
  assert.match(reason, /Loro and Yjs documents differ, first at "text".*`prefer`/);
  await gateway.logged(/refusing to bridge .* room="r"/);
  yjs.append("!");
  await converged([await YjsPeer.open(t, gateway.url, "r")], "from Yjs!");
  assert.equal((await LoroPeer.open(t, gateway.url, "r")).text(), "from Loro");

  await gateway.restart({ flags: [], config: '[[bridge]]\nrooms = "r"\nprefer = "yjs"' });
  await converged([loro, yjs, await openBridged(t, gateway, AutomergePeer, "r")], "from Yjs!");
});

test("an Automerge client opens a room before anyone has written, and gets what comes", async (t) => {
  const config = '[[bridge]]\nrooms = "declared"\nroots = { body = "text", tags = "list" }';
  const gateway = await startGateway(t, { config, flags: ["--bridge", "*"] });
  const declared = await openBridged(t, gateway, AutomergePeer, "declared");
  assert.deepEqual(declared.handle.doc(), { body: "", tags: [] });

  const early = await openBridged(t, gateway, AutomergePeer, "bare");
  assert.deepEqual(content(early), {});
  (await YjsPeer.open(t, gateway.url, "bare")).doc.getArray("items").push([1]);
  await sameContent([early], { items: [1] });
});

test("an Automerge client that brings its own document keeps it in a room with declared roots", async (t) => {
  const gateway = await startGateway(t, {
    config: '[[bridge]]\nrooms = "*"\nroots = { text = "text" }',
  });
  const author = await AutomergePeer.create(t, gateway.url);
  author.splice(0, 0, "mine");
  await converged([author, await YjsPeer.open(t, gateway.url, author.room)], "mine");
});

test("a room's addresses are what each client needs", async (t) => {
  const gateway = await startGateway(t, { flags: ["--bridge", "docs/*"] });
  const { name, bridged, addresses } = await roomStatus(gateway, "docs/plan");
  assert.deepEqual([name, bridged], ["docs/plan", true]);
  assert.deepEqual(addresses.loro, { url: `${gateway.url}/loro`, room: "docs/plan" });
  assert.deepEqual(addresses.yjs, { url: `${gateway.url}/yjs/docs%2Fplan`, room: "docs/plan" });
  const document = "automerge:3Dd7noTv1J9RQWcxwWYsWskBC5JN";
  assert.deepEqual(addresses.automerge, { url: `${gateway.url}/automerge`, document });
  assert.equal((await roomStatus(gateway, `docs/${"x".repeat(124)}`)).addresses.loro, undefined);

  await assert.rejects(roomStatus(gateway, "plain"), /404/);
  await YjsPeer.open(t, gateway.url, "plain");
  const plain = await roomStatus(gateway, "plain");
  assert.deepEqual([plain.bridged, plain.addresses.automerge], [false, undefined]);
});

test("a page cannot read a room by pointing its own name at this machine", async (t) => {
  const gateway = await startGateway(t, {
    ...BRIDGED,
    config: 'public_urls = ["https://sync.example"]',
  });
  const status = (path, host) =>
    new Promise((resolve, reject) => {
      const request = get(`${gateway.httpUrl}${path}`, { headers: { host } });
      request
        .on("response", (response) => resolve(response.resume().statusCode))
        .on("error", reject);
    });
  const writer = await LoroPeer.open(t, gateway.url, "r");
  writer.append("secret");
  await writer.settled();
  for (const path of ["/api/rooms/r", "/api/rooms/r/json", "/did?subject=r"]) {
    const statuses = [await status(path, "other.example"), await status(path, "sync.example")];
    assert.deepEqual(statuses, [403, 200], path);
  }
});
