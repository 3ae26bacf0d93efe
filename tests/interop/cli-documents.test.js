// `syncmux rooms`, `export` and `import`, with files that the real libraries make.

import assert from "node:assert/strict";
import { existsSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { gzipSync } from "node:zlib";

import * as Automerge from "@automerge/automerge";
import { Repo } from "@automerge/automerge-repo";
import { NodeFSStorageAdapter } from "@automerge/automerge-repo-storage-nodefs";
import { LoroDoc } from "loro-crdt";
import * as Y from "yjs";

import { openBridged } from "./support/bridged.js";
import { directoryOf, fails, succeeds } from "./support/cli.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  Gateway,
  LoroPeer,
  startGateway,
  tempDir,
  YjsPeer,
} from "./support/index.js";

const TEXT = "Grüße 👋";

function loro(text, mode = "snapshot") {
  const doc = new LoroDoc();
  doc.getText("text").insert(0, text);
  doc.commit();
  return Buffer.from(doc.export({ mode, frontiers: doc.frontiers() }));
}

function yjs(text, encode = Y.encodeStateAsUpdate) {
  const doc = new Y.Doc();
  doc.getText("text").insert(0, text);
  return Buffer.from(encode(doc));
}

const automerge = (text) => Buffer.from(Automerge.save(Automerge.from({ text })));

/** As y-sweet lays it out: yrs-kvstore's keys, in a map that bincode has written. */
function ySweet(text) {
  const doc = new Y.Doc();
  doc.getText("text").insert(0, text.slice(0, 2));
  const [state, vector] = [Y.encodeStateAsUpdate(doc), Y.encodeStateVector(doc)];
  doc.getText("text").insert(2, text.slice(2));
  const fields = [
    ["0000646f6300", Buffer.from("00000001", "hex")],
    ["00010000000100", state],
    ["00010000000101", vector],
    ["000100000001020000000100", Y.encodeStateAsUpdate(doc, vector)],
  ].flatMap(([key, value]) => [Buffer.from(key, "hex"), value]);
  const number = (value) => Buffer.from(new BigUint64Array([BigInt(value)]).buffer);
  return Buffer.concat([number(4), ...fields.flatMap((field) => [number(field.length), field])]);
}

async function listed(t, ...args) {
  return JSON.parse((await succeeds(t, ["rooms", "--json", ...args])).stdout);
}

const namesOf = (rooms) => rooms.map(({ name }) => name).sort();

for (const state of ["running", "stopped"]) {
  test(`every form of file is told by its content, for a ${state} gateway`, async (t) => {
    const base64 = (bytes) => bytes.toString("base64");
    const forms = {
      "loro/snapshot": loro(TEXT),
      "loro/update": loro(TEXT, "update"),
      "loro/shallow": loro(TEXT, "shallow-snapshot"),
      "loro/base64url": loro(TEXT).toString("base64url"),
      "yjs/v1": yjs(TEXT),
      "yjs/v2": yjs(TEXT, Y.encodeStateAsUpdateV2),
      "yjs/wrapped": `\ufeff${base64(yjs(TEXT)).replace(/.{8}/g, "$&\r\n")}`,
      "yjs/utf16": Buffer.from(`\ufeff${base64(yjs(TEXT))}\r\n`, "utf16le"),
      "yjs/postgres": `\\x${yjs(TEXT).toString("hex")}\n`,
      "yjs/notes.md": yjs(TEXT),
      "automerge/saved": automerge(TEXT),
      "automerge/base64": base64(automerge(TEXT)),
    };
    const others = { "yjs/sweet/data.ysweet": ySweet(TEXT), "yjs/liar.loro": yjs(TEXT) };
    const directory = directoryOf(t, { ...forms, ...others, ".DS_Store": "?" });
    const gateway = new Gateway(t, { flags: ["--bridge", "old/automerge/*"] });
    if (state === "running") await gateway.start();

    const where = ["--data", gateway.data, "--bridge", "old/automerge/*"];
    const { stderr } = await succeeds(t, ["import", directory, "--prefix", "old/", ...where]);
    assert.match(stderr, /imported 14 documents/);
    const rooms = [...Object.keys(forms), "yjs/sweet", "yjs/liar"].map((name) => `old/${name}`);
    assert.deepEqual(namesOf(await listed(t, ...where)), rooms.sort());

    await (state === "running" ? gateway.restart() : gateway.start());
    for (const room of rooms) {
      const Client = CLIENTS.find(({ protocol }) => room.split("/")[1] === protocol);
      assert.equal((await openBridged(t, gateway, Client, room)).text(), TEXT, room);
    }
  });
}

test("an import into a stopped gateway does not part a bridged room's documents", async (t) => {
  const gateway = await startGateway(t, { flags: ["--bridge", "r"] });
  const peers = await Promise.all([LoroPeer, YjsPeer].map((it) => it.open(t, gateway.url, "r")));
  peers[0].append("!");
  await converged(peers, "!");
  await Promise.all(peers.map((peer) => peer.close()));
  await gateway.stop();

  const file = join(directoryOf(t, { "more.yjs": yjs("?") }), "more.yjs");
  const command = ["import", file, "--room", "r", "--data", gateway.data];
  await fails(t, command, /give the gateway's --bridge or --config/);
  await succeeds(t, [...command, "--bridge", "r"]);
  await gateway.restart();
  assert.deepEqual([...(await LoroPeer.open(t, gateway.url, "r")).text()].sort(), ["!", "?"]);
});

test("automerge-repo's storage directory keeps its ids", async (t) => {
  const directory = tempDir(t);
  const repo = new Repo({ storage: new NodeFSStorageAdapter(directory) });
  await repo.storageId();
  const handles = ["one", "two"].map((text) => repo.create({ text, count: 0 }));
  for (let count = 1; count <= 40; count++) {
    for (const handle of handles) handle.change((doc) => (doc.count = count));
    await repo.flush();
  }
  await repo.shutdown();
  const files = readdirSync(directory, { recursive: true }).join();
  assert(/snapshot\//.test(files) && /incremental\//.test(files), files);

  const gateway = await startGateway(t);
  await succeeds(t, ["import", directory, "--prefix", "ignored/", "--url", gateway.url]);
  assert.equal((await listed(t, "--url", gateway.url)).length, 2);
  for (const handle of handles) {
    const peer = await AutomergePeer.open(t, gateway.url, handle.documentId);
    assert.deepEqual(peer.handle.heads(), handle.heads());
    assert.deepEqual(peer.handle.doc(), handle.doc());
  }
});

test("an import reaches the room's members, and a second one changes nothing", async (t) => {
  const gateway = await startGateway(t);
  const member = await YjsPeer.open(t, gateway.url, "a b");
  const cwd = directoryOf(t, { file: yjs(TEXT) });
  const args = ["import", "file", "--room", "a b", "--url", gateway.url];
  assert.equal(
    (await succeeds(t, [...args, "--dry-run"], { cwd })).stdout,
    '"file": yjs for "a b"',
  );
  assert.match((await succeeds(t, args, { cwd })).stdout, /yjs +ws:.*\/yjs\/a%20b/);
  await converged([member], TEXT);
  await succeeds(t, args, { cwd });
  const { stdout } = await succeeds(t, ["export", "a b", "--url", gateway.url]);
  assert.deepEqual(JSON.parse(stdout), { text: TEXT });
});

test("what cannot be imported is named with the way out, and the rest goes in", async (t) => {
  const refused = {
    empty: ["", /it is empty/],
    json: ['{"text": "hi"}', /it is JSON/],
    prose: ["hello world", /no Loro, Yjs or Automerge document/],
    gzip: [gzipSync(yjs(TEXT)), /unpack it first/],
    sqlite: ["SQLite format 3\0", /write each document's blob/],
    "cut-yjs": [yjs(TEXT).subarray(0, -3), /cut short/],
    "cut-v2": [yjs(TEXT, Y.encodeStateAsUpdateV2).subarray(0, -1), /cut short/],
    "cut-sweet": [ySweet(TEXT).subarray(0, -1), /cut short/],
    "cut-loro": [loro(TEXT).subarray(0, -3), /checksum/],
    "cut-automerge": [automerge(TEXT).subarray(0, -3), /./],
  };
  const files = Object.fromEntries(Object.entries(refused).map(([name, [file]]) => [name, file]));
  const cwd = directoryOf(t, { ...files, good: loro(TEXT) });
  const data = join(tempDir(t), "data");
  await fails(t, ["import", "json", "--data", data], /it is JSON/, { cwd });
  const leveldb = directoryOf(t, { CURRENT: "MANIFEST-000002\n", "MANIFEST-000002": "" });
  await fails(t, ["import", leveldb, "--data", data], /LevelDB.*getAllDocNames/);
  assert(!existsSync(data));

  const { stderr } = await fails(t, ["import", ".", "--data", data], /10 of 11 cannot/, { cwd });
  for (const [name, [, reason]] of Object.entries(refused)) {
    assert.match(stderr, new RegExp(`cannot import "./${name}": .*${reason.source}`));
  }
  assert.deepEqual(namesOf(await listed(t, "--data", data)), ["good"]);
});

test("a file past a limit is refused by that name, and the next one goes in", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nupdate_size = "1KiB"' });
  const directory = directoryOf(t, { big: yjs("x".repeat(20 << 20)), small: yjs(TEXT) });
  await fails(t, ["import", directory, "--url", gateway.url], /big": .*limits.update_size/);
  assert.deepEqual(namesOf(await listed(t, "--url", gateway.url)), ["small"]);
});

test("an Automerge file under a name that its clients cannot say gets a warning", async (t) => {
  const cwd = directoryOf(t, { "plan.automerge": automerge(TEXT) });
  const { stderr } = await succeeds(t, ["import", "plan.automerge", "--data", "data"], { cwd });
  assert.match(stderr, /automerge clients cannot ask for "plan"; bridge it/);
});

test("any name is listed as text, exported to a safe file, and imported back", async (t) => {
  const names = ["../up", "/abs", "a", "A", "-rf", "nul", "é".repeat(400), "\x1b[2J\n\x9b\u202e"];
  const gateway = await startGateway(t);
  for (const name of names) {
    const peer = new YjsPeer(t, gateway.url, encodeURIComponent(name));
    peer.append(name);
    await peer.settled();
    await peer.close();
  }
  await gateway.stop();
  const where = ["--data", gateway.data];
  for (const flags of [[], ["--json"]]) {
    const { stdout } = await succeeds(t, ["rooms", ...flags, ...where]);
    assert(!["\x1b", "\x9b", "\u202e"].some((control) => stdout.includes(control)), stdout);
  }

  const cwd = tempDir(t);
  const exporting = ["export", "--all", "--format", "native", "--out", "out", ...where];
  assert.match((await succeeds(t, exporting, { cwd })).stderr, /exported 8 rooms/);
  assert.deepEqual(readdirSync(cwd), ["out"]);
  for (const file of readdirSync(join(cwd, "out"))) assert.match(file, /^[\w%][\w%.~-]*$/);
  await fails(t, exporting, /"out": it is not empty/, { cwd });

  const copy = await startGateway(t);
  await succeeds(t, ["import", "out", "--url", copy.url], { cwd });
  assert.deepEqual(namesOf(await listed(t, "--url", copy.url)), names.toSorted());
  for (const name of names) {
    assert.equal((await YjsPeer.open(t, copy.url, encodeURIComponent(name))).text(), name);
  }
});

test("rooms goes through all pages, and shows members and every address", async (t) => {
  const gateway = await startGateway(t, { flags: ["--bridge", "docs/*"] });
  assert.deepEqual(await listed(t, "--url", gateway.url), []);
  const names = Array.from({ length: 1100 }, (_, index) => `many&${index}`);
  const directory = directoryOf(t, Object.fromEntries(names.map((name) => [name, yjs(name)])));
  await succeeds(t, ["import", directory, "--url", gateway.url]);
  await LoroPeer.open(t, gateway.url, "docs/plan");

  assert.deepEqual(
    namesOf(await listed(t, "--prefix", "many&", "--url", gateway.url)),
    names.sort(),
  );
  const { stdout } = await succeeds(t, ["rooms", "--prefix", "docs", "--url", gateway.url]);
  assert.match(stdout, /^docs\/plan {2}\(bridged\) {2}\(1 member\)$/m);
  assert.match(stdout, /^ {2}automerge +ws:\S+\/automerge {2}document "automerge:\w+"$/m);
  for (const protocol of ["loro", "yjs", "atomic", "silt"]) {
    assert.match(stdout, new RegExp(`^ {2}${protocol} +${gateway.url}/${protocol}`, "m"));
  }
});

test("export tells a room's documents apart, and each library reads its own", async (t) => {
  const files = { "x.loro": loro("L"), "x.yjs": yjs("Y"), "x.automerge": automerge("A") };
  const [directory, cwd] = [directoryOf(t, files), tempDir(t)];
  const run = (...args) => succeeds(t, [...args, "--data", "data"], { cwd });
  const refuse = (reason, ...args) => fails(t, [...args, "--data", "data"], reason, { cwd });
  await run("import", directory);
  await refuse(/choose one of loro, yjs, automerge with --document/, "export", "x");
  await refuse(/cannot export "typo": there is no such room/, "export", "typo");

  const native = async (kind) => {
    await run("export", "x", "--format", "native", "--document", kind, "--out", kind);
    return readFileSync(join(cwd, kind));
  };
  const [loroDoc, yDoc] = [new LoroDoc(), new Y.Doc()];
  loroDoc.import(await native("loro"));
  Y.applyUpdate(yDoc, await native("yjs"));
  assert.equal(loroDoc.getText("text").toString(), "L");
  assert.equal(yDoc.getText("text").toString(), "Y");
  assert.equal(Automerge.load(await native("automerge")).text, "A");

  await run("export", "--prefix", "x", "--out", "json");
  const read = (file) => [file, JSON.parse(readFileSync(join(cwd, "json", file), "utf8")).text];
  assert.deepEqual(Object.fromEntries(readdirSync(join(cwd, "json")).map(read)), {
    "x.automerge.json": "A",
    "x.loro.json": "L",
    "x.yjs.json": "Y",
  });
});

test("a bridged room's content is exported once, and is not imported twice", async (t) => {
  const gateway = await startGateway(t, { flags: ["--bridge", "*"] });
  const cwd = directoryOf(t, { "in/x.loro": loro(TEXT), "in/x.yjs": yjs(TEXT) });
  await fails(t, ["import", "in", "--url", gateway.url], /could double its content/, { cwd });
  await converged([await YjsPeer.open(t, gateway.url, "x")], TEXT);
  const exporting = ["export", "--all", "--format", "native", "--out", "out"];
  await succeeds(t, [...exporting, "--url", gateway.url], { cwd });
  assert.deepEqual(readdirSync(join(cwd, "out")), ["x.loro"]);
});
