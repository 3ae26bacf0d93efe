// Silt in Chromium: real WebTransport with real datagrams, and the way back to WebSocket.

import assert from "node:assert/strict";
import { createSocket } from "node:dgram";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { test } from "node:test";

import { serveExamples, startBrowser } from "./support/browser.js";
import { defer, noise, SiltPeer, startGateway, until } from "./support/index.js";

/** Long enough that a busy machine does not pass for a network without UDP. */
const NO_FALLBACK = { fallbackMs: 40_000 };
const LARGE = noise(100_000, 1);

/** The example client in a page of its own. */
class Tab {
  static async open(t, { browser, site }, base, room, options) {
    const page = await browser.open(t, `${site}silt/client.js`);
    await page.evaluate(
      async ([base, name, options]) => {
        const { Room } = await import("/silt/client.js");
        const room = new Room(base, name, options);
        Object.assign(globalThis, { room, heard: [] });
        room.on("message", ({ lane, message }) => globalThis.heard.push({ lane, ...message }));
      },
      [base, room, { ...NO_FALLBACK, ...options }],
    );
    const tab = Object.assign(new Tab(), { page });
    await tab.until(({ status }) => status === "joined");
    return tab;
  }

  call(method, value) {
    return this.page.evaluate(([method, value]) => globalThis.room[method](value), [method, value]);
  }

  /** Waits until what the client knows meets the condition, and returns all that it knows. */
  async until(condition) {
    let view;
    const read = () => {
      const { room, heard } = globalThis;
      const { status, transport, peers } = room;
      return { status, transport, peers: Object.fromEntries(peers), heard };
    };
    const isMet = async () => condition((view = await this.page.evaluate(read)));
    await until(isMet, String(condition), { state: () => view });
    return view;
  }
}

/** A WebTransport session with no client on top. Returns a function that runs one step on it. */
async function rawTab(t, { browser, site }, gateway, room) {
  const page = await browser.open(t, `${site}silt/client.js`);
  const { sha256 } = await (await fetch(`${gateway.httpUrl}/api/cert`)).json();
  await page.evaluate(
    async ([url, hash]) => {
      const serverCertificateHashes = [{ algorithm: "sha-256", value: new Uint8Array(hash) }];
      const session = new WebTransport(url, { serverCertificateHashes });
      session.closed.catch(() => {});
      await session.ready;
      const stream = (await session.createBidirectionalStream()).writable.getWriter();
      const datagrams = session.datagrams.writable.getWriter();
      const bytes = (text) => new TextEncoder().encode(text);
      globalThis.raw = {
        frame: (json) => stream.write(new Uint8Array([0, 0, 0, json.length, ...bytes(json)])),
        datagram: (text) => datagrams.write(bytes(text)),
        finish: () => stream.close(),
        close: () => session.close(),
        closed: () => session.closed,
      };
    },
    [`https://127.0.0.1:${gateway.port}/silt/${room}`, [...Buffer.from(sha256, "hex")]],
  );
  return (method, value) => page.evaluate(([m, v]) => globalThis.raw[m](v), [method, value]);
}

/** A network that passes TCP to the gateway, and swallows UDP. */
async function withoutUdp(t, gateway) {
  const proxy = createServer((near) => {
    const far = connect(gateway.port, "127.0.0.1");
    const cut = () => [near, far].forEach((socket) => socket.destroy());
    near.on("error", cut).pipe(far.on("error", cut)).pipe(near);
    defer(t, cut);
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  defer(t, () => proxy.close());

  const network = { url: `http://127.0.0.1:${proxy.address().port}`, swallowed: 0 };
  const hole = createSocket("udp4").on("message", () => network.swallowed++);
  await once(hole.bind(proxy.address().port, "127.0.0.1"), "listening");
  defer(t, () => hole.close());
  return network;
}

const ofType = (heard, ...types) => heard.filter(({ t }) => types.includes(t));

test("Silt in Chromium", async (t) => {
  const gateway = await startGateway(t);
  const world = { site: new URL("/", await serveExamples(t, gateway.httpUrl)) };
  world.browser = await startBrowser(t);
  const tab = (t, room, id) => Tab.open(t, world, gateway.httpUrl, room, { id });
  const peer = (t, room, id) => SiltPeer.open(t, gateway.url, room, { id });

  await t.test(
    "states travel as datagrams, events on the stream, and reach WebSocket",
    async (t) => {
      const [a, b] = [await tab(t, "é/lanes", "a"), await tab(t, "é/lanes", "b")];
      const node = await peer(t, "é/lanes", "node");
      await a.call("setPresence", { x: 1 });
      node.setState({ x: 2 });
      for (const event of ["first", LARGE, "last"]) await a.call("send", event);

      const { heard, transport } = await b.until(
        ({ peers, heard }) => peers.a?.x === 1 && peers.node?.x === 2 && ofType(heard, "event")[2],
      );
      assert.equal(transport, "webtransport");
      assert.deepEqual(heard[0], {
        lane: "reliable",
        t: "snapshot",
        self: "b",
        peers: [{ id: "a", state: null }],
      });
      assert.deepEqual(
        new Set(ofType(heard, "presence").map((it) => it.lane)),
        new Set(["datagram"]),
      );
      assert.deepEqual(
        ofType(heard, "event"),
        ["first", LARGE, "last"].map((event) => ({
          lane: "reliable",
          t: "event",
          from: "a",
          event,
        })),
      );
      await until(() => node.peers.get("a")?.x === 1 && node.events.length === 3);
    },
  );

  await t.test("a datagram counts only after hello, and a bad one does no harm", async (t) => {
    const hearer = await peer(t, "raw", "hearer");
    const raw = await rawTab(t, world, gateway, "raw");
    await raw("frame", '{"t":"opens the stream"}');
    await raw("datagram", '\x01{"state":"early"}');
    // Nothing orders a datagram against a frame, but a whole join elsewhere takes far longer.
    await tab(t, "elsewhere", "passer-by");
    await raw("frame", '{"t":"hello","id":"raw"}');
    await until(() => hearer.peers.has("raw"));

    await raw("datagram", "\x01{");
    await raw("datagram", "\x7funknown");
    await until(async () => {
      await raw("datagram", '\x01{"id":"hearer","state":"late"}');
      return hearer.peers.get("raw") === "late";
    });
    assert.deepEqual(hearer.framesOf("presence")[0], { t: "presence", id: "raw", state: "late" });

    await raw("frame", "nonsense");
    const reason = "the message is not a JSON object";
    assert.deepEqual(await raw("closed"), { closeCode: 4400, reason });
  });

  await t.test("an oversized state arrives, and never replaces a later small one", async (t) => {
    const [a, b] = [await tab(t, "large", "a"), await tab(t, "large", "b")];
    // Around what the client, the browser and the gateway each allow in a datagram.
    for (const length of [1000, 1087, 1088, 1150, 1200, 1250, 1450, 5000]) {
      await a.call("setPresence", LARGE.slice(0, length));
      await b.until(({ peers }) => peers.a === LARGE.slice(0, length));
    }

    // This sender does not pause between states, so the small one's datagram can pass the large.
    const hasty = await peer(t, "large", "hasty");
    const large = JSON.stringify({ t: "presence", state: LARGE });
    hasty.socket.send(large);
    await b.until(({ peers }) => peers.hasty === LARGE);
    for (let count = 0; count < 10; count++) {
      hasty.socket.send(large);
      await new Promise(setImmediate);
      hasty.socket.send(JSON.stringify({ t: "presence", state: count }));
      hasty.emit("marker");
      const { peers } = await b.until(({ heard }) => ofType(heard, "event").length > count);
      assert.equal(peers.hasty, count);
    }
    // A client that knows only the specification still gets the small states.
    await b.until(({ heard }) => heard.some((it) => it.id === "hasty" && it.lane === "datagram"));
  });

  await t.test("bye is left; an ended stream or session without it is timeout", async (t) => {
    const hearer = await tab(t, "ends", "hearer");
    await (await tab(t, "ends", "polite")).call("close");
    for (const [id, steps] of [
      ["bye and finish", [["frame", '{"t":"bye"}'], ["finish"]]],
      ["finish", [["finish"]]],
      ["close", [["close"]]],
    ]) {
      const raw = await rawTab(t, world, gateway, "ends");
      await raw("frame", JSON.stringify({ t: "hello", id }));
      await hearer.until(({ peers }) => id in peers);
      // After a bye the gateway may have ended the stream first.
      for (const step of steps) await raw(...step).catch(() => {});
      await hearer.until(({ peers }) => !(id in peers));
    }
    const { heard } = await hearer.until(({ heard }) => ofType(heard, "leave").length === 4);
    assert.deepEqual(Object.fromEntries(ofType(heard, "leave").map((it) => [it.id, it.reason])), {
      polite: "left",
      "bye and finish": "left",
      finish: "timeout",
      close: "timeout",
    });
  });

  await t.test("a second tab with the same id takes over, and the first stays away", async (t) => {
    const hearer = await peer(t, "twins", "hearer");
    const older = await tab(t, "twins", "twin");
    const newer = await tab(t, "twins", "twin");
    await older.until(({ status }) => status === "closed");

    await newer.call("setPresence", "newer");
    await until(() => hearer.peers.get("twin") === "newer");
    assert.deepEqual(ofType(hearer.frames, "join", "leave"), [{ t: "join", id: "twin" }]);
    assert.equal(ofType((await newer.until(() => true)).heard, "snapshot").length, 1);
  });

  await t.test("with UDP blocked, the client falls back to WebSocket", async (t) => {
    const network = await withoutUdp(t, gateway);
    const direct = await tab(t, "blocked", "direct");
    const blocked = await Tab.open(t, world, network.url, "blocked", { id: "b", fallbackMs: 3000 });
    assert(network.swallowed > 0, "WebTransport was not tried");

    await direct.call("setPresence", "by UDP");
    await blocked.call("setPresence", "by TCP");
    await direct.until(({ peers }) => peers.b === "by TCP");
    const { transport } = await blocked.until(({ peers }) => peers.direct === "by UDP");
    assert.equal(transport, "websocket");
  });

  await t.test("the client comes back with its id and state after a restart", async (t) => {
    const a = await tab(t, "restart", "a");
    await a.call("setPresence", "still here");
    await gateway.restart();
    const newcomer = await peer(t, "restart", "newcomer");
    await until(() => newcomer.peers.get("a") === "still here");
  });
});
