// The example client's answers to races that loopback seldom produces, and the Node example.

import assert from "node:assert/strict";
import { join } from "node:path";
import { test } from "node:test";

import { frameSplitter } from "../../examples/silt/links.js";
import { PresenceSender } from "../../examples/silt/presence-sender.js";
import { Roster } from "../../examples/silt/roster.js";
import { Child, startGateway } from "./support/index.js";

test("a datagram that overtakes a join counts, and one that trails a leave does not", (t) => {
  t.mock.timers.enable({ apis: ["Date"] });
  const roster = new Roster();
  assert.equal(roster.update("a", "newer", "datagram"), false);
  assert.equal(roster.peers.size, 0);
  roster.add("a", "older");
  assert.equal(roster.peers.get("a"), "newer");

  roster.remove("a");
  roster.update("a", "trailing", "datagram");
  assert.equal(roster.peers.size, 0);
  t.mock.timers.tick(2000);
  roster.add("a", null);
  assert.equal(roster.peers.get("a"), null);
});

test("a peer's datagrams are ignored from its first reliable state until it leaves", () => {
  const roster = new Roster();
  roster.add("a", null);
  roster.update("a", "large", "reliable");
  roster.update("a", "older and small", "datagram");
  assert.equal(roster.peers.get("a"), "large");

  roster.remove("a");
  roster.add("a", null);
  roster.update("a", "small", "datagram");
  assert.equal(roster.peers.get("a"), "small");
});

/** A sender on virtual time, whose datagrams hold states of one digit. */
function fakeSender(t) {
  t.mock.timers.enable({ apis: ["setTimeout"] });
  const sent = [];
  const link = {
    busy: false,
    isBusy: () => link.busy,
    sendFrame: (json) => sent.push(`frame ${JSON.parse(json).state}`),
    sendDatagram(bytes) {
      const { state } = JSON.parse(Buffer.from(bytes.subarray(1)));
      return state < 10 && sent.push(`datagram ${state}`) > 0;
    },
  };
  const sentWithin = (ms) => {
    for (let passed = 0; passed < ms; passed++) t.mock.timers.tick(1);
    return sent.splice(0);
  };
  return { link, sender: new PresenceSender(link), sentWithin };
}

test("a burst of states is coalesced, and the last is repeated reliably once", (t) => {
  const { sender, sentWithin } = fakeSender(t);
  ["1", "2", "3"].forEach((state) => sender.set(state));
  assert.deepEqual(sentWithin(5000), ["datagram 1", "datagram 3", "frame 3"]);
});

test("whichever lane is faster, the stream ends with the last state", (t) => {
  const { sender, sentWithin } = fakeSender(t);
  sender.set("100");
  assert.deepEqual(sentWithin(5000), ["frame 100"]);
  ["200", "1"].forEach((state) => sender.set(state));
  assert.deepEqual(sentWithin(5000), ["frame 200", "datagram 1", "frame 1"]);
  ["2", "300"].forEach((state) => sender.set(state));
  assert.deepEqual(sentWithin(5000), ["datagram 2", "frame 300", "frame 300"]);
});

test("states do not queue behind a busy stream", (t) => {
  const { link, sender, sentWithin } = fakeSender(t);
  link.busy = true;
  for (const state of ["100", "200", "300"]) {
    sender.set(state);
    assert.deepEqual(sentWithin(1000), []);
  }
  link.busy = false;
  assert.deepEqual(sentWithin(5000), ["frame 300"]);
});

test("frames come out whole, however the stream is cut", () => {
  const stream = Buffer.from("\0\0\0\x04😀\0\0\0\0\0\0\0\x02{}");
  for (let size = 1; size <= stream.length; size++) {
    const frames = [];
    const feed = frameSplitter((json) => frames.push(json));
    for (let at = 0; at < stream.length; at += size) feed(stream.subarray(at, at + size));
    assert.deepEqual(frames, ["😀", "", "{}"]);
  }
});

test("examples/silt.js waits for the gateway, greets, and says bye on Ctrl-C", async (t) => {
  const gateway = await startGateway(t);
  const script = join(import.meta.dirname, "../../examples/silt.js");
  await gateway.stop();
  const first = new Child(t, process.execPath, [script, gateway.url]);
  await first.printed(/^Connecting to /);
  await gateway.start();
  await first.printed(/^--- guestbook$/);

  const second = new Child(t, process.execPath, [script, gateway.url]);
  await first.printed(new RegExp(`says "Hello from Silt, process ${second.pid}"$`));
  await second.printed(new RegExp(`"name":"Process ${first.pid}"`));
  assert.deepEqual(await second.signal("SIGINT"), { code: 0, signal: null });
  await first.printed(new RegExp(`^"node-${second.pid}" is gone: left$`));
  assert.deepEqual([...first.stderr, ...second.stderr], []);
});
