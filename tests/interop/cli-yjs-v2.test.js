// Importing Yjs's format v2, against Yjs's own reading of the same document in v1.

import assert from "node:assert/strict";
import { test } from "node:test";

import * as Y from "yjs";

import { directoryOf, succeeds } from "./support/cli.js";
import { seededRandom, startGateway, YjsPeer } from "./support/index.js";

const DOCUMENTS = 20;
const VALUES = [0.1, -7, -0, 2 ** 40, [2n ** 60n], null, "é", { z: 1, a: {} }, Uint8Array.of(1)];
const JSON_VALUES = [true, -300, 0.5, 0.1, "x", { to: [null, false], gone: undefined }];

/** Three authors' concurrent edits, with every kind of content that Yjs writes. */
function edited(seed) {
  const random = seededRandom(seed);
  const pick = (choices) => choices[random(choices.length)];
  const place = (sequence) => random(sequence.length + 1);
  const authors = [0, 1, 2 ** 32 - 1].map((clientID) => Object.assign(new Y.Doc(), { clientID }));
  const sync = (to, from) => Y.applyUpdate(to, Y.encodeStateAsUpdate(from));
  for (let step = 0; step < 200; step++) {
    const doc = pick(authors);
    const [text, list, xml] = [
      doc.getText("text"),
      doc.getArray("list"),
      doc.getXmlFragment("xml"),
    ];
    const nested = () => new Y.Map([["key", new Y.Text("👋")]]);
    pick([
      () => text.insert(place(text), "Grüße", { [pick(["bold", "link"])]: pick(JSON_VALUES) }),
      () => text.insertEmbed(place(text), { image: pick(JSON_VALUES) }),
      () => text.length > 3 && text.delete(random(text.length - 3), 3),
      () => list.insert(place(list), [pick(VALUES), pick(VALUES), nested()]),
      () => list.length > 0 && list.delete(random(list.length)),
      () => doc.getMap("map").set(pick(["a", "👋"]), pick([nested(), new Y.Doc(), 1])),
      () => xml.insert(place(xml), [new Y.XmlElement(pick(["p", "h1"])), new Y.XmlText("x")]),
      () => sync(doc, pick(authors)),
    ])();
  }
  for (const other of authors) sync(authors[0], other);
  return authors[0];
}

/** The document as a new client gets it in v1. */
function view(original) {
  const doc = new Y.Doc();
  Y.applyUpdate(doc, Y.encodeStateAsUpdate(original));
  const shown = ([key, value]) => [key, value.guid ?? value.toJSON?.() ?? value];
  return [
    doc.getText("text").toDelta(),
    doc.getArray("list").toJSON(),
    Object.fromEntries([...doc.getMap("map")].map(shown)),
    doc.getXmlFragment("xml").toString(),
    Y.encodeStateVector(doc),
  ];
}

test("an update in v2 keeps every value and its history", async (t) => {
  const docs = Array.from({ length: DOCUMENTS }, (_, seed) => edited(seed + 1));
  const files = Object.fromEntries(docs.map((doc, at) => [at, Y.encodeStateAsUpdateV2(doc)]));
  const gateway = await startGateway(t);
  await succeeds(t, ["import", directoryOf(t, files), "--url", gateway.url]);

  for (const [at, doc] of docs.entries()) {
    const peer = await YjsPeer.open(t, gateway.url, `${at}`);
    assert.deepEqual(view(peer.doc), view(doc), `seed ${at + 1}`);
    await peer.close();
  }
});
