// Webhooks, sent to an endpoint on loopback that checks every signature.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import * as crypto from "node:crypto";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { runInNewContext } from "node:vm";

import {
  AtomicPeer,
  AutomergePeer,
  BINARY,
  Child,
  CLIENTS,
  converged,
  LoroPeer,
  startGateway,
  tempDir,
  until,
  YjsPeer,
} from "./support/index.js";
import { Endpoint, measured } from "./support/operations.js";

const BACKLOG = 'webhook_backlog{webhook="1"}';
const NEVER = { debounce_time: "1h", longest_wait: "1h" };
const outcome = (name) => `webhooks_total{webhook="1",outcome="${name}"}`;
const hold = () => undefined;

async function setUp(t, keys, options) {
  const endpoint = await Endpoint.start(t);
  const config = endpoint.table({ include_document: true, ...keys });
  return { endpoint, gateway: await startGateway(t, { config, ...options }) };
}

/** A Loro client's receipt says that its edit is on disk. */
async function write(t, gateway, room, text) {
  const peer = await LoroPeer.open(t, gateway.url, room);
  peer.append(text);
  await peer.settled();
  return peer;
}

async function patch(gateway, room, path, value) {
  const answer = await fetch(`${gateway.httpUrl}/api/rooms/${room}/json?document=yjs`, {
    method: "PATCH",
    headers: { "content-type": "application/json-patch+json" },
    body: JSON.stringify([{ op: "add", path, value }]),
  });
  assert.equal(answer.status, 204);
}

for (const Peer of CLIENTS) {
  test(`${Peer.protocol}: an edit is announced, and has survived a crash by then`, async (t) => {
    const { endpoint, gateway } = await setUp(t);
    const peer = await Peer.create(t, gateway.url);
    peer.append("héllo");
    const { data } = await until(() =>
      endpoint.deliveries.find((it) => it.data.document.text === "héllo"),
    );
    await Promise.all([gateway.kill(), peer.close()]);
    assert.deepEqual(data.kinds, [Peer.protocol]);
    await gateway.start();
    const stored = await fetch(
      `${gateway.httpUrl}/api/rooms/${encodeURIComponent(data.room)}/json`,
    );
    assert.deepEqual(await stored.json(), data.document);
  });
}

test("atomic: an edit to a private resource is announced", async (t) => {
  const { endpoint, gateway } = await setUp(t);
  const peer = await AtomicPeer.create(t, gateway.url);
  peer.append("héllo");
  await until(() => endpoint.of(peer.room).some(({ data }) => data.document.text === "héllo"));
});

test("an edit that the disk refuses is announced only once it has been stored", async (t) => {
  const { endpoint, gateway } = await setUp(t, { include_document: false });
  const limitFileSize = (bytes) =>
    execFileSync("prlimit", ["--pid", `${gateway.process.pid}`, `--fsize=${bytes}:unlimited`]);
  const peer = await YjsPeer.create(t, gateway.url);
  limitFileSize(1);
  peer.append("hello");
  await measured(gateway, "store_healthy", 0);
  await measured(gateway, "store_failures_total", 1);
  await measured(gateway, BACKLOG, 0);
  assert.deepEqual(endpoint.deliveries, []);
  limitFileSize("unlimited");
  await endpoint.nth(peer.room);
  await measured(gateway, "store_healthy", 1);
});

test("the manual's snippet accepts a delivery, and nothing that differs from it", async (t) => {
  const { endpoint, gateway } = await setUp(t, { include_document: undefined });
  await write(t, gateway, 'a/"b"', "hello");
  const { headers, text } = await endpoint.nth('a/"b"');
  const { timestamp, ...body } = JSON.parse(text);
  assert.deepEqual(body, { type: "document.changed", data: { room: 'a/"b"', kinds: ["loro"] } });
  assert.equal(new Date(timestamp).toISOString(), timestamp);

  const manual = readFileSync(new URL("../../docs/operations.md", import.meta.url), "utf8");
  const [, snippet] = /```js\nimport .*\n([^]*?)```/.exec(manual);
  const isGenuine = runInNewContext(`(${snippet})`, { ...crypto, Buffer });
  assert.equal(isGenuine(endpoint.secret, headers, text), true);
  assert.equal(isGenuine(endpoint.secret, headers, `${text} `), false);
  assert.equal(isGenuine(endpoint.secret, { ...headers, "webhook-signature": "" }, text), false);
  assert.equal(isGenuine(`whsec_${"A".repeat(32)}`, headers, text), false);
});

test("a translated edit is announced once, and reading is no change", async (t) => {
  const { endpoint, gateway } = await setUp(t, {}, { flags: ["--bridge", "*"] });
  const author = await AutomergePeer.create(t, gateway.url);
  await author.settled();
  await measured(gateway, BACKLOG, 0);
  endpoint.deliveries.length = 0;
  const loro = await LoroPeer.open(t, gateway.url, author.room);
  const yjs = await YjsPeer.open(t, gateway.url, author.room);
  yjs.append("hello");
  await converged([author, loro, yjs], "hello");
  await endpoint.nth(author.room);
  await gateway.stop();
  assert.deepEqual(
    endpoint.deliveries.map(({ data }) => [data.kinds, data.document.text]),
    [[["yjs"], "hello"]],
  );
});

test("each webhook hears of its own rooms, from the API too, with its own secret", async (t) => {
  const [all, some] = [await Endpoint.start(t), await Endpoint.start(t)];
  const secret_file = join(tempDir(t), "secret");
  writeFileSync(secret_file, `\ufeff${some.secret}\r\n`);
  const config = all.table() + some.table({ rooms: "doc-*", secret: undefined, secret_file });
  const gateway = await startGateway(t, { config });
  for (const room of ["other", "doc-1"]) await patch(gateway, room, "/title", "hello");
  await gateway.stop();
  const rooms = ({ deliveries }) => deliveries.map(({ data }) => data.room).sort();
  assert.deepEqual([rooms(all), rooms(some)], [["doc-1", "other"], ["doc-1"]]);
});

test("edits within the debounce make one message, which a stop sends", async (t) => {
  const { endpoint, gateway } = await setUp(t, NEVER);
  for (const text of "abc") await write(t, gateway, "room", text);
  await measured(gateway, BACKLOG, 1);
  assert.deepEqual(endpoint.deliveries, []);
  await gateway.stop();
  assert.deepEqual(
    endpoint.deliveries.map(({ data }) => data.document),
    [{ text: "abc" }],
  );
});

test("a room that is not quiet for long enough is announced after the longest wait", async (t) => {
  const { endpoint, gateway } = await setUp(t, { debounce_time: "1h", longest_wait: "100ms" });
  await write(t, gateway, "room", "hello");
  assert.equal((await endpoint.nth("room")).data.document.text, "hello");
});

test("a failure is retried under the same id, and a change meanwhile follows it", async (t) => {
  const { endpoint, gateway } = await setUp(t);
  endpoint.status = hold;
  await write(t, gateway, "room", "a");
  const first = await endpoint.nth("room");
  await write(t, gateway, "room", "b");
  await write(t, gateway, "marker", "x");
  (await endpoint.nth("marker")).answer(200);
  assert.equal(endpoint.of("room").length, 1);

  const statuses = [307, 429, 200, 200];
  endpoint.status = () => statuses.shift();
  first.answer(500);
  await measured(gateway, outcome("delivered"), 3);
  await measured(gateway, outcome("retried"), 3);
  assert.deepEqual(
    endpoint.of("room").map(({ id }) => id === first.id),
    [true, true, true, true, false],
  );
  assert.equal(endpoint.of("room")[4].data.document.text, "ab");
});

test("a message is given up after its attempts, and the log has no URL or secret", async (t) => {
  const keys = { attempts: 3, request_time: "200ms", include_document: false };
  const { endpoint, gateway } = await setUp(t, keys, { env: { SYNCMUX_LOG: "trace" } });
  endpoint.status = hold;
  await write(t, gateway, "room", "a");
  assert.match(await gateway.logged("gave up on a webhook"), /attempt=3 .*request_time/);
  await measured(gateway, outcome("abandoned"), 1);
  await measured(gateway, BACKLOG, 0);
  for (const text of ["private-", new URL(endpoint.url).host, endpoint.secret.slice(6, 20)]) {
    assert.deepEqual(gateway.logLines(text), []);
  }
});

test("an endpoint that hangs holds 16 requests, and neither a room nor the stop", async (t) => {
  const { endpoint, gateway } = await setUp(t);
  endpoint.status = hold;
  for (let room = 0; room < 20; room++) await patch(gateway, room, "/title", "hello");
  await until(() => endpoint.deliveries.length >= 16);
  endpoint.deliveries[0].answer(204);
  await until(() => endpoint.deliveries.length >= 17);
  await write(t, gateway, endpoint.deliveries[1].data.room, "the room goes on");
  await gateway.stop();
  assert.equal(endpoint.deliveries.length, 17);
  assert.match(await gateway.logged("webhooks undelivered"), /webhook=1 rooms=19/);
});

test("a message without its document says why", async (t) => {
  const { endpoint, gateway } = await setUp(t, NEVER);
  await patch(gateway, "deleted", "/title", "hello");
  await fetch(`${gateway.httpUrl}/api/rooms/deleted`, { method: "DELETE" });
  const peer = await LoroPeer.open(t, gateway.url, "large");
  // Each of these takes six bytes in JSON.
  peer.doc.getMap("map").set("key", "\u0001".repeat(1_500_000));
  peer.doc.commit();
  await peer.settled();
  await gateway.stop();
  assert.match(endpoint.of("deleted")[0].data.document_error, /no such/);
  assert.match(endpoint.of("large")[0].data.document_error, /passes 8388608 bytes/);
});

test("a mistake in a webhook is named without showing its URL or secret", async (t) => {
  const endpoint = await Endpoint.start(t);
  const file = join(tempDir(t), "syncmux.toml");
  for (const [keys, reason] of [
    [{ url: "127.0.0.1/private-path" }, /line 3, `webhook.url`: expected an http/],
    [{ url: "http://127.0.0.1:99999/private-path" }, /`webhook.url`: expected an http/],
    [{ url: "http://private-user:word@127.0.0.1/" }, /user and password/],
    [{ secret: "private-word" }, /line 4, `webhook.secret`: .*openssl rand/],
    [{ secret: "whsec_c2hvcnQ=" }, /24 or more bytes/],
    [{ secret: undefined }, /either `secret` or `secret_file`/],
    [{ secret_file: file }, /either `secret` or `secret_file`/],
    [{ secret: undefined, secret_file: `${file}.missing` }, /`webhook.secret_file`: cannot sign/],
    [{ debounce: "1s" }, /did you mean `debounce_time`/],
  ]) {
    writeFileSync(file, endpoint.table(keys));
    const check = new Child(t, BINARY, ["check", "--config", file]);
    assert.notEqual((await check.exited()).code, 0);
    assert.match(check.stderr.join("\n"), reason);
    assert.doesNotMatch(check.stderr.join("\n"), /private-/);
  }
});
