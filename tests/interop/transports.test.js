// Every protocol on every transport. The published clients reach QUIC through a tunnel.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  AutomergePeer,
  CLIENTS,
  converged,
  LoroPeer,
  makeCertificate,
  noise,
  QUIC_TRANSPORTS,
  QuicSiltPeer,
  SiltPeer,
  startGateway,
  startTlsGateway,
  trust,
  tunnel,
  until,
  within,
  YjsPeer,
} from "./support/index.js";

/** Past a QUIC stream's window, so that flow control has to work both ways. */
const LARGE = 3 << 20;

/**
 * A gateway, the base for `transport`, and the base for a peer to meet. That one is on plain
 * WebSocket, except that a gateway with TLS has none.
 */
async function reach(t, transport) {
  if (transport === "wss") {
    const certificate = await makeCertificate();
    trust(t, certificate);
    const { gateway, base } = await startTlsGateway(t, certificate);
    return { gateway, base, other: await tunnel(t, gateway, "quic") };
  }
  const gateway = await startGateway(t);
  return { gateway, base: await tunnel(t, gateway, transport), other: gateway.url };
}

/** Each client's way to hold one large value, which costs it far less than as much text. */
const BLOBS = {
  loro: {
    get: ({ doc }) => doc.getMap("blobs").get("large"),
    set({ doc }, bytes) {
      doc.getMap("blobs").set("large", bytes);
      doc.commit();
    },
  },
  automerge: {
    get: ({ handle }) => handle.doc().large,
    set: ({ handle }, bytes) => handle.change((doc) => (doc.large = bytes)),
  },
  yjs: {
    get: ({ doc }) => doc.getMap("blobs").get("large"),
    set: ({ doc }, bytes) => doc.getMap("blobs").set("large", bytes),
  },
};

for (const transport of [...QUIC_TRANSPORTS, "wss"]) {
  for (const Client of CLIENTS) {
    const name = `${Client.protocol} over ${transport}`;

    test(`${name}: edits meet a peer's, offline ones too, and a stop says 1001`, async (t) => {
      const { gateway, base, other } = await reach(t, transport);
      const here = await Client.create(t, base);
      here.append("é😀");
      await here.settled();
      const there = await Client.open(t, other, here.room);
      for (let edit = 0; edit < 50; edit++) {
        here.splice(0, 0, "<");
        there.append(">");
      }
      const typed = `${"<".repeat(50)}é😀${">".repeat(50)}`;
      await converged([here, there], typed);

      await here.offline();
      here.splice(0, 0, "offline ");
      there.append(" online");
      await here.online();
      await converged([here, there], `offline ${typed} online`);

      await gateway.stop();
      const closure = await until(() => here.closures[1], "the gateway's close");
      assert.deepEqual(closure, { code: 1001, reason: "the gateway is stopping" });
    });

    test(`${name}: a document of megabytes goes up and comes down`, async (t) => {
      const { base, other } = await reach(t, transport);
      const { get, set } = BLOBS[Client.protocol];
      const large = new TextEncoder().encode(noise(LARGE, 1));
      const writer = await Client.create(t, base);
      const follower = await Client.open(t, other, writer.room);
      set(writer, large);
      await writer.settled();

      for (const peer of [follower, await Client.open(t, base, writer.room)]) {
        const arrived = await until(() => get(peer), "the large value");
        assert(Buffer.from(arrived).equals(large), "it arrived changed");
        assert.deepEqual([...writer.closures, ...peer.closures], []);
      }
    });
  }

  test(`${transport}: / tells Loro from Automerge, and Loro's text ping is answered`, async (t) => {
    const { base, other } = await reach(t, transport);
    const url = `${base}/?client=any`;
    const loro = await LoroPeer.open(t, base, "notes", { url });
    await within(loro.client.ping(), "a pong");

    for (const [Client, peer] of [
      [LoroPeer, loro],
      [AutomergePeer, await AutomergePeer.create(t, base, { url })],
    ]) {
      peer.append(Client.protocol);
      await peer.settled();
      assert.equal((await Client.open(t, other, peer.room)).text(), Client.protocol);
    }
  });

  test(`${transport}: a room in the path is percent-decoded, without the query`, async (t) => {
    const { base, other } = await reach(t, transport);
    const encoded = await YjsPeer.open(t, base, "caf%C3%A9%2Fa", { params: { token: "x/y" } });
    encoded.append("met");
    await converged([encoded, await YjsPeer.open(t, other, "café/a")], "met");
  });

  test(`silt over ${transport}: the example client meets a peer, and leaves`, async (t) => {
    const { base, other } = await reach(t, transport);
    const here = await SiltPeer.open(t, base, "lobby", { id: "here", state: { x: 1 } });
    const there = await SiltPeer.open(t, other, "lobby", { id: "there" });
    const large = noise(512 << 10, 2);
    here.emit(large);
    there.emit("back");
    await until(() => here.events.length > 0 && there.events.length > 0, "both events");
    assert.deepEqual(there.events, [{ from: "here", event: large }]);
    assert.deepEqual(here.events, [{ from: "there", event: "back" }]);
    await until(() => there.peers.get("here")?.x === 1, "the state");

    await here.close();
    const leave = await until(() => there.framesOf("leave")[0], "a leave");
    assert.deepEqual(leave, { t: "leave", id: "here", reason: "left" });
  });
}

for (const transport of QUIC_TRANSPORTS) {
  test(`silt over ${transport}: datagrams meet a peer on WebSocket`, async (t) => {
    const gateway = await startGateway(t);
    const there = await SiltPeer.open(t, gateway.url, "lobby", { id: "there" });
    const here = await QuicSiltPeer.join(t, gateway, transport, "lobby", "here");
    assert.deepEqual(here.snapshot.peers, [{ id: "there", state: null }]);

    here.presence({ x: 1 });
    there.setState({ x: 2 });
    assert.deepEqual(await here.sees("there"), { x: 2 });
    await until(() => there.peers.get("here")?.x === 1, "the state");

    there.emit("wave");
    assert.deepEqual(await here.next(), { t: "event", from: "there", event: "wave" });
    here.bye();
    assert.equal((await until(() => there.framesOf("leave")[0], "a leave")).reason, "left");
    assert.equal((await here.socket.closed()).code, 1000);
  });
}
