// Reading and editing documents over HTTP, as the published clients see it.

import assert from "node:assert/strict";
import { test } from "node:test";

import * as Automerge from "@automerge/automerge";
import { LoroDoc } from "loro-crdt";
import * as Y from "yjs";

import { add, replace, RoomApi } from "./support/api.js";
import { ownedDrive, property, PUBLIC } from "./support/atomic/index.js";
import { openBridged, sameContent } from "./support/bridged.js";
import {
  AutomergePeer,
  CLIENTS,
  converged,
  LoroPeer,
  noise,
  seededRandom,
  startGateway,
  until,
  YjsPeer,
} from "./support/index.js";

const BRIDGED = { flags: ["--bridge", "*"] };

/** Each library's own way to load a file, append to its text and save it. */
const NATIVE = {
  loro(file, more) {
    const doc = LoroDoc.fromSnapshot(file);
    doc.getText("text").push(more);
    return doc.export({ mode: "snapshot" });
  },
  yjs(file, more) {
    const doc = new Y.Doc();
    Y.applyUpdate(doc, file);
    doc.getText("text").insert(doc.getText("text").length, more);
    return Y.encodeStateAsUpdate(doc);
  },
  automerge(file, more) {
    const append = (doc) => Automerge.splice(doc, ["text"], doc.text.length, 0, more);
    return Automerge.save(Automerge.change(Automerge.load(file), append));
  },
};

/** A room with this text, and if it is bridged a client of every other CRDT too. */
async function written(t, Client, isBridged, text, config = "") {
  const gateway = await startGateway(t, { config, ...(isBridged && BRIDGED) });
  const peer = await Client.create(t, gateway.url);
  peer.append(text);
  await peer.settled();
  const others = CLIENTS.filter((it) => isBridged && it !== Client);
  const opened = await Promise.all(others.map((it) => openBridged(t, gateway, it, peer.room)));
  return { gateway, peer, peers: [peer, ...opened], api: new RoomApi(gateway, peer.room) };
}

for (const Client of CLIENTS) {
  const { protocol } = Client;
  const own = `?document=${protocol}`;

  for (const isBridged of [false, true]) {
    const name = `${protocol}${isBridged ? ", bridged" : ""}`;

    test(`${name}: all six operations reach the clients, and outlast kill -9`, async (t) => {
      const { gateway, peer, peers, api } = await written(t, Client, isBridged, "a 😀 day");
      assert.deepEqual(await api.json(), { text: "a 😀 day" });
      const operations = [
        { op: "test", path: "/text", value: "a 😀 day" },
        replace("/text", "a fine 😀 day"),
        add("/count", 1.5),
        add("/todo", [{ what: "wash", done: false }, "dry"]),
        add("/todo/-", null),
        add("/meta", { "a/b": { n: 1 }, gone: true }),
        { op: "remove", path: "/meta/gone" },
        { op: "copy", from: "/meta/a~1b", path: "/todo/0" },
        { op: "move", from: "/todo/2", path: "/meta/next" },
      ];
      await api.patch(operations, own);
      const expected = {
        text: "a fine 😀 day",
        count: 1.5,
        todo: [{ n: 1 }, { what: "wash", done: false }, null],
        meta: { "a/b": { n: 1 }, next: "dry" },
      };
      await sameContent(peers, expected);
      peer.append("!");
      await peer.settled();
      await Promise.all(peers.map((it) => it.close()));

      await api.patch([replace("/todo/1/done", true)]);
      await gateway.kill();
      await gateway.restart();
      expected.text += "!";
      expected.todo[1].done = true;
      assert.deepEqual(await api.json(), expected);
      await sameContent([await Client.open(t, gateway.url, peer.room)], expected);
      assert.equal((await api.status()).translation.repairs, 0);
    });

    test(`${name}: a replaced text keeps an edit that was made meanwhile`, async (t) => {
      const { peer, peers, api } = await written(t, Client, isBridged, "one two three");
      await peer.offline();
      peer.splice(5, 0, "-");
      await api.patch([replace("/text", "1 two 3")]);
      await peer.online();
      await converged(peers, "1 t-wo 3");
      assert.deepEqual(await api.json(), { text: "1 t-wo 3" });
    });

    test(`${name}: a native file goes out and comes back in`, async (t) => {
      const { gateway, peers, api } = await written(t, Client, isBridged, "out");
      const route = `/documents/${protocol}`;
      const file = NATIVE[protocol](await api.expect(200, "GET", route), " and in");
      await api.expect(400, "POST", route, file.slice(0, -3));
      await api.expect(400, "POST", route, "");
      await api.expect(204, "POST", route, file);
      await api.expect(204, "POST", route, file);
      await converged(peers, "out and in");

      const copy = new RoomApi(gateway, "a copy");
      await copy.expect(204, "POST", route, file);
      await gateway.kill();
      await gateway.restart();
      assert.deepEqual(await copy.json(), { text: "out and in" });
    });
  }

  test(`${protocol}: a patch that fails or passes a limit changes nothing`, async (t) => {
    const limits = '[limits]\nupdate_size = "64KiB"\ndocument_size = "4KiB"\nnesting = 4';
    const { peer, api } = await written(t, Client, false, "kept", limits);
    const first = replace("/text", "lost");
    for (const [status, cause, last] of [
      [409, /operation 1: the test/, { op: "test", path: "/text", value: "kept" }],
      [409, /no place "\/none"/, { op: "remove", path: "/none" }],
      [400, /not a JSON Patch/, { op: "rename", path: "/text" }],
      [413, /limits\.nesting/, add("/deep", [[[[[]]]]])],
      [413, /limits\.document_size/, add("/big", noise(20_000, 1))],
      [413, /limits\.update_size/, add("/big", noise(66_000, 1))],
    ]) {
      assert.match((await api.expect(status, "PATCH", "/json", [first, last])).error, cause);
      assert.deepEqual(await api.json(), { text: "kept" });
    }
    await api.patch([replace("/text", "kept on")]);
    await converged([peer], "kept on");
  });

  test(`${protocol}: an empty room needs a CRDT, and an empty root can be filled`, async (t) => {
    const gateway = await startGateway(t);
    const api = new RoomApi(gateway, "new");
    await api.expect(404, "GET", "/json");
    const roots = [add("/list", []), add("/map", {}), add("/text", "")];
    assert.match((await api.expect(400, "PATCH", "/json", roots)).error, /\?document=/);
    await api.expect(404, "GET");
    await api.patch(roots, own);
    await gateway.restart();
    await api.patch([add("/list/-", 1), add("/map/a", 2), replace("/text", "3")]);
    assert.deepEqual(await api.json(), { list: [1], map: { a: 2 }, text: "3" });
    assert.deepEqual(Object.keys((await api.status()).documents), [protocol]);
  });

  test(`${protocol}: any document can be replaced by any other`, async (t) => {
    const { peers, api } = await written(t, Client, true, "start");
    const random = seededRandom(7);
    const some = (make) => Array.from({ length: 1 + random(3) }, make);
    const object = (depth) => Object.fromEntries(some(() => ["abc"[random(3)], value(depth + 1)]));
    const value = (depth) =>
      [
        () => random(3),
        () => some(() => ["x", "y", "😀"][random(3)]).join(""),
        () => some(() => value(depth + 1)),
        () => object(depth),
      ][random(depth < 3 ? 4 : 2)]();
    for (let round = 0; round < 25; round++) {
      const expected = object(0);
      await api.patch([replace("", object(0)), replace("", expected)], own);
      assert.deepEqual(await api.json(own), expected, `round ${round}`);
      await sameContent(peers, expected);
    }
  });
}

test("a plain value stays plain, and a nested text stays a text", async (t) => {
  const gateway = await startGateway(t);
  const [loro, yjs, automerge] = await Promise.all(
    [LoroPeer, YjsPeer, AutomergePeer].map((it) => it.create(t, gateway.url)),
  );
  loro.doc.getMap("map").set("plain", { list: [1] });
  loro.doc.getMap("_root").set("title", "old");
  loro.doc.commit();
  yjs.doc.getMap("map").set("plain", { list: [1] });
  yjs.doc.getMap("_root").set("title", "old");
  const nested = yjs.doc.getMap("other").set("text", new Y.Text("ac"));
  automerge.handle.change((doc) => {
    doc.map = { plain: { list: [1] } };
    doc.title = new Automerge.ImmutableString("old");
  });
  for (const peer of [loro, yjs, automerge]) {
    await peer.settled();
    await new RoomApi(gateway, peer.room).patch([
      add("/map/plain/list/-", 2),
      add("/title", "new"),
    ]);
  }
  await new RoomApi(gateway, yjs.room).patch([replace("/other/text", "abc")]);

  await until(() => nested.toString() === "abc", "the same Y.Text to change");
  await until(() => loro.doc.getMap("_root").get("title") === "new", "Loro's title");
  await until(() => `${automerge.handle.doc().title}` === "new", "Automerge's title");
  assert.equal(yjs.doc.getMap("_root").get("title"), "new");
  for (const { doc } of [loro, yjs]) {
    assert.deepEqual(doc.getMap("map").get("plain"), { list: [1, 2] });
  }
  assert.ok(Automerge.isImmutableString(automerge.handle.doc().title));
});

test("a patch takes the CRDT of the members, and many patches are one writer", async (t) => {
  const gateway = await startGateway(t);
  const [peer, api] = [await YjsPeer.open(t, gateway.url, "r"), new RoomApi(gateway, "r")];
  assert.deepEqual(await api.json(), {});
  await api.patch([add("/list", [])]);
  await Promise.all(Array.from({ length: 30 }, (_, n) => api.patch([add("/list/-", n)])));
  await until(() => peer.doc.getArray("list").length === 30, "every item");
  assert.equal(peer.doc.store.clients.size, 1);
});

test("documents that are apart must be named, and reading starts no replica", async (t) => {
  const { gateway, peer, api } = await written(t, LoroPeer, false, "Loro's");
  await api.expect(404, "GET", "/json?document=yjs");
  await api.expect(400, "GET", "/json?document=other");
  await api.patch([add("/text", "Loro's")], "?document=yjs");
  assert.deepEqual(await api.json(), { text: "Loro's" });
  await api.expect(409, "PATCH", "/json", []);
  await api.patch([add("/text", "Yjs's")], "?document=yjs");
  for (const route of ["/json", "/events"]) await api.expect(409, "GET", route);
  assert.deepEqual(await api.json("?document=yjs"), { text: "Yjs's" });
  assert.equal(peer.text(), "Loro's");

  await gateway.restart(BRIDGED);
  const bridged = new RoomApi(gateway, "bridged");
  await bridged.patch([add("/text", "one")], "?document=yjs");
  const before = (await bridged.status()).documents;
  assert.deepEqual(await bridged.json("?document=automerge"), { text: "one" });
  await bridged.expect(404, "GET", "/documents/loro");
  assert.deepEqual((await bridged.status()).documents, before);
});

test("an admin's patch to a resource is filed, so its rights take effect", async (t) => {
  const { gateway, connect, drive } = await ownedDrive(t);
  const [api, stranger] = [new RoomApi(gateway, drive.subject), await connect()];
  assert.equal((await api.json()).properties[property("name")], "A drive");
  assert.equal(await stranger.canRead(drive), false);
  await api.patch([add(`/properties/${property("read").replaceAll("/", "~1")}`, [PUBLIC])]);
  assert.equal(await stranger.canRead(drive), true);
});
