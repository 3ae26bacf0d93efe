// Readers that stop reading: reliable lanes close them, and presence waits for them.

import assert from "node:assert/strict";
import { test } from "node:test";
import { LoroEphemeralAdaptor } from "loro-adaptors/loro";
import { EphemeralStore } from "loro-crdt";

import {
  AutomergePeer,
  CLIENTS,
  converged,
  defer,
  loroClient,
  noise,
  startGateway,
  until,
  within,
  YjsPeer,
} from "./support/index.js";

const CONFIG = '[limits]\nbacklog_size = "1MiB"';
const FELL_BEHIND = "closing a connection that fell behind";
const PIECE_BYTES = 128 * 1024;
/** 24 MiB. The kernel's buffers take several before the gateway's backlog begins to fill. */
const PIECES = 192;

/** Bulk goes beside the text as plain values, which cost the clients far less than characters. */
const BALLAST = {
  loro: {
    add: (peer, key, value) => peer.doc.getMap("ballast").set(key, value),
    read: (peer, key) => peer.doc.getMap("ballast").get(key),
  },
  automerge: {
    add: (peer, key, value) => peer.handle.change((doc) => (doc[key] = Buffer.from(value))),
    read: (peer, key) => Buffer.from(peer.handle.doc()[key]).toString(),
  },
  yjs: {
    add: (peer, key, value) => peer.doc.getMap("ballast").set(key, value),
    read: (peer, key) => peer.doc.getMap("ballast").get(key),
  },
};

/** Sends piece after piece until the gateway gives up on a reader, and returns how many it took. */
async function sendUntilBehind(gateway, send) {
  let sent = 0;
  while (gateway.logLines(FELL_BEHIND).length === 0) {
    assert(sent < PIECES, `the stalled reader is still connected after ${sent} pieces`);
    await send(sent++);
  }
  return sent;
}

async function threePeers(t, gateway, Client) {
  const writer = await Client.create(t, gateway.url);
  const follower = await Client.open(t, gateway.url, writer.room);
  const stalled = await Client.open(t, gateway.url, writer.room);
  return { writer, follower, stalled };
}

const codes = (closures) => closures.map(({ code }) => code);

for (const Client of CLIENTS) {
  test(`${Client.protocol}: a stalled reader holds up nobody, and catches up later`, async (t) => {
    const ballast = BALLAST[Client.protocol];
    const gateway = await startGateway(t, { config: CONFIG });
    const { writer, follower, stalled } = await threePeers(t, gateway, Client);

    stalled.socket.pause();
    const sent = await sendUntilBehind(gateway, async (piece) => {
      ballast.add(writer, `piece ${piece}`, noise(PIECE_BYTES, piece));
      writer.append(`${piece} `);
      await converged([writer, follower]);
    });
    assert.equal(stalled.text(), "");

    stalled.socket.resume();
    await until(() => stalled.closures.length > 0, "the close frame");
    stalled.splice(0, 0, "Back again. ");
    writer.append("The end.");
    assert.match(await converged([writer, follower, stalled]), /Back again\..*The end\.$/);
    for (let piece = 0; piece < sent; piece++) {
      const intact = ballast.read(stalled, `piece ${piece}`) === noise(PIECE_BYTES, piece);
      assert(intact, `piece ${piece} is missing or damaged`);
    }
    // One closure only: what it had missed is larger than the backlog, and must still get through.
    assert.deepEqual(codes(stalled.closures), [1013]);
    assert.deepEqual([...writer.closures, ...follower.closures], []);
  });
}

test("automerge: a stalled reader of events is closed, and never sees a gap", async (t) => {
  const gateway = await startGateway(t, { config: CONFIG });
  const { writer, follower, stalled } = await threePeers(t, gateway, AutomergePeer);
  const [followed, heard] = [follower, stalled].map((peer) => {
    const pieces = [];
    peer.handle.on("ephemeral-message", ({ message }) => pieces.push(message.piece));
    return pieces;
  });

  stalled.socket.pause();
  const sent = await sendUntilBehind(gateway, async (piece) => {
    writer.handle.broadcast({ piece, bulk: noise(PIECE_BYTES, piece) });
    await until(() => followed.includes(piece), `event ${piece}`);
  });
  stalled.socket.resume();
  await until(() => stalled.closures.length > 0, "the close frame");

  assert.deepEqual(codes(stalled.closures), [1013]);
  assert.deepEqual(followed, [...Array(sent).keys()]);
  assert(heard.length > 0);
  assert.deepEqual(heard, followed.slice(0, heard.length));
});

/** A member who can show a cursor, and who notes each `piece` seen in other members' cursors. */
const PRESENCE = {
  async loro(t, gateway) {
    const client = loroClient(t, gateway.url);
    const store = new EphemeralStore(600_000);
    defer(t, () => store.destroy());
    const crdtAdaptor = new LoroEphemeralAdaptor(store);
    await within(client.join({ roomId: "cursors", crdtAdaptor }), "the join");
    const seen = new Set();
    store.subscribe(() => seen.add(store.get("cursor")?.piece));
    const { latest: socket, closures } = client.sockets;
    return { socket, closures, seen, show: (cursor) => store.set("cursor", cursor) };
  },

  async yjs(t, gateway) {
    const { socket, closures, awareness } = await YjsPeer.open(t, gateway.url, "cursors");
    const seen = new Set();
    awareness.on("change", () => awareness.getStates().forEach(({ piece }) => seen.add(piece)));
    return { socket, closures, seen, show: (cursor) => awareness.setLocalState(cursor) };
  },
};

for (const [protocol, join] of Object.entries(PRESENCE)) {
  test(`${protocol}: presence for a stalled reader is coalesced, and it stays`, async (t) => {
    const gateway = await startGateway(t, { config: CONFIG });
    const writer = await join(t, gateway);
    const follower = await join(t, gateway);
    const stalled = await join(t, gateway);

    stalled.socket.pause();
    for (let piece = 0; piece < PIECES; piece++) {
      writer.show({ piece, bulk: noise(PIECE_BYTES, piece) });
      await until(() => follower.seen.has(piece), `cursor ${piece}`);
    }
    stalled.socket.resume();
    await until(() => stalled.seen.has(PIECES - 1), "the latest cursor");

    const pieces = [...stalled.seen].filter(Number.isInteger);
    assert(pieces.length < PIECES, "every cursor was queued");
    assert.deepEqual(
      pieces,
      pieces.toSorted((a, b) => a - b),
    );
    assert.deepEqual([...writer.closures, ...follower.closures, ...stalled.closures], []);
    assert.deepEqual(gateway.logLines(FELL_BEHIND), []);
  });
}
