// Rooms that come and go, and connections that fall silent.

import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:net";
import { test } from "node:test";

import {
  CLIENTS,
  converged,
  defer,
  RawSocket,
  startGateway,
  until,
  within,
  YjsPeer,
} from "./support/index.js";

const about = (event, room) => new RegExp(`${event}.*room="${room}"`);

for (const Client of CLIENTS) {
  test(`${Client.protocol}: an empty room is unloaded, and comes back whole`, async (t) => {
    const gateway = await startGateway(t, { config: '[store]\nidle_time = "100ms"' });
    const resident = await Client.create(t, gateway.url);
    let visitor = await Client.create(t, gateway.url);
    const { room } = visitor;

    let expected = "";
    for (const visit of [1, 2, 3]) {
      visitor.append(`Visit ${visit} 😀. `);
      expected += `Visit ${visit} 😀. `;
      await visitor.settled();
      await visitor.close();
      await gateway.logged(about("room unloaded", room), visit);

      visitor = await Client.open(t, gateway.url, room);
      assert.equal(visitor.text(), expected);
      await gateway.logged(about("room loaded", room), visit + 1);
    }
    assert.deepEqual(gateway.logLines(about("room unloaded", resident.room)), []);
  });

  test(`${Client.protocol}: a join that races an unload loses nothing`, async (t) => {
    const gateway = await startGateway(t, { config: '[store]\nidle_time = "1ms"' });
    let visitor = await Client.create(t, gateway.url);
    for (let visit = 1; visit <= 20; visit++) {
      visitor.append("x");
      await visitor.settled();
      await visitor.close();
      visitor = await Client.open(t, gateway.url, visitor.room);
      assert.equal(visitor.text(), "x".repeat(visit));
    }
  });

  test(`${Client.protocol}: a compacted room restarts, and merges older edits`, async (t) => {
    const gateway = await startGateway(t, { config: "[store]\ncompact_after = 5" });
    const writer = await Client.create(t, gateway.url);
    writer.append("[]");
    await writer.settled();
    const absentee = await Client.open(t, gateway.url, writer.room);
    await absentee.offline();
    absentee.splice(1, 0, "from before the snapshots");

    const compactions = () => gateway.logLines(about("room compacted", writer.room)).length;
    for (let edit = 0; compactions() < 2; edit++) {
      assert(edit < 500, "the room is not being compacted");
      writer.append(` ${edit}😀!`);
      writer.splice(writer.text().length - 1, 1);
      await writer.settled();
    }
    writer.append(" After the snapshots.");
    await writer.settled();
    await writer.close();

    await gateway.restart();
    const reader = await Client.open(t, gateway.url, writer.room);
    assert.equal(reader.text(), writer.text());
    await absentee.online();
    await converged([reader, absentee], writer.text().replace("[", "[from before the snapshots"));
  });

  test(`${Client.protocol}: clients ride out a restart, and edit meanwhile`, async (t) => {
    const gateway = await startGateway(t);
    const first = await Client.create(t, gateway.url);
    first.append("middle");
    const second = await Client.open(t, gateway.url, first.room);
    await converged([first, second], "middle");

    await gateway.stop();
    first.splice(0, 0, "start ");
    second.append(" end");
    await gateway.start();
    await converged([first, second], "start middle end");
  });
}

test("a peer that answers no ping is closed, and idle peers that answer stay", async (t) => {
  const config = '[limits]\nsilence_time = "3s"\n[store]\nidle_time = "1ms"';
  const gateway = await startGateway(t, { config });
  const idle = await Promise.all(CLIENTS.map((Client) => Client.create(t, gateway.url)));

  // These fall silent last, so the idle peers have been quiet for longer when they are gone.
  const silent = await Promise.all(CLIENTS.map((Client) => Client.create(t, gateway.url)));
  for (const peer of silent) peer.socket.pause();
  const mute = await RawSocket.open(t, `${gateway.url}/yjs/mute`, { autoPong: false });
  let pings = 0;
  mute.socket.on("ping", () => pings++);

  await mute.closed();
  assert(pings > 0, "it was closed without being asked");
  for (const peer of silent) await gateway.logged(about("room unloaded", peer.room));
  for (const peer of idle) {
    peer.append("Still here.");
    await peer.settled();
    assert.deepEqual(peer.closures, []);
  }
});

test("a silent peer's awareness is cleared when it is closed", async (t) => {
  const gateway = await startGateway(t, { config: '[limits]\nsilence_time = "3s"' });
  const watcher = await YjsPeer.create(t, gateway.url);
  const silent = await YjsPeer.open(t, gateway.url, watcher.room);
  silent.awareness.setLocalState({ name: "silent" });
  await until(() => watcher.awareness.getStates().has(silent.doc.clientID));

  const origins = [];
  watcher.awareness.on("change", ({ removed }, origin) => {
    if (removed.includes(silent.doc.clientID)) origins.push(origin);
  });
  silent.socket.pause();
  await until(() => origins.length > 0, "the state to be removed");
  assert(origins[0] === watcher.provider, "the client's own timeout removed it, not the gateway");
});

for (const [name, bytes] of [
  ["sends nothing", ""],
  ["never finishes its request", "GET /loro HTTP/1.1\r\nHost: 127.0.0.1\r\n"],
]) {
  test(`a connection that ${name} is closed after handshake_time`, async (t) => {
    const gateway = await startGateway(t, { config: '[limits]\nhandshake_time = "200ms"' });
    const socket = connect(gateway.port, "127.0.0.1").resume();
    defer(t, () => socket.destroy());
    await once(socket, "connect");
    socket.write(bytes);
    await within(once(socket, "close"), "the gateway to hang up");
  });
}
