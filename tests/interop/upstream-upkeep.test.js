// What an operator does to an edge: deleting, importing, exporting, stopping and restoring.

import assert from "node:assert/strict";
import { rmSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import * as Y from "yjs";

import { RoomApi } from "./support/api.js";
import { directoryOf, succeeds } from "./support/cli.js";
import { startEdge } from "./support/edges.js";
import { CLIENTS, converged, startGateway, YjsPeer } from "./support/index.js";
import { TcpProxy } from "./support/proxy.js";
import { becomes, linksOf, roomFor, seed, stored, uplink } from "./support/routes.js";

/** A Yjs edge whose origin does not answer. */
async function stalledEdge(t) {
  const origin = await startGateway(t);
  const proxy = await TcpProxy.start(t, origin);
  proxy.stall();
  const config = uplink(proxy.url, "yjs", { join_time: "10ms", idle_time: "50ms" });
  return { origin, proxy, config, edge: await startGateway(t, { config }) };
}

for (const Client of CLIENTS) {
  const { protocol } = Client;

  test(`${protocol}: a join to a deleted room waits for the link to fill it again`, async (t) => {
    const origin = await startGateway(t);
    const room = roomFor(protocol, "notes");
    await seed(origin, room, protocol, "hello");
    const edge = await startEdge(t, origin, "ws", [{ protocol, retry_time: "400ms" }]);
    await stored(edge, room, "hello");

    await new RoomApi(edge, room).expect(204, "DELETE");
    assert.equal((await Client.open(t, edge.url, room)).text(), "hello");
    assert.deepEqual(edge.logLines("a link is refused"), []);
  });
}

test("a backlog outlasts SIGTERM, an export, and a backup and restore", async (t) => {
  const { origin, proxy, config, edge } = await stalledEdge(t);
  // The export unloads each room as it goes.
  const rooms = Array.from({ length: 20 }, (_, at) => `room-${at}`);
  await Promise.all(rooms.map((room) => seed(edge, room, "yjs", room)));
  await edge.stop();

  const cwd = directoryOf(t, { "edge.toml": config });
  const run = (...args) => succeeds(t, [...args, "--data", edge.data], { cwd });
  await run("export", "--all", "--out", "exported", "--config", "edge.toml");
  await run("backup", "edge.backup");
  rmSync(edge.data, { recursive: true });
  await run("restore", "edge.backup");

  proxy.restore();
  await edge.start();
  await Promise.all(rooms.map((room) => stored(origin, room, room)));
  await becomes(() => linksOf(edge), []);
});

test("all that is imported at a stopped edge goes upstream at its next start", async (t) => {
  const { origin, proxy, config, edge } = await stalledEdge(t);
  await edge.stop();
  const texts = ["one", "two", "three"];
  const files = texts.map((text, at) => {
    const doc = new Y.Doc();
    doc.getText("text").insert(0, text);
    return [`old/${at}.yjs`, Y.encodeStateAsUpdate(doc)];
  });
  const directory = directoryOf(t, { ...Object.fromEntries(files), "edge.toml": config });
  const settings = ["--config", join(directory, "edge.toml"), "--data", edge.data];
  await succeeds(t, ["import", join(directory, "old"), ...settings]);

  await edge.start();
  assert.equal((await linksOf(edge)).length, texts.length);
  proxy.restore();
  await becomes(() => linksOf(edge), []);
  await converged([await YjsPeer.open(t, origin.url, "0")], texts[0]);
});
