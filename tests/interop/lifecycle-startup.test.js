// Starting up: what the gateway prints, where its settings come from, and what it refuses.

import assert from "node:assert/strict";
import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import {
  AutomergePeer,
  BINARY,
  Child,
  LoroPeer,
  RawSocket,
  startGateway,
  tempDir,
  YjsPeer,
} from "./support/index.js";

const ANY_PORT = ["--listen", "127.0.0.1:0"];
const LISTENING = /^syncmux listening on (.+):(\d+)$/;

function serve(t, args, options) {
  return new Child(t, BINARY, ["serve", ...args], { cwd: tempDir(t), ...options });
}

async function assertRefused(child, reason) {
  assert.deepEqual(await child.exited(), { code: 1, signal: null });
  assert.match(child.stderr.join("\n"), reason);
  assert.deepEqual(child.stdout, []);
}

async function storeText(t, base, text) {
  const writer = await LoroPeer.open(t, base, "notes");
  writer.append(text);
  await writer.settled();
  await writer.close();
}

async function storedText(t, base) {
  return (await LoroPeer.open(t, base, "notes")).text();
}

test("with no config it prints an address that works for each client", async (t) => {
  const cwd = tempDir(t);
  const gateway = serve(t, ANY_PORT, { cwd });
  const [, host, port] = await gateway.printed(LISTENING);
  const base = `ws://${host}:${port}`;

  for (const [name, Client, path] of [
    ["loro-websocket", LoroPeer, "/loro"],
    ["automerge-repo", AutomergePeer, "/automerge"],
    ["y-websocket", YjsPeer, "/yjs/<room>"],
  ]) {
    const [, address] = await gateway.printed(new RegExp(`^ +${name} +(\\S+)`));
    assert.equal(address, base + path);
    const writer = await Client.create(t, base);
    writer.append(name);
    await writer.settled();
    assert.equal((await Client.open(t, base, writer.room)).text(), name);
  }
  assert.deepEqual(readdirSync(cwd), ["syncmux-data"]);
});

test("a second process is kept out of the data directory, and does no harm", async (t) => {
  const gateway = await startGateway(t);
  await storeText(t, gateway.url, "Before. ");
  await assertRefused(serve(t, [...ANY_PORT, "--data", gateway.data]), /in use by another process/);
  await storeText(t, gateway.url, "After.");

  // The lock goes with its holder, however that ends.
  await gateway.kill();
  await gateway.restart();
  assert.equal(await storedText(t, gateway.url), "Before. After.");
});

test("a newer or unreadable format version is refused, and the data is left alone", async (t) => {
  const gateway = await startGateway(t);
  await storeText(t, gateway.url, "Kept.");
  await gateway.stop();
  const path = join(gateway.data, "format");
  const ours = readFileSync(path, "utf8");
  assert.equal(ours.trim(), "1");

  for (const format of ["2\n", "not a number\n"]) {
    writeFileSync(path, format);
    await assertRefused(serve(t, [...ANY_PORT, "--data", gateway.data]), /format/);
    assert.equal(readFileSync(path, "utf8"), format);
  }

  writeFileSync(path, ours);
  await gateway.start();
  assert.equal(await storedText(t, gateway.url), "Kept.");
});

test("a port that is taken is named in the error", async (t) => {
  const address = `127.0.0.1:${(await startGateway(t)).port}`;
  await assertRefused(serve(t, ["--listen", address]), new RegExp(address));
});

test("an address that is not loopback is refused, wherever it is set", async (t) => {
  const config = join(tempDir(t), "syncmux.toml");
  writeFileSync(config, 'listen = "0.0.0.0:0"');
  await assertRefused(serve(t, ["--listen", "0.0.0.0:0"]), /loopback/);
  await assertRefused(serve(t, ["--listen", "[::]:0"]), /loopback/);
  await assertRefused(serve(t, [], { env: { SYNCMUX_LISTEN: "0.0.0.0:0" } }), /loopback/);
  await assertRefused(serve(t, ["--config", config]), /loopback/);
});

test("a page may connect only from a loopback or listed origin", async (t) => {
  const gateway = await startGateway(t, { config: 'origins = ["https://app.example"]' });
  const allowed = ["http://localhost:5173", "http://127.0.0.1", "http://[::1]:3000"];
  const foreign = [
    "https://other.example",
    "http://localhost.other.example",
    "http://127.0.0.1.other.example",
    "https://app.example.other.example",
    "https://app.example:8443",
    "http://app.example",
    "null",
  ];

  for (const path of ["/", "/loro", "/automerge", "/yjs/notes"]) {
    const open = (origin) => RawSocket.open(t, gateway.url + path, { origin });
    for (const origin of [...allowed, "https://app.example"]) await open(origin);
    for (const origin of foreign) {
      await assert.rejects(open(origin), /response: 403/, `${origin} was let into ${path}`);
    }
  }
});

test("flags beat variables, which beat the file", async (t) => {
  // Each source has a loopback address and a data directory of its own, to tell which one won.
  const configs = tempDir(t);
  const file = (name, host) => {
    const path = join(configs, `${name}.toml`);
    writeFileSync(path, `listen = "${host}:0"\ndata = ${JSON.stringify(join(configs, name))}`);
    return path;
  };
  const byVariable = { SYNCMUX_CONFIG: file("variable-file", "127.0.0.2") };
  const byFlag = ["--config", file("flag-file", "127.0.0.3")];
  const variables = { SYNCMUX_LISTEN: "127.0.0.4:0", SYNCMUX_DATA: join(configs, "variable") };
  const flags = ["--listen", "127.0.0.5:0", "--data", join(configs, "flag")];

  const directories = () => readdirSync(configs).filter((name) => !name.endsWith(".toml"));
  for (const [args, env, host, data] of [
    [[], byVariable, "127.0.0.2", "variable-file"],
    [byFlag, byVariable, "127.0.0.3", "flag-file"],
    [byFlag, variables, "127.0.0.4", "variable"],
    [[...byFlag, ...flags], variables, "127.0.0.5", "flag"],
  ]) {
    const expected = [...directories(), data].sort();
    const gateway = serve(t, args, { env });
    assert.equal((await gateway.printed(LISTENING))[1], host);
    assert.deepEqual(directories().sort(), expected);
    assert.equal((await gateway.signal("SIGTERM")).code, 0);
  }
});

test("a mistake in the config file is named, and nothing starts", async (t) => {
  const config = join(tempDir(t), "syncmux.toml");
  const start = () => serve(t, [...ANY_PORT, "--config", config]);
  await assertRefused(start(), /syncmux\.toml/);

  for (const [text, reason] of [
    ['[limits]\nbacklog_sise = "1MiB"', /backlog_sise/],
    ['[limits]\nbacklog_size = "plenty"', /backlog_size/],
    ['[store]\nidle_time = "soon"', /idle_time/],
    ["[store", /line 1/],
  ]) {
    writeFileSync(config, text);
    await assertRefused(start(), reason);
  }
});
