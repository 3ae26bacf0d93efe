// `syncmux backup` and `syncmux restore`, and how every command finds its gateway.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";

import { blobOf, ownedDrive, putBlob, WireClient } from "./support/atomic/index.js";
import { roomStatus } from "./support/bridged.js";
import { directoryOf, fails, succeeds } from "./support/cli.js";
import {
  AutomergePeer,
  BINARY,
  CLIENTS,
  defer,
  Gateway,
  LoroPeer,
  makeCertificate,
  noise,
  startGateway,
  startTlsGateway,
  tempDir,
  until,
} from "./support/index.js";

const SECRET = "0123456789abcdef".repeat(4);

const newFile = (t) => join(tempDir(t), "backup");
const storageId = ({ data }) => readFileSync(join(data, "id"), "utf8");

async function store(peer, ...texts) {
  for (const text of texts) {
    peer.append(text);
    await peer.settled();
  }
  await peer.close();
  return peer.room;
}

async function restored(t, file, options = {}) {
  const gateway = new Gateway(t, options);
  await succeeds(t, ["restore", file, "--data", gateway.data]);
  await gateway.start();
  return gateway;
}

/** A gateway with the room `notes`, and a backup of it. */
async function backedUp(t) {
  const [gateway, file] = [await startGateway(t), newFile(t)];
  await store(await LoroPeer.open(t, gateway.url, "notes"), noise(10_000));
  await succeeds(t, ["backup", file, "--url", gateway.url]);
  return { gateway, file, bytes: readFileSync(file) };
}

for (const state of ["running", "stopped"]) {
  test(`a ${state} gateway's rooms, aliases, resources and blobs come back`, async (t) => {
    const options = { config: '[store]\ncompact_after = 3\n[[bridge]]\nrooms = "docs/*"' };
    const { gateway, owner, drive } = await ownedDrive(t, options);
    const blob = blobOf(noise(700_000));
    await owner.createBelow(drive, blob.fields);
    assert.equal(await putBlob(gateway, blob, owner.agent), 204);
    const rooms = [];
    for (const Client of CLIENTS) {
      rooms.push(await store(await Client.create(t, gateway.url), ..."abcde"));
    }
    await store(await LoroPeer.open(t, gateway.url, "docs/plan"), "bridged");
    const alias = (await roomStatus(gateway, "docs/plan")).addresses.automerge.document;
    // A Yjs update has no receipt, but a later one of any room is committed after it.
    await store(await LoroPeer.open(t, gateway.url, "last"), "marker");
    if (state === "stopped") await gateway.stop();

    const file = newFile(t);
    const { stderr } = await succeeds(t, ["backup", file, "--data", gateway.data]);
    assert.match(stderr, /backed up 7 rooms and 1 blob/);
    assert.equal(/no gateway is running/.test(stderr), state === "stopped");
    assert.equal(statSync(file).mode & 0o077, 0);

    const copy = await restored(t, file, options);
    assert.equal((await AutomergePeer.open(t, copy.url, alias)).text(), "bridged");
    for (const [index, Client] of CLIENTS.entries()) {
      assert.equal((await Client.open(t, copy.url, rooms[index])).text(), "abcde");
    }
    const returning = await WireClient.open(t, copy, { agent: owner.agent });
    assert.deepEqual(await returning.fetchBlob(blob), blob.bytes);
    assert.notEqual(storageId(copy), storageId(gateway));
  });
}

test("a backup amid writes has every receipted one, and the restored room takes more", async (t) => {
  const gateway = await startGateway(t, { config: "[store]\ncompact_after = 10" });
  const writer = await LoroPeer.open(t, gateway.url, "busy");
  let [receipted, isDone] = ["", false];
  const typing = (async () => {
    for (let count = 0; !isDone; count++) {
      writer.append(`${count} `);
      await writer.settled();
      receipted = writer.text();
    }
  })();
  await until(() => receipted.length > 50, "some typing");
  const [before, file] = [receipted, newFile(t)];
  await succeeds(t, ["backup", file, "--url", gateway.httpUrl]).finally(() => (isDone = true));
  await typing;

  const copy = await restored(t, file);
  const reader = await LoroPeer.open(t, copy.url, "busy");
  const text = reader.text();
  assert(text.startsWith(before) && writer.text().startsWith(text), text);
  await store(reader, "more");
  await copy.restart();
  assert.equal((await LoroPeer.open(t, copy.url, "busy")).text(), `${text}more`);
});

test("a cut, damaged or foreign file is refused with the cause, and leaves nothing", async (t) => {
  const { file, bytes } = await backedUp(t);
  const changed = (at) => bytes.map((byte, index) => (index === at ? byte ^ 3 : byte));
  await succeeds(t, ["restore", file, "--dry-run"]);
  for (const [content, reason] of [
    [bytes.subarray(0, -1), new RegExp(`cut short after ${bytes.length - 1} bytes`)],
    [bytes.subarray(0, 5000), /cut short after 5000 bytes/],
    [changed(5000), /damaged before byte \d+: a checksum/],
    [changed(15), /has version 2.*use a newer syncmux/],
    ["listen = 1", /not a syncmux backup/],
  ]) {
    writeFileSync(file, content);
    const parent = tempDir(t);
    await fails(t, ["restore", file, "--dry-run"], reason);
    await fails(t, ["restore", file, "--data", join(parent, "new")], reason);
    await fails(t, ["restore", file, "--data", parent], reason);
    assert.deepEqual(readdirSync(parent), []);
  }
});

test("a restore touches no directory that holds anything", async (t) => {
  const { gateway, file } = await backedUp(t);
  const other = directoryOf(t, { "notes.txt": "mine" });
  for (const data of [gateway.data, other]) {
    await fails(t, ["restore", file, "--data", data], /not empty/);
  }
  assert.deepEqual(readdirSync(other), ["notes.txt"]);
});

test("a restore that is killed is not served, and can be run again", async (t) => {
  const { file, bytes } = await backedUp(t);
  const copy = new Gateway(t, {});
  const restore = spawn(BINARY, ["restore", "-", "--data", copy.data]);
  defer(t, () => restore.kill("SIGKILL"));
  restore.stdin.write(bytes.subarray(0, -1));
  await until(() => existsSync(join(copy.data, "db")), "the restore to begin");
  restore.kill("SIGKILL");
  await once(restore, "close");

  await fails(t, ["serve", "--listen", "127.0.0.1:0", "--data", copy.data], /did not finish/);
  await succeeds(t, ["restore", file, "--data", copy.data]);
  await copy.start();
  assert.equal((await LoroPeer.open(t, copy.url, "notes")).text(), noise(10_000));
});

test("a file is replaced only if it is a backup, and only by a whole one", async (t) => {
  const { gateway, bytes } = await backedUp(t);
  const cwd = directoryOf(t, { old: bytes.subarray(0, 100), "syncmux.toml": "# mine" });
  const cutting = createServer((_, response) => response.end(bytes.subarray(0, 5000)));
  await once(cutting.listen(0, "127.0.0.1"), "listening");
  defer(t, () => cutting.close());

  const url = `http://127.0.0.1:${cutting.address().port}`;
  await fails(t, ["backup", "old", "--url", url], /no backup was made: it is cut short/, { cwd });
  await fails(t, ["backup", "syncmux.toml", "--url", gateway.url], /is not a backup/, { cwd });
  assert.deepEqual(readdirSync(cwd), ["old", "syncmux.toml"]);
  assert.deepEqual(readFileSync(join(cwd, "old")), bytes.subarray(0, 100));

  await succeeds(t, ["backup", "old", "--url", gateway.url], { cwd });
  assert.deepEqual(readFileSync(join(cwd, "old")), bytes);
  const piped = execFileSync(BINARY, ["backup", "-", "--url", gateway.url], { stdio: "pipe" });
  assert.deepEqual(piped, bytes);
});

test("a guarded gateway needs an admin token, which its config can mint", async (t) => {
  const config = `[auth]\nsecret = "${SECRET}"\naudience = "sync"`;
  const gateway = await startGateway(t, { config });
  const options = { cwd: directoryOf(t, { config }) };
  const backup = ["backup", newFile(t), "--data", gateway.data];
  const token = async (...rights) =>
    (await succeeds(t, ["token", "--config", "config", ...rights], options)).stdout;

  await fails(t, backup, /give a token with --token/);
  await fails(t, [...backup, "--token", await token("--write", "*")], /admin/);
  await succeeds(t, backup, { env: { SYNCMUX_TOKEN: await token("--admin") } });
  await succeeds(t, [...backup, "--config", "config"], options);
  await gateway.stop();
  await succeeds(t, [...backup, "--config", "config"], options);
});

test("a gateway with TLS is trusted by its own certificate, and by no other", async (t) => {
  const { gateway, files } = await startTlsGateway(t, await makeCertificate());
  const other = join(directoryOf(t, { cert: (await makeCertificate()).cert }), "cert");
  const backup = ["backup", newFile(t), "--data", gateway.data];
  await succeeds(t, [...backup, "--tls-cert", files.cert]);
  await fails(t, [...backup, "--tls-cert", other], /not the configured one/);
  await fails(t, backup, /cannot reach a gateway at https:.*certificate/);
});

test("a gateway is found by its address, and one that is not there is named", async (t) => {
  const gateway = await startGateway(t);
  const [backup, address] = [["backup", newFile(t)], `127.0.0.1:${gateway.port}`];
  await succeeds(t, backup, { env: { SYNCMUX_LISTEN: address } });
  const cwd = directoryOf(t, { config: `listen = "${address}"` });
  await succeeds(t, [...backup, "--config", "config"], { cwd });

  await fails(t, [...backup, "--data", "missing"], /"missing": it holds no syncmux data/, { cwd });
  await gateway.stop();
  await fails(t, [...backup, "--config", "config"], /cannot reach .*refused.*--data/, { cwd });
  assert.deepEqual(readdirSync(cwd), ["config"]);
});
