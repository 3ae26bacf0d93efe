// The rate of messages, and memory for loaded rooms.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  CLIENTS,
  converged,
  LoroPeer,
  noise,
  QUIC_TRANSPORTS,
  QuicSiltPeer,
  RawSocket,
  startGateway,
  until,
  YjsPeer,
} from "./support/index.js";

const SLOWED = "limits.message_rate";
const SLOW = "[limits]\nmessage_rate = 50\nmessage_burst = 10";
/** Under `SLOW`, this many messages cannot be read in less than a second. */
const MANY = 61;

async function assertSlowed(gateway, work) {
  const start = performance.now();
  await work();
  assert(performance.now() - start >= 1000, "they were read faster than the rate");
  await gateway.logged(SLOWED);
}

test("a burst is read at once, whatever the rate", async (t) => {
  const config = "[limits]\nmessage_rate = 1\nmessage_burst = 200";
  const gateway = await startGateway(t, { config });
  const raw = await RawSocket.open(t, `${gateway.url}/loro`);
  for (let count = 0; count < 199; count++) raw.send("ping");
  await until(() => raw.inbox.length === 199, "the pongs");
  await gateway.stop();
  assert.deepEqual(gateway.logLines(SLOWED), []);
});

for (const Client of [LoroPeer, YjsPeer]) {
  test(`${Client.protocol}: a writer past message_rate is slowed, and loses nothing`, async (t) => {
    const gateway = await startGateway(t, { config: SLOW });
    const writer = await Client.create(t, gateway.url);
    const reader = await Client.open(t, gateway.url, writer.room);
    await assertSlowed(gateway, () => {
      for (let count = 0; count < MANY; count++) writer.append(`${count} `);
      return converged([reader], writer.text());
    });
    assert.deepEqual([...writer.closures, ...reader.closures], []);
  });
}

test("control frames count against message_rate", async (t) => {
  const gateway = await startGateway(t, { config: SLOW });
  const raw = await RawSocket.open(t, `${gateway.url}/loro`);
  await assertSlowed(gateway, () => {
    for (let count = 0; count < MANY; count++) raw.socket[count % 2 ? "ping" : "pong"]();
    raw.send("ping");
    return raw.next();
  });
});

test("fragments count against message_rate", async (t) => {
  const gateway = await startGateway(t, { config: SLOW });
  const raw = await RawSocket.open(t, `${gateway.url}/loro`);
  await assertSlowed(gateway, () => {
    for (let count = 0; count < MANY; count++) raw.socket.send("", { fin: false });
    raw.send("ping");
    raw.send("ping");
    return until(() => raw.inbox.length === 2, "the pongs");
  });
});

for (const transport of QUIC_TRANSPORTS) {
  test(`${transport}: frames and datagrams count against message_rate`, async (t) => {
    const gateway = await startGateway(t, { config: SLOW });
    const join = (id) => QuicSiltPeer.join(t, gateway, transport, "room", id);
    const [sender, hearer] = [await join("sender"), await join("hearer")];
    await assertSlowed(gateway, async () => {
      for (let event = 0; event < MANY; event++) sender.send({ t: "event", event });
      for (let event = 0; event < MANY; event++) assert.equal((await hearer.next()).event, event);
    });
    await assertSlowed(gateway, () => {
      for (let state = 1; state <= 2 * MANY; state++) sender.presence(state);
      return hearer.sees("sender", (state) => state >= MANY);
    });
  });
}

/** Space for two rooms of a few words, and not for three. */
const TWO_ROOMS = '[limits]\nroom_memory = "48KiB"\n[store]\nidle_time = "1h"';

async function written(t, gateway, Client, text) {
  const peer = await Client.create(t, gateway.url);
  peer.append(text);
  await peer.settled();
  return peer;
}

test("idle rooms make way for a new one, the longest idle first, and lose nothing", async (t) => {
  const gateway = await startGateway(t, { config: TWO_ROOMS });
  const rooms = [];
  for (const text of ["first", "second", "third"]) {
    const peer = await written(t, gateway, LoroPeer, text);
    await peer.close();
    rooms.push(peer.room);
  }
  assert((await gateway.logged("room unloaded")).includes(rooms[0]));
  assert.equal(gateway.logLines("room unloaded").length, 1);
  assert.equal((await LoroPeer.open(t, gateway.url, rooms[0])).text(), "first");
  assert.deepEqual(gateway.logLines("limits.room_memory"), []);
});

for (const Client of CLIENTS) {
  test(`${Client.protocol}: past room_memory a load is refused until there is space`, async (t) => {
    const gateway = await startGateway(t, { config: TWO_ROOMS });
    const busy = [await written(t, gateway, Client, "a"), await written(t, gateway, Client, "b")];
    const opening = Client.create(t, gateway.url);
    if (Client === LoroPeer) await assert.rejects(opening, /limits\.room_memory/);
    await gateway.logged("limits.room_memory");

    const guest = await Client.open(t, gateway.url, busy[1].room);
    busy[1].append(" goes on");
    await converged([guest], "b goes on");

    await busy[0].close();
    if (Client === LoroPeer) {
      await Client.open(t, gateway.url, busy[1].room);
      return void (await written(t, gateway, Client, "c"));
    }
    const [{ code, reason }] = (await opening).closures;
    assert.equal(code, 1013);
    assert.match(reason, /limits\.room_memory/);
  });
}

test("rooms in use stop growing at twice room_memory, and go on when there is space", async (t) => {
  const gateway = await startGateway(t, { config: TWO_ROOMS });
  const other = await written(t, gateway, YjsPeer, "a");
  const writer = await written(t, gateway, YjsPeer, noise(100_000));
  const reader = await YjsPeer.open(t, gateway.url, writer.room);
  writer.append("more");
  assert.match((await until(() => writer.closures[0], "a close")).reason, /limits\.room_memory/);
  await other.close();
  await converged([reader], writer.text());
});
