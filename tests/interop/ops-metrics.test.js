// The metrics, the statistics and the log's formats.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { test } from "node:test";

import { clusterOn, startNats, startNodes } from "./support/cluster.js";
import {
  CLIENTS,
  converged,
  LoroPeer,
  noise,
  QUIC_TRANSPORTS,
  QuicSiltPeer,
  RawSocket,
  SiltPeer,
  startGateway,
  until,
  YjsPeer,
} from "./support/index.js";
import { Endpoint, measured, scrape } from "./support/operations.js";

const stats = async (gateway) => (await fetch(`${gateway.httpUrl}/api/stats`)).json();
const labels = (protocol, transport = "websocket") =>
  `protocol="${protocol}",transport="${transport}"`;

for (const Peer of CLIENTS) {
  test(`${Peer.protocol}: connections, updates and commits are counted`, async (t) => {
    const gateway = await startGateway(t, { config: '[store]\nidle_time = "1ms"' });
    const author = await Peer.create(t, gateway.url);
    const reader = await Peer.open(t, gateway.url, author.room);
    await author.settled();
    const before = await scrape(gateway);
    author.append("hello");
    await converged([author, reader], "hello");
    await measured(gateway, "commit_seconds_count", before.commit_seconds_count + 1);

    const after = await scrape(gateway);
    const updates = `updates_total{kind="${Peer.protocol}"}`;
    assert.equal(after[updates], before[updates] + 1);
    assert(after.commit_bytes_sum > before.commit_bytes_sum + "hello".length);
    assert.equal(after[`connections{${labels(Peer.protocol)}}`], 2);
    assert.deepEqual(Object.keys(after), Object.keys(before));
    const { connections, rooms_loaded, totals, version } = await stats(gateway);
    assert.deepEqual(connections, [{ protocol: Peer.protocol, transport: "websocket", count: 2 }]);
    assert.deepEqual([rooms_loaded, totals.updates, totals.refusals], [1, after[updates], 0]);
    assert.equal(after[`build_info{version="${version}"}`], 1);

    await Promise.all([author.close(), reader.close()]);
    await measured(gateway, `connections{${labels(Peer.protocol)}}`, 0);
    await measured(gateway, "rooms_loaded", 0);
  });
}

test("frames and bytes are those that the peer counts, also where the first frame names the protocol", async (t) => {
  const gateway = await startGateway(t);
  const socket = await RawSocket.open(t, `${gateway.url}/`);
  for (let count = 0; count < 100; count++) socket.send("ping");
  await until(() => socket.inbox.length === 100);
  const samples = await scrape(gateway);
  for (const direction of ["in", "out"]) {
    const series = `{${labels("loro")},direction="${direction}"}`;
    assert.deepEqual(
      [samples[`frames_total${series}`], samples[`bytes_total${series}`]],
      [100, 400],
    );
  }
  const traffic = { frames_in: 100, frames_out: 100, bytes_in: 400, bytes_out: 400 };
  assert.deepEqual((await stats(gateway)).totals, { ...traffic, updates: 0, refusals: 0 });
});

test("each transport has series of its own", async (t) => {
  const gateway = await startGateway(t);
  for (const transport of QUIC_TRANSPORTS) {
    await QuicSiltPeer.join(t, gateway, transport, "lobby", transport);
    await measured(gateway, `connections{${labels("silt", transport)}}`, 1);
    await measured(gateway, `frames_total{${labels("silt", transport)},direction="in"}`, 1);
  }
});

test("refusals and closes are counted by cause", async (t) => {
  const gateway = await startGateway(t, { config: "[limits]\nupdate_size = 1000" });
  const stranger = await RawSocket.open(t, `${gateway.url}/`);
  const peer = await LoroPeer.create(t, gateway.url);
  stranger.send(Buffer.from("no protocol"));
  await stranger.closed();
  peer.append(noise(5000, 1));
  await measured(gateway, 'refusals_total{cause="too_large"}', 1);
  await measured(gateway, 'connections_closed_total{reason="protocol_error"}', 1);
});

test("a throttled connection and a refused one are counted, while the gateway is full", async (t) => {
  const config = "[limits]\nconnections = 1\nmessage_rate = 20\nmessage_burst = 1";
  const gateway = await startGateway(t, { config });
  const socket = await RawSocket.open(t, `${gateway.url}/loro`);
  for (let count = 0; count < 5; count++) socket.send("ping");
  await until(() => socket.inbox.length === 5);
  await assert.rejects(RawSocket.open(t, `${gateway.url}/loro`), /503/);
  const { connections_refused_total, throttles_total } = await scrape(gateway);
  assert(connections_refused_total >= 1 && throttles_total >= 1);
});

test("a repair of a translated replica is counted", async (t) => {
  const gateway = await startGateway(t, { flags: ["--bridge", "*"] });
  const yjs = await YjsPeer.create(t, gateway.url);
  const peers = [yjs, await LoroPeer.open(t, gateway.url, yjs.room)];
  yjs.append("a😀b😀");
  await converged(peers, "a😀b😀");
  await measured(gateway, "translation_repairs_total", 0);
  yjs.splice(2, 0, "x");
  await measured(gateway, "translation_repairs_total", 1);
});

test("a reader that falls behind is counted, and frames that wait for it only once", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nbacklog_size = "256KiB"' });
  const open = () => SiltPeer.open(t, gateway.url, "lobby");
  const [slow, sender, witness] = [await open(), await open(), await open()];
  const padding = noise(128 * 1024, 1);
  slow.socket.pause();
  let sent = 0;
  while (gateway.logLines("fell behind").length === 0) {
    assert(sent++ < 200, "the gateway is buffering without a limit");
    sender.emit(padding);
    await until(() => witness.events.length === sent);
  }
  await measured(gateway, "connections_behind_total", 1);
  const { bytes_in, bytes_out } = (await stats(gateway)).totals;
  assert(bytes_out > bytes_in && bytes_out < 2 * bytes_in, `${bytes_in} in, ${bytes_out} out`);
});

test("translations and compactions are counted, and a room's name is in no label", async (t) => {
  const options = { config: "[store]\ncompact_after = 1", flags: ["--bridge", "*"] };
  const gateway = await startGateway(t, options);
  const author = await YjsPeer.open(t, gateway.url, "private-name");
  const reader = await LoroPeer.open(t, gateway.url, "private-name");
  author.append("hello");
  await converged([author, reader], "hello");
  await gateway.logged("room compacted");
  const samples = await scrape(gateway);
  assert.equal(samples['updates_total{kind="loro"}'], 0);
  assert.equal(samples['translated_updates_total{kind="loro"}'], 1);
  assert.equal(samples['compactions_total{outcome="done"}'], 1);
  assert.equal(samples.store_healthy, 1);
  assert.doesNotMatch(Object.keys(samples).join(), /private-name/);
});

test("the manual lists exactly the metrics that there are", async (t) => {
  // Some metrics come only with a webhook, a route or a cluster.
  const config = `${(await Endpoint.start(t)).table()}\n[[route]]\nfrom = "a"\nto = "b"`;
  const [gateway] = await startNodes(t, clusterOn(await startNats(t)), 1, { config });
  const samples = await scrape(gateway);
  const names = Object.keys(samples).map((it) => it.replace(/(_bucket|_sum|_count)?(\{.*)?$/, ""));
  const manual = readFileSync(new URL("../../docs/operations.md", import.meta.url), "utf8");
  const table = manual.slice(manual.indexOf("## Metrics"), manual.indexOf("## Logs"));
  const cells = table.match(/^\| `[^|]+/gm).join();
  const listed = [...cells.matchAll(/`(\w+)`/g)].map(([, name]) => name);
  const isServed = (name) => process.platform === "linux" || !name.startsWith("process_");
  assert.deepEqual(new Set(names), new Set(listed.filter(isServed)));
});

test("metrics and statistics are for admins", async (t) => {
  const gateway = await startGateway(t, { flags: ["--allow-anonymous"] });
  const headers = { "x-forwarded-for": "192.0.2.1" };
  for (const path of ["/metrics", "/api/stats"]) {
    assert.equal((await fetch(gateway.httpUrl + path, { headers })).status, 403);
  }
  await measured(gateway, 'refusals_total{cause="forbidden"}', 2);
});

const AWKWARD = 'é"}\n{"level":"ERROR"\\u{41}\u001b[2J\u009b\u2028\u202e';
const RAW_CONTROLS = /[\p{Cc}\u2028\u202e]/u;

for (const [how, options] of Object.entries({
  file: { config: 'log_format = "json"' },
  variable: { config: 'log_format = "text"', env: { SYNCMUX_LOG_FORMAT: "json" } },
  flag: { flags: ["--log-format", "json"], env: { SYNCMUX_LOG_FORMAT: "text" } },
})) {
  test(`a JSON log, chosen by ${how}, gives a room's name as it is`, async (t) => {
    const gateway = await startGateway(t, options);
    await LoroPeer.open(t, gateway.url, AWKWARD);
    await gateway.stop();
    const entries = gateway.log.map((line) => JSON.parse(line));
    const { timestamp, memory, ...loaded } = entries.find((it) => it.message === "room loaded");
    assert(Number.isInteger(memory));
    assert.deepEqual(loaded, { level: "DEBUG", message: "room loaded", room: AWKWARD });
    assert.match(timestamp, /^\d{4}-.*Z$/);
    assert.deepEqual(gateway.logLines(RAW_CONTROLS), []);
  });
}

test("a text log keeps a room's name on its line", async (t) => {
  const gateway = await startGateway(t);
  await LoroPeer.open(t, gateway.url, AWKWARD);
  assert.match(
    await gateway.logged("room loaded"),
    /DEBUG room loaded room="é.*202e\}" memory=\d+$/,
  );
  assert.deepEqual(gateway.logLines(RAW_CONTROLS), []);
});
