// The programs in examples/ and benches/, run as their documentation says.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";

import {
  AtomicPeer,
  BINARY,
  Child,
  CLIENTS,
  LoroPeer,
  startGateway,
  tempDir,
  until,
} from "./support/index.js";

const ROOT = join(import.meta.dirname, "../..");

function runScript(t, path, ...args) {
  return new Child(t, process.execPath, [path, ...args], {
    cwd: ROOT,
    env: { SYNCMUX_BIN: BINARY },
  });
}

function greetingOf(example) {
  return new RegExp(`^Hello from \\w+, process ${example.pid}$`);
}

for (const Client of [...CLIENTS, AtomicPeer]) {
  const path = `examples/${Client.protocol}.js`;

  test(`${path}: two runs see each other's lines, and a later edit`, async (t) => {
    const gateway = await startGateway(t);
    const first = runScript(t, path, gateway.url);
    const [, room] = await first.printed(/^--- (?:automerge:)?(.+)$/);
    // Automerge cannot open a document before its creator has announced it.
    await gateway.logged("room loaded");
    const observer = await Client.open(t, gateway.url, room);

    const second = runScript(t, path, gateway.url, room);
    await first.printed(greetingOf(second));
    await second.printed(greetingOf(first));

    observer.splice(0, 0, "A later line 😀\n");
    await first.printed(/^A later line 😀$/);
    await second.printed(/^A later line 😀$/);
    assert.deepEqual([...first.stderr, ...second.stderr], []);
  });

  test(`${path}: waits for a gateway that is not up yet`, async (t) => {
    const gateway = await startGateway(t);
    await gateway.stop();
    const example = runScript(t, path, gateway.url);
    await example.printed(/^Connecting to /);
    await gateway.start();
    await example.printed(greetingOf(example));
  });
}

for (const order of [
  ["atomic", "loro"],
  ["loro", "atomic"],
]) {
  test(`the ${order.join(" example and then the ")} example share one text`, async (t) => {
    const gateway = await startGateway(t);
    const first = runScript(t, `examples/${order[0]}.js`, gateway.url);
    await first.printed(greetingOf(first));
    const observer = await LoroPeer.open(t, gateway.url, "guestbook");
    await until(() => observer.text() !== "");

    const second = runScript(t, `examples/${order[1]}.js`, gateway.url);
    await first.printed(greetingOf(second));
    await second.printed(greetingOf(first));
    assert.deepEqual([...first.stderr, ...second.stderr], []);
  });
}

test("examples/atomic.js says why a private room refuses it", async (t) => {
  const gateway = await startGateway(t);
  const owner = await AtomicPeer.connect(t, gateway.url);
  const example = runScript(t, "examples/atomic.js", gateway.url, await owner.createDrive());
  assert.equal((await example.exited()).code, 1);
  assert.match(example.stderr.join("\n"), /Unauthorized/);
});

function replay(t, trace) {
  const path = join(tempDir(t), "trace.json.gz");
  writeFileSync(path, gzipSync(JSON.stringify(trace)));
  return runScript(t, "benches/replay.js", path);
}

const TXNS = [
  { patches: [[0, 0, "a😀b🎉c"]] },
  {
    patches: [
      [4, 1, "é"],
      [1, 2, "👍"],
    ],
  },
  { patches: [[3, 0, "-"]] },
];

test("benches/replay.js replays a trace that is counted in code points", async (t) => {
  const run = replay(t, { txns: TXNS, endContent: "a👍🎉-é" });
  assert.equal((await run.exited()).code, 0, run.stderr.join("\n"));
  const checked = run.stdout.filter((line) => line.includes("client has the final text"));
  assert.equal(checked.length, CLIENTS.length);
});

test("benches/replay.js fails when the text comes out wrong", async (t) => {
  const run = replay(t, { txns: TXNS, endContent: "something else" });
  assert.equal((await run.exited()).code, 1);
  assert.match(run.stderr.join("\n"), /wrong text/);
});
