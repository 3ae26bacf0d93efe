// The magics other than %LOR, with the published adaptors.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Flock } from "@loro-dev/flock";
import { FlockAdaptor } from "loro-adaptors/flock";
import { EloAdaptor, LoroEphemeralAdaptor, LoroPersistentStoreAdaptor } from "loro-adaptors/loro";
import { EphemeralStore, LoroDoc } from "loro-crdt";
import { decodeEloContainer, MessageType, UpdateStatusCode } from "loro-protocol";

import { RoomApi } from "./support/api.js";
import {
  defer,
  loroClient,
  LoroPeer,
  noise,
  startGateway,
  until,
  within,
} from "./support/index.js";

const KEY = new Uint8Array(32).fill(7);

/** Joins "room" on a new client, and waits for the backfill as an application would. */
async function enter(t, gateway, crdtAdaptor) {
  const client = loroClient(t, gateway.url);
  defer(t, () => crdtAdaptor.destroy());
  const room = await within(client.join({ roomId: "room", crdtAdaptor }), "the join");
  await within(room.waitForReachingServerVersion(), "the gateway's version");
  return client;
}

/** Makes a change, and waits until every batch so far, the change's too, has had an Ack ok. */
async function receipted(client, change) {
  const batches = () => new Set(client.sent.flatMap(({ batchId }) => batchId ?? []));
  const receipts = () => client.received.filter(({ status }) => status === UpdateStatusCode.Ok);
  const before = batches().size;
  change();
  await until(() => batches().size > before && receipts().length === batches().size, "the Acks");
}

async function encrypted(t, gateway, doc = new LoroDoc()) {
  const getPrivateKey = async () => ({ keyId: "k1", key: KEY });
  const client = await enter(t, gateway, new EloAdaptor(doc, { getPrivateKey }));
  const text = doc.getText("text");
  const type = (typed) => {
    text.push(typed);
    doc.commit();
  };
  return { client, doc, type, text: () => text.toString() };
}

async function withStore(t, gateway, Adaptor) {
  const store = new EphemeralStore(60_000);
  defer(t, () => store.destroy());
  return { store, client: await enter(t, gateway, new Adaptor(store)) };
}

test("the API gives an encrypted room as one container, and not as JSON", async (t) => {
  const gateway = await startGateway(t);
  const [a, api] = [await encrypted(t, gateway), new RoomApi(gateway, "room")];
  for (const word of ["one", "two"]) await receipted(a.client, () => a.type(word));
  const sent = a.client.sent.flatMap(({ updates = [] }) => updates.flatMap(decodeEloContainer));
  const records = decodeEloContainer(await api.expect(200, "GET", "/documents/encrypted"));
  assert.deepEqual(records.at(-1), sent.at(-1));
  await api.expect(404, "GET", "/json");
});

test("an encrypted room syncs, and a joiner's wait ends with the text there", async (t) => {
  const gateway = await startGateway(t);
  const [a, b] = [await encrypted(t, gateway), await encrypted(t, gateway)];
  await receipted(a.client, () => a.type("secret 🔐"));
  await until(() => b.text() === "secret 🔐");
  const large = noise(1_000_000, 2);
  await receipted(b.client, () => b.type(large));
  await until(() => a.text() === `secret 🔐${large}`);
  [a, b].forEach(({ client }) => client.destroy());

  await gateway.restart();
  assert.ok((await encrypted(t, gateway)).text() === `secret 🔐${large}`);
  assert.equal((await LoroPeer.open(t, gateway.url, "room")).text(), "");
});

test("an encrypted client that returns exchanges only the missing spans", async (t) => {
  const gateway = await startGateway(t);
  const a = await encrypted(t, gateway);
  await receipted(a.client, () => a.type("one "));
  const away = a.doc.fork();
  await receipted(a.client, () => a.type("two"));
  away.getText("text").insert(0, "zero ");
  away.commit();

  const b = await encrypted(t, gateway, away);
  await until(() => a.text() === "zero one two" && b.text() === "zero one two");
  const records = b.client.received.flatMap(({ updates = [] }) =>
    updates.flatMap(decodeEloContainer),
  );
  const spans = records.filter(([kind]) => kind === 0);
  assert.equal(spans.length, 1);
});

test("%EPH reaches members and joiners, large states too, and is not stored", async (t) => {
  const gateway = await startGateway(t);
  const a = await withStore(t, gateway, LoroEphemeralAdaptor);
  const b = await withStore(t, gateway, LoroEphemeralAdaptor);
  const avatar = noise(400_000, 3);
  await receipted(a.client, () => a.store.set("cursor", { at: 3, name: "😀" }));
  await receipted(a.client, () => a.store.set("avatar", avatar));
  const late = await withStore(t, gateway, LoroEphemeralAdaptor);
  for (const { store } of [b, late]) {
    await until(() => store.get("avatar") === avatar && store.get("cursor")?.name === "😀");
  }
  assert.ok(late.client.received.some(({ type }) => type === MessageType.DocUpdateFragment));
  a.store.delete("cursor");
  await until(() => b.store.get("cursor") === undefined);
  [a, b, late].forEach(({ client }) => client.destroy());

  await gateway.restart();
  const c = await withStore(t, gateway, LoroEphemeralAdaptor);
  (await withStore(t, gateway, LoroEphemeralAdaptor)).store.set("marker", 1);
  await until(() => c.store.get("marker"));
  assert.deepEqual(c.store.keys(), ["marker"]);
});

test("%EPS outlives its author and a crash", async (t) => {
  const gateway = await startGateway(t);
  const a = await withStore(t, gateway, LoroPersistentStoreAdaptor);
  await receipted(a.client, () => a.store.set("topic", "kept 📌"));
  a.client.destroy();

  await gateway.kill();
  await gateway.restart();
  const b = await withStore(t, gateway, LoroPersistentStoreAdaptor);
  await until(() => b.store.get("topic") === "kept 📌");

  const copy = new EphemeralStore(60_000);
  defer(t, () => copy.destroy());
  copy.apply(await new RoomApi(gateway, "room").expect(200, "GET", "/documents/key-value"));
  assert.equal(copy.get("topic"), "kept 📌");
});

test("%FLO is relayed, and replayed after a restart", async (t) => {
  const gateway = await startGateway(t);
  const [a, b, late] = [new Flock(), new Flock(), new Flock()];
  const clients = [];
  for (const flock of [a, b]) clients.push(await enter(t, gateway, new FlockAdaptor(flock)));
  await receipted(clients[0], () => a.put(["title"], "🐑"));
  await receipted(clients[1], () => b.put(["count"], 2));
  await until(() => b.get(["title"]) === "🐑" && a.get(["count"]) === 2);
  clients.forEach((client) => client.destroy());

  await gateway.restart();
  await enter(t, gateway, new FlockAdaptor(late));
  await until(() => late.get(["title"]) === "🐑" && late.get(["count"]) === 2);
});
