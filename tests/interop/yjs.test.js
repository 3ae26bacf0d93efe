// The published y-websocket client against the gateway: sync.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import * as Y from "yjs";

import { converged, noise, startGateway, until, YjsPeer } from "./support/index.js";

/** The update that each of `edits` makes to a new document. */
function updatesOf(...edits) {
  const doc = new Y.Doc();
  const updates = [];
  doc.on("update", (update) => updates.push(update));
  for (const edit of edits) edit(doc.getText("text"));
  return updates;
}

describe("y-websocket", { concurrency: 2 }, () => {
  // It is first, so that the others run while it waits.
  test("a lone idle client with no awareness state keeps its socket past 30 s", async (t) => {
    const gateway = await startGateway(t);
    const peer = await YjsPeer.create(t, gateway.url);
    peer.awareness.setLocalState(null);
    const { socket } = peer;

    // Left without a message, the client would close after 33 s at the latest.
    const noOps = () => peer.received.filter((frame) => frame.toString("hex") === "010100");
    const start = Date.now();
    await until(() => Date.now() - start > 34_000 || peer.closures.length > 0, "34 s to pass");
    assert.deepEqual(peer.closures, []);
    assert.ok(noOps().length >= 2);
    await peer.settled();
    assert.equal(peer.socket, socket);
  });

  test("concurrent edits with emoji converge", async (t) => {
    const gateway = await startGateway(t);
    const first = await YjsPeer.create(t, gateway.url);
    const open = () => YjsPeer.open(t, gateway.url, first.room);
    const peers = [first, await open(), await open()];
    const marks = ["😀", "👩‍👩‍👧", "é"];
    for (let round = 0; round < 50; round++) {
      peers.forEach((peer, i) => peer.splice(round % 2 ? 0 : peer.text().length, 0, marks[i]));
      if (round % 10 === 0) await peers[round % 3].settled();
    }
    const text = await converged(peers);
    assert.equal(text.length, 50 * marks.join("").length);
    for (const mark of marks) assert.equal(text.split(mark).length - 1, 50);
    assert.equal((await open()).text(), text);
  });

  test("an edit inside a surrogate pair gives a late joiner what the members have", async (t) => {
    const gateway = await startGateway(t);
    const author = await YjsPeer.create(t, gateway.url);
    author.append("😀😀");
    author.splice(1, 0, "x");
    await author.settled();
    assert.equal((await YjsPeer.open(t, gateway.url, author.room)).text(), "\ufffdx\ufffd😀");
  });

  test("offline edits and deletions are exchanged on reconnect", async (t) => {
    const gateway = await startGateway(t);
    const away = await YjsPeer.create(t, gateway.url);
    const home = await YjsPeer.open(t, gateway.url, away.room);
    away.append("one two three");
    await converged([away, home], "one two three");

    await away.offline();
    away.splice(0, 3, "🌍");
    home.append(" four");
    await home.settled();
    await away.online();
    await converged([away, home], "🌍 two three four");

    // Deletions leave both state vectors as they were.
    await away.offline();
    away.splice(0, 3);
    home.splice(home.text().length - 5, 5);
    await home.settled();
    await away.online();
    await converged([away, home], "two three");
  });

  test("a reconnect with nothing new is not relayed", async (t) => {
    const gateway = await startGateway(t);
    const author = await YjsPeer.create(t, gateway.url);
    author.append("abc");
    author.splice(1, 1);
    await author.settled();
    const witness = await YjsPeer.open(t, gateway.url, author.room);

    await author.offline();
    await author.online();
    author.append("!");
    await converged([author, witness], "ac!");
    assert.equal(witness.received.filter(([type, step]) => type === 0 && step === 2).length, 1);
  });

  test("a late joiner has a 5 MB document when it is synced, after a restart too", async (t) => {
    const gateway = await startGateway(t);
    const doc = new Y.Doc();
    for (let part = 0; part < 5000; part++) doc.getText("text").insert(0, noise(1000, part + 1));
    const author = await YjsPeer.open(t, gateway.url, "large", { doc });
    await author.settled();
    const text = author.text();
    assert.equal(text.length, 5_000_000);

    const late = await YjsPeer.open(t, gateway.url, "large");
    assert.ok(late.text() === text);
    await Promise.all([author.close(), late.close()]);
    await gateway.restart();
    assert.ok((await YjsPeer.open(t, gateway.url, "large")).text() === text);
  });

  test("the room is the rest of the path, percent-decoded", async (t) => {
    const gateway = await startGateway(t);
    const rooms = ["a b", "a/b", "a", "a/b/é 😀", "a+b", "100%25"];
    for (const room of rooms) {
      const author = await YjsPeer.open(t, gateway.url, room, { params: { note: "x y&1/" } });
      author.append(room);
      await author.settled();
    }
    for (const room of rooms) {
      const escaped = encodeURIComponent(decodeURIComponent(room));
      assert.equal((await YjsPeer.open(t, gateway.url, escaped)).text(), room);
    }
  });

  test("a client that offers subprotocols is given one", async (t) => {
    const gateway = await startGateway(t);
    const peer = await YjsPeer.open(t, gateway.url, "room", { protocols: ["first", "second"] });
    assert.equal(peer.socket.protocol, "first");
  });

  test("updates that come before their dependency last through a restart", async (t) => {
    const gateway = await startGateway(t);
    const [missing, ...early] = updatesOf(
      (text) => text.insert(0, "hello"),
      (text) => text.insert(5, " 🌍"),
      (text) => text.delete(0, 1),
    );
    const sendAs = async (peer, updates) => {
      for (const update of updates) peer.socket.send(Uint8Array.of(0, 2, update.length, ...update));
      await peer.settled();
    };
    const tab = await YjsPeer.create(t, gateway.url);
    await sendAs(tab, early.reverse());
    await tab.close();
    await gateway.restart();

    const open = () => YjsPeer.open(t, gateway.url, tab.room);
    const [waiting, otherTab] = [await open(), await open()];
    assert.equal(waiting.text(), "");
    await sendAs(otherTab, [missing]);
    await converged([waiting, otherTab, await open()], "ello 🌍");
  });

  test("a client that is dropped with edits under way loses none", async (t) => {
    const gateway = await startGateway(t);
    const author = await YjsPeer.create(t, gateway.url);
    const witness = await YjsPeer.open(t, gateway.url, author.room);
    author.append("a");
    author.socket.terminate();
    author.append("b");
    await converged([author, witness], "ab");
  });
});
