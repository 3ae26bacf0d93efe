// Loro's %YJS and %YAW rooms are the document and the awareness of the y-websocket room of that
// name. No adaptors are published for them, so these are the smallest that work.

import assert from "node:assert/strict";
import { test } from "node:test";
import { CrdtType, MessageType, UpdateStatusCode } from "loro-protocol";
import { applyAwarenessUpdate, Awareness, encodeAwarenessUpdate } from "y-protocols/awareness";
import * as Y from "yjs";

import { defer, loroClient, noise, startGateway, until, within, YjsPeer } from "./support/index.js";

const ROOM = "team/é notes";

class Adaptor {
  setCtx(context) {
    this.context = context;
  }
  async waitForReachingServerVersion() {}
  cmpVersion() {}
  destroy() {}
}

class DocumentAdaptor extends Adaptor {
  crdtType = CrdtType.Yjs;
  doc = new Y.Doc();
  text = this.doc.getText("text");

  constructor() {
    super();
    this.doc.on("update", (update, origin) => origin !== this && this.context?.send([update]));
  }
  getVersion() {
    return Y.encodeStateVector(this.doc);
  }
  async handleJoinOk({ version }) {
    this.context.send([Y.encodeStateAsUpdate(this.doc, version)]);
  }
  applyUpdate(updates) {
    for (const update of updates) Y.applyUpdate(this.doc, update, this);
  }
}

class AwarenessAdaptor extends Adaptor {
  crdtType = CrdtType.YjsAwareness;
  awareness = new Awareness(new Y.Doc());

  constructor(t, state) {
    super();
    this.awareness.setLocalState(state);
    defer(t, () => this.awareness.destroy());
  }
  getVersion() {
    return new Uint8Array();
  }
  async handleJoinOk() {
    this.context.send([encodeAwarenessUpdate(this.awareness, [this.awareness.clientID])]);
  }
  applyUpdate(updates) {
    for (const update of updates) applyAwarenessUpdate(this.awareness, update, this);
  }
}

const join = (client, crdtAdaptor) =>
  within(client.join({ roomId: ROOM, crdtAdaptor }), "the join");
const statuses = (client) =>
  client.received.filter(({ type }) => type === MessageType.Ack).map(({ status }) => status);
const names = ({ awareness }) => [...awareness.getStates().values()].map(({ name }) => name);

test("%YJS and y-websocket edit one document", async (t) => {
  const gateway = await startGateway(t);
  const peer = await YjsPeer.open(t, gateway.url, ROOM);
  peer.append("y-websocket 😀");
  await peer.settled();

  const [client, adaptor] = [loroClient(t, gateway.url), new DocumentAdaptor()];
  adaptor.doc.getMap("map").set("made", "offline");
  await join(client, adaptor);
  await until(() => adaptor.text.toString() === "y-websocket 😀", "the backfill");
  await until(() => peer.doc.getMap("map").get("made") === "offline", "the offline edit");

  adaptor.text.insert(0, "Loro, ");
  peer.splice(11, 3, "!");
  const texts = () => [peer.text(), adaptor.text.toString()];
  await until(() => texts().every((it) => it === "Loro, y-websocket!"), "both", { state: texts });
  await until(() => statuses(client).length === 2, "two Acks");
  assert.deepEqual(statuses(client), [UpdateStatusCode.Ok, UpdateStatusCode.Ok]);
});

test("updates too large for one Loro frame cross in both directions", async (t) => {
  const gateway = await startGateway(t);
  const peer = await YjsPeer.open(t, gateway.url, ROOM);
  const adaptor = new DocumentAdaptor();
  await join(loroClient(t, gateway.url), adaptor);
  const [first, second] = [noise(600_000, 1), noise(600_000, 2)];
  peer.append(first);
  await until(() => adaptor.text.toString() === first, "the update from y-websocket");
  adaptor.text.insert(first.length, second);
  await until(() => peer.text() === first + second, "the update from Loro");
});

test("an unsound %YJS update gets its Ack, and the next one goes through", async (t) => {
  const gateway = await startGateway(t);
  const peer = await YjsPeer.open(t, gateway.url, ROOM);
  const [client, adaptor] = [loroClient(t, gateway.url), new DocumentAdaptor()];
  await join(client, adaptor);
  await until(() => statuses(client).length === 1, "the first Ack");
  adaptor.context.send([Uint8Array.of(0xff, 0xff, 0xff, 0x7a)]);
  await until(() => statuses(client).length === 2, "the second Ack");
  assert.equal(statuses(client)[1], UpdateStatusCode.InvalidUpdate);
  adaptor.text.insert(0, "sound");
  await until(() => peer.text() === "sound", "the next update");
});

test("%YAW and y-websocket share awareness, and its clean-up", async (t) => {
  const gateway = await startGateway(t);
  const peer = await YjsPeer.open(t, gateway.url, ROOM);
  peer.awareness.setLocalState({ name: "Yjs" });
  await peer.settled();

  const [client, adaptor] = [loroClient(t, gateway.url), new AwarenessAdaptor(t, { name: "Loro" })];
  await join(client, adaptor);
  await until(() => names(adaptor).includes("Yjs") && names(peer).includes("Loro"), "both states");
  peer.awareness.setLocalState({ name: "renamed" });
  await until(() => names(adaptor).includes("renamed"), "the change");

  client.destroy();
  await until(() => peer.received.some((frame) => frame.includes("null")), "the removal");
  assert.deepEqual(names(peer), ["renamed"]);
});
