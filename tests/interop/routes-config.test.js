// Routes that `syncmux check` refuses, and routes that change on SIGHUP.

import assert from "node:assert/strict";
import { test } from "node:test";

import { RoomApi } from "./support/api.js";
import { directoryOf, fails, succeeds } from "./support/cli.js";
import { converged, SiltPeer, startGateway, YjsPeer } from "./support/index.js";
import { TcpProxy } from "./support/proxy.js";
import {
  becomes,
  fallsSilent,
  heardUntil,
  linkIs,
  linksOf,
  route,
  sees,
  stored,
  uplink,
} from "./support/routes.js";

const CHECK = ["check", "--config", "syncmux.toml"];
const FAR = "ws://127.0.0.1:1/yjs";
const TLS = { from: "*", to: "wss://127.0.0.1:1/yjs", protocol: "yjs" };

const withConfig = (t, text) => ({ cwd: directoryOf(t, { "syncmux.toml": text }) });

const REFUSED = {
  "a room to itself": [{ from: "a", to: "a" }, /itself|same/],
  "names that grow for ever": [{ from: "*", to: "archive/*" }, /for ?ever|without end|endless/],
  "more stars in `to` than in `from`": [{ from: "a/*", to: "b/*/*" }, /more `\*`/],
  "a URL without a protocol": [{ from: "*", to: FAR }, /protocol/],
  "a protocol without a URL": [{ from: "a", to: "b", protocol: "yjs" }, /protocol.*URL/],
  "an unknown protocol": [{ from: "*", to: FAR, protocol: "yjz" }, /`route\.protocol`.*yjs/],
  "a protocol that carries none of the lanes": [
    { from: "*", to: FAR, protocol: "silt", lanes: ["document"] },
    /silt.*carr|carr.*silt/i,
  ],
  "no lanes": [{ from: "a", to: "b", lanes: [] }, /lanes`/],
  "a missing CA file": [{ ...TLS, ca_file: "none.pem" }, /ca_file`.*none\.pem/],
  "a pin that is no hash": [{ ...TLS, cert_sha256: "abc" }, /cert_sha256`/],
  "a missing token file": [{ ...TLS, token_file: "none" }, /token_file`.*none/],
  "a list without a CRDT": [{ from: "a", to: "a", convert: "events-to-list" }, /crdt/],
};

for (const [what, [keys, reason]] of Object.entries(REFUSED)) {
  test(`check and serve refuse ${what}`, async (t) => {
    const options = withConfig(t, `listen = "127.0.0.1:0"\n${route(keys)}`);
    const checked = await fails(t, CHECK, reason, options);
    assert.match(checked.stderr, /"syncmux.toml".*line \d/);
    assert.doesNotMatch(checked.stderr, /unknown key/);
    assert.deepEqual(await fails(t, ["serve", ...CHECK.slice(1)], reason, options), checked);
  });
}

test("check refuses names that grow through two routes", async (t) => {
  const config = route({ from: "a/*", to: "b/*" }) + route({ from: "b/*", to: "a/old/*" });
  await fails(t, CHECK, REFUSED["names that grow for ever"][1], withConfig(t, config));
});

test("check takes rings, many into one and conversions, and calls no upstream", async (t) => {
  const proxy = await TcpProxy.start(t, await startGateway(t));
  const config = [
    route({ from: "a/*", to: "b/*" }),
    route({ from: "b/*", to: "a/*" }),
    route({ from: "match/*", to: "lobby", lanes: ["presence", "event"] }),
    route({ from: "game", to: "game", convert: "events-to-list", crdt: "loro" }),
    uplink(proxy.url, "yjs", { from: "far/*", token: "a token" }),
  ];
  await succeeds(t, CHECK, withConfig(t, config.join("")));
  assert.equal(proxy.accepted, 0);
});

/** A Yjs client and a Silt member in each of the rooms `a` and `b`. */
async function occupied(t, config) {
  const gateway = await startGateway(t, { config });
  const { url } = gateway;
  const silt = (room, id) => SiltPeer.open(t, url, room, { id, state: { name: id } });
  const [writer, reader] = [await YjsPeer.open(t, url, "a"), await YjsPeer.open(t, url, "b")];
  return { gateway, writer, reader, ann: await silt("a", "ann"), bob: await silt("b", "bob") };
}

function assertNeverClosed(...peers) {
  for (const peer of peers) assert.deepEqual(peer.closures, []);
}

test("SIGHUP adds a route between rooms that are in use", async (t) => {
  const { gateway, writer, reader, ann, bob } = await occupied(t, "");
  writer.append("before");
  await stored(gateway, "a", "before");

  await gateway.reload(route({ from: "a", to: "b", direction: "both" }));
  await converged([reader], "before");
  await sees(bob, ["ann"]);
  await sees(ann, ["bob"]);
  reader.append(" after");
  ann.emit("hello");
  await converged([writer], "before after");
  assert.deepEqual(await heardUntil(bob, "hello"), ["hello"]);
  assertNeverClosed(writer, reader, ann, bob);
});

test("SIGHUP removes a route, and the mirror is an ordinary room again", async (t) => {
  const { gateway, writer, reader, ann, bob } = await occupied(t, route({ from: "a", to: "b" }));
  writer.append("shared");
  await converged([reader], "shared");
  await sees(bob, ["ann"]);

  await gateway.reload("");
  await sees(bob, []);
  await becomes(() => linksOf(gateway), []);
  assert.equal((await new RoomApi(gateway, "b").status()).mirror, false);
  writer.append(" by a");
  ann.emit("unheard");
  await stored(gateway, "a", "shared by a");
  (await YjsPeer.open(t, gateway.url, "b")).append(" by b");
  await converged([reader], "shared by b");
  await fallsSilent(gateway);
  assert.deepEqual([reader.text(), bob.events], ["shared by b", []]);
  assertNeverClosed(writer, reader, ann, bob);
});

test("SIGHUP with a bad file keeps the old routes", async (t) => {
  const { gateway, writer, reader, ann, bob } = await occupied(t, route({ from: "a", to: "b" }));
  await sees(bob, ["ann"]);
  for (const bad of ["[[route", route({ from: "a", to: "a" })]) {
    assert.match(await gateway.reload(bad, "cannot reload the routes"), /line \d/);
    writer.append("x");
    await converged([writer, reader]);
  }
  assert.deepEqual([reader.text(), bob.framesOf("leave")], ["xx", []]);
  assertNeverClosed(writer, reader, ann, bob);
});

test("SIGHUP leaves the link of an unchanged route open, and closes a removed one's", async (t) => {
  const origin = await startGateway(t);
  const proxy = await TcpProxy.start(t, origin);
  const kept = uplink(proxy.url, "yjs", { from: "notes" });
  const edge = await startGateway(t, { config: kept });
  const writer = await YjsPeer.open(t, edge.url, "notes");
  const { accepted } = proxy;

  await edge.reload(route({ from: "a", to: "b" }) + kept);
  writer.append("hello");
  await stored(origin, "notes", "hello");
  assert.equal(proxy.accepted, accepted);

  await edge.reload("");
  await becomes(() => proxy.open, 0);
  assertNeverClosed(writer);
});

test("SIGHUP that links a room leaves its members in the rooms that it is routed to", async (t) => {
  const origin = await startGateway(t);
  const kept = route({ from: "a", to: "b" });
  const { gateway, ann, bob } = await occupied(t, kept);
  await sees(bob, ["ann"]);

  await gateway.reload(kept + uplink(origin.url, "yjs", { from: "a" }));
  await linkIs(gateway, "a", "linked");
  ann.emit("marker");
  await heardUntil(bob, "marker");
  assert.deepEqual(bob.framesOf("leave"), []);
});
