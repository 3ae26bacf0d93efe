// What raw QUIC and WebTransport do by themselves: handshakes, framing, datagrams and closing.

import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { test } from "node:test";

import {
  BINARY,
  Child,
  defer,
  noise,
  QUIC_TRANSPORTS,
  QuicSiltPeer,
  QuicSocket,
  SiltPeer,
  startGateway,
  tempDir,
  until,
} from "./support/index.js";

/** The gateway's close. On WebTransport the session must have been told the same. */
async function closeOf(socket, transport) {
  const closure = await socket.closed();
  if (transport === "webtransport") assert.deepEqual(socket.sessionClosure, closure);
  return closure;
}

async function assertAnswersPing(socket) {
  socket.send("ping");
  assert.equal(String(await socket.next()), "pong");
}

async function udpSocket(t) {
  const socket = createSocket("udp4").bind(0, "127.0.0.1");
  defer(t, () => socket.close());
  await once(socket, "listening");
  return socket;
}

const isLeave = ({ t }) => t === "leave";

for (const transport of QUIC_TRANSPORTS) {
  const join = (t, gateway, id, options) =>
    QuicSiltPeer.join(t, gateway, transport, "lobby", id, options);

  test(`${transport}: frames may be cut anywhere, or come many at once`, async (t) => {
    const socket = await QuicSocket.open(t, await startGateway(t), transport, "/loro");
    const ping = Buffer.from("\0\0\0\x04ping");
    for (let cut = 1; cut < ping.length; cut++) {
      // The pong shows that the gateway has read as far as the cut.
      socket.write(Buffer.concat([ping, ping.subarray(0, cut)]));
      await socket.next();
      socket.write(ping.subarray(cut));
      await socket.next();
    }
    socket.finish(...Array(5000).fill("ping"));
    assert.deepEqual(await closeOf(socket, transport), { code: 1000, reason: "" });
    assert.deepEqual(socket.inbox.map(String), Array(5000).fill("pong"));
  });

  test(`${transport}: a frame that is too large or cut short closes with the cause`, async (t) => {
    const gateway = await startGateway(t, { config: '[limits]\nupdate_size = "64KiB"' });
    const bystander = await QuicSocket.open(t, gateway, transport, "/loro");
    for (const [hex, code, reason] of [
      ["ffffffff", 1009, "a frame of 4294967295 bytes passes limits.update_size"],
      ["00020001", 1009, "a frame of 131073 bytes passes limits.update_size"],
      ["00020000ff", 1002, "the stream ended inside a frame"],
      ["0000", 1002, "the stream ended inside a frame"],
    ]) {
      const socket = await QuicSocket.open(t, gateway, transport, "/loro");
      socket.send("ping");
      socket.write(Buffer.from(hex, "hex"));
      if (code === 1002) socket.finish();
      assert.deepEqual(await closeOf(socket, transport), { code, reason });
      assert.deepEqual(socket.inbox.map(String), ["pong"], "the last frame was lost");
    }
    await assertAnswersPing(bystander);
  });

  test(`${transport}: an unknown path is refused with the ones that are served`, async (t) => {
    const gateway = await startGateway(t);
    for (const path of ["/lorox", "loro", "/api/cert"]) {
      const socket = await QuicSocket.open(t, gateway, transport, path);
      const { code, reason } = await socket.closed();
      assert.equal(code, 4404);
      assert.match(reason, /^unknown path.* \/loro, .*\/yjs\/<room>/);
      if (transport === "webtransport") {
        assert.deepEqual(socket.refusal, { status: 404, body: reason });
      }
    }
  });

  test(`${transport}: a second stream is reset, and the first goes on`, async (t) => {
    const socket = await QuicSocket.open(t, await startGateway(t), transport, "/loro");
    await assertAnswersPing(socket);
    socket.sendOnExtraStream("ping");
    await until(() => socket.resets.length > 0, "the reset");
    assert.deepEqual(socket.resets, [0x10b]);
    await assertAnswersPing(socket);
  });

  test(`${transport}: a peer that opens no stream is closed after handshake_time`, async (t) => {
    const gateway = await startGateway(t, { config: '[limits]\nhandshake_time = "3s"' });
    const path = transport === "quic" ? null : "/loro";
    const mute = await QuicSocket.open(t, gateway, transport, path);
    await assertAnswersPing(await QuicSocket.open(t, gateway, transport, "/loro"));
    const reason = "no stream within limits.handshake_time";
    assert.deepEqual(await closeOf(mute, transport), { code: 1001, reason });
  });

  for (const [limit, other] of [
    ["silence_time", "quic_silence_time"],
    ["quic_silence_time", "silence_time"],
  ]) {
    test(`${transport}: a vanished peer is lost after ${limit}; an idle one stays`, async (t) => {
      const config = `[limits]\n${limit} = "3s"\n${other} = "1h"`;
      const gateway = await startGateway(t, { config });
      const idle = await join(t, gateway, "idle");
      const watcher = await SiltPeer.open(t, gateway.url, "lobby");
      // It falls silent last, so the idle peer has been quiet for longer when it is gone.
      (await join(t, gateway, "gone")).socket.vanish();
      assert.deepEqual(await idle.next(isLeave), { t: "leave", id: "gone", reason: "timeout" });

      idle.send({ t: "event", event: "still here" });
      await until(() => watcher.events.length > 0, "the idle peer's event");
      assert.equal(watcher.framesOf("leave").length, 1);
    });
  }

  test(`${transport}: what came before a FIN or a close is delivered`, async (t) => {
    const gateway = await startGateway(t);
    const watcher = await SiltPeer.open(t, gateway.url, "lobby");
    // More frames than are read in one turn, in few enough packets to leave unconfirmed.
    const events = Array.from({ length: 300 }, (_, event) => JSON.stringify({ t: "event", event }));
    for (const end of ["finish", "close"]) {
      for (const [last, reason] of [
        [['{"t":"bye"}'], "left"],
        [[], "timeout"],
      ]) {
        const id = `${end} ${reason}`;
        const { socket } = await join(t, gateway, id);
        // The gateway wakes to the frames and their end at once, and to something to send back.
        process.kill(gateway.process.pid, "SIGSTOP");
        watcher.emit("for the one that is leaving");
        socket.send(...events, ...last);
        await socket.flush();
        socket[end]();
        await socket.flush();
        process.kill(gateway.process.pid, "SIGCONT");

        const leave = await until(() => watcher.framesOf("leave").find((left) => left.id === id));
        assert.equal(leave.reason, reason);
        assert.equal(watcher.events.filter(({ from }) => from === id).length, events.length);
        await socket.closed();
      }
    }
  });

  test(`${transport}: a stop closes every peer with 1001, whatever it is doing`, async (t) => {
    const gateway = await startGateway(t);
    const [member, stalled] = [await join(t, gateway, "member"), await join(t, gateway, "stalled")];
    const path = transport === "quic" ? null : "/loro";
    const unopened = await QuicSocket.open(t, gateway, transport, path);
    stalled.socket.pause();
    await gateway.stop();
    stalled.socket.resume();

    const stopping = { code: 1001, reason: "the gateway is stopping" };
    assert.deepEqual(await closeOf(member.socket, transport), stopping);
    assert.deepEqual(await stalled.socket.closed(), stopping);
    assert.deepEqual(await unopened.closed(), stopping);
  });

  test(`${transport}: a datagram that comes before the stream is dropped`, async (t) => {
    const gateway = await startGateway(t);
    const path = transport === "quic" ? null : "/silt/lobby";
    const early = new QuicSiltPeer(await QuicSocket.open(t, gateway, transport, path));
    early.presence("early");
    // A whole handshake passes, through the same two processes.
    const watcher = await join(t, gateway, "watcher");
    if (transport === "quic") early.socket.send("/silt/lobby", '{"t":"hello","id":"early"}');
    else early.send({ t: "hello", id: "early" });
    await early.next();

    early.presence("in time");
    await watcher.sees("early", (state) => state === "in time");
    assert.equal(watcher.socket.datagrams.length, 1);
  });

  test(`${transport}: no state vanishes for its size, whatever the peer takes`, async (t) => {
    const gateway = await startGateway(t);
    const sender = await join(t, gateway, "s");
    // Besides its state a datagram holds a tag and {"id":"s","state":""}.
    const stateFor = (datagramBytes) => "x".repeat(datagramBytes - 22);
    for (const [maxDatagram, bytes, lane] of [
      [65535, 1100, "datagram"],
      [65535, 1101, "stream"],
      [300, 250, "datagram"],
      [300, 301, "stream"],
      [null, 30, "stream"],
    ]) {
      // HTTP/3 on aioquic always offers datagrams.
      if (maxDatagram === null && transport === "webtransport") continue;
      const receiver = await join(t, gateway, `${bytes}`, { maxDatagram });
      sender.send({ t: "presence", state: stateFor(bytes) });
      if (lane === "datagram") {
        await receiver.sees("s", (state) => state === stateFor(bytes));
        assert.equal(receiver.socket.datagrams.at(-1).length, bytes);
      } else {
        await receiver.next(({ t, state }) => t === "presence" && state === stateFor(bytes));
      }
    }
    assert.deepEqual(gateway.logLines("dropped a datagram"), []);
  });

  test(`${transport}: a congested receiver gets the latest state, not a backlog`, async (t) => {
    const gateway = await startGateway(t);
    const [slow, fast] = [await join(t, gateway, "slow"), await join(t, gateway, "fast")];
    const mover = await join(t, gateway, "mover");
    const [moves, padding] = [300, noise(1000, 1)];
    slow.socket.pause();
    for (let step = 1; step <= moves; step++) {
      mover.presence({ step, padding });
      await fast.sees("mover", (state) => state.step === step);
    }
    slow.socket.resume();
    await slow.sees("mover", ({ step }) => step === moves);
    assert.equal(fast.socket.datagrams.length, moves);
    assert(slow.socket.datagrams.length < moves / 4, `${slow.socket.datagrams.length} arrived`);
  });

  test(`${transport}: a reader that falls behind is closed after an unbroken prefix`, async (t) => {
    const gateway = await startGateway(t, { config: '[limits]\nbacklog_size = "256KiB"' });
    const slow = await join(t, gateway, "slow");
    const sender = await SiltPeer.open(t, gateway.url, "lobby");
    const witness = await SiltPeer.open(t, gateway.url, "lobby");
    const padding = noise(100_000, 1);
    slow.socket.pause();
    for (let number = 0; gateway.logLines("fell behind").length === 0; number++) {
      assert(number < 100, "the gateway is buffering without a limit");
      sender.emit({ number, padding });
      await until(() => witness.events.length > number, "the event");
    }
    slow.socket.resume();

    const { code, reason } = await closeOf(slow.socket, transport);
    assert.equal(code, 1013);
    assert.match(reason, /limits\.backlog_size/);
    const numbers = slow.socket.inbox.flatMap((frame) => JSON.parse(frame).event?.number ?? []);
    assert(numbers.length > 0);
    assert.deepEqual(numbers, [...numbers.keys()]);
  });
}

test("webtransport: a page may connect only from a loopback or listed origin", async (t) => {
  const gateway = await startGateway(t, { config: 'origins = ["https://app.example"]' });
  const open = (origin) =>
    QuicSocket.open(t, gateway, "webtransport", "/loro", { headers: { origin } });
  for (const origin of ["http://localhost:5173", "https://app.example"]) {
    await assertAnswersPing(await open(origin));
  }
  for (const origin of ["https://other.example", "http://localhost.other.example", "null"]) {
    const { refusal } = await open(origin);
    assert.deepEqual(refusal, { status: 403, body: "this origin is not listed in `origins`" });
  }
});

test("webtransport: other HTTP/3 requests, and huge ones, are refused", async (t) => {
  const gateway = await startGateway(t);
  const open = (headers) => QuicSocket.open(t, gateway, "webtransport", "/loro", { headers });
  const { refusal } = await open({ ":method": "GET", ":protocol": undefined });
  assert.equal(refusal.status, 400);
  assert.match(refusal.body, /only WebTransport/);

  const huge = await open({ a: noise(3000, 1), b: noise(3000, 2) });
  assert.deepEqual(huge.closure, { code: 1009, reason: "an HTTP/3 frame passes 4 KiB" });
});

test("quic: a first frame that is no path is refused", async (t) => {
  const gateway = await startGateway(t);
  for (const [frame, code] of [
    ["", 4404],
    [Buffer.from("/yjs/\xff", "latin1"), 4404],
    [`/loro?${"x".repeat(16 << 10)}`, 1009],
  ]) {
    const socket = await QuicSocket.open(t, gateway, "quic", null);
    socket.send(frame);
    assert.equal((await socket.closed()).code, code);
  }
});

test("an unknown ALPN fails the handshake, and noise on the port does no harm", async (t) => {
  const gateway = await startGateway(t);
  const stranger = await QuicSocket.open(t, gateway, "quic", "/loro", { alpn: "syncmux/2" });
  // A TLS alert is 0x100 plus its number, and no_application_protocol is 120.
  assert.equal(stranger.closure.code, 0x100 + 120);

  const socket = await udpSocket(t);
  for (const size of [0, 1, 1200, 9000]) socket.send(noise(size, 1), gateway.port, "127.0.0.1");
  await assertAnswersPing(await QuicSocket.open(t, gateway, "quic", "/loro"));
});

test("a QUIC handshake that stalls is given up after handshake_time", async (t) => {
  const config = '[limits]\nhandshake_time = "3s"\nsilence_time = "1h"\nquic_silence_time = "1h"';
  const gateway = await startGateway(t, { config });
  // Passes on the client's packets, and none of the answers.
  const relay = await udpSocket(t);
  relay.on("message", (packet, { port }) => {
    if (port !== gateway.port) relay.send(packet, gateway.port, "127.0.0.1");
  });
  await QuicSocket.connect(t, relay.address(), "quic", "/loro");
  await once(relay, "message");

  await assertAnswersPing(await QuicSocket.open(t, gateway, "quic", "/loro"));
  await gateway.logged(/QUIC handshake failed.*TimedOut/);
});

test("a port that is taken on UDP alone is named in the error", async (t) => {
  // A port that was free on TCP a moment ago.
  const earlier = await startGateway(t);
  await earlier.stop();
  const socket = createSocket("udp4").bind(earlier.port, "127.0.0.1");
  defer(t, () => socket.close());
  await once(socket, "listening");

  const address = `127.0.0.1:${earlier.port}`;
  const child = new Child(t, BINARY, ["serve", "--listen", address], { cwd: tempDir(t) });
  assert.equal((await child.exited()).code, 1);
  assert.match(child.stderr.join("\n"), new RegExp(`cannot listen on ${address}: UDP`));
});
