// What crossing nodes and failing over cost, with three gateways on three NATS servers.
//
//     SYNCMUX_BIN=target/release/syncmux node benches/cluster.js

import { randomUUID } from "node:crypto";
import { setTimeout as pause } from "node:timers/promises";

import { acquainted, clusterOn, startNats, startNodes } from "../tests/interop/support/cluster.js";
import {
  BINARY,
  LoroPeer,
  SiltPeer,
  startGateway,
  within,
  YjsPeer,
} from "../tests/interop/support/index.js";

/** @import { Gateway } from "../tests/interop/support/gateway.js" */
/** @import { Scope } from "../tests/interop/support/scope.js" */

/**
 * @typedef {object} Probe
 * @property {LoroPeer | YjsPeer} writer
 * @property {(done: () => void) => unknown} watch Calls back at the effect of the next edit.
 * @property {Array<{ close(): Promise<unknown> }>} clients
 */

const WARM_UP_EDITS = 100;
const TIMED_EDITS = 500;
/** Lets the last edit's append finish, so that it does not compete with the next. */
const PAUSE_MS = 5;
const FAILOVERS = 3;
/** Enough to tell the log's stream from the others, and to see a fault out. */
const STEADY_EDITS = 20;
const QUIET = { env: { SYNCMUX_LOG: "warn" } };

/** @type {Array<() => Promise<void>>} */
const cleanUps = [];
try {
  await measureAll({ after: (hook) => void cleanUps.push(hook) });
} finally {
  for (const cleanUp of cleanUps) await cleanUp();
}

/** @param {Scope} scope */
async function measureAll(scope) {
  console.error(`measuring ${BINARY}`);
  const single = await startGateway(scope, QUIET);
  const nats = await startNats(scope, 3);
  const nodes = await startNodes(scope, clusterOn(nats, { failsOver: true }), 3, QUIET);
  const [host, second, third] = nodes;

  const [relay, ack] = ["A Yjs edit's relay", "A Loro Ack"];
  /** @type {Array<[string, string, Probe]>} */
  const probes = [
    [relay, "Embedded store", await relays(scope, single, single, single)],
    [relay, "Both clients at the host", await relays(scope, host, host, host)],
    [relay, "From the host to another node", await relays(scope, host, host, second)],
    [relay, "Between two other nodes", await relays(scope, host, second, third)],
    [ack, "Embedded store", await acks(scope, single, single)],
    [ack, "At the host", await acks(scope, host, host)],
    [ack, "At another node", await acks(scope, host, second)],
  ];
  // In turns, so that a warmer process or a busier machine favours none of them.
  const times = probes.map(() => /** @type {number[]} */ ([]));
  for (let round = 0; round < WARM_UP_EDITS + TIMED_EDITS; round++) {
    for (const [index, [, , probe]] of probes.entries()) times[index].push(await timeEdit(probe));
  }
  console.log("| Time | Where | Samples | Median | p99 |\n|---|---|---|---|---|");
  for (const [index, [what, where, { clients }]] of probes.entries()) {
    report(what, where, times[index].slice(WARM_UP_EDITS));
    await Promise.all(clients.map((client) => client.close()));
  }

  /** @type {Record<string, (writer: LoroPeer) => Promise<number>>} */
  const faults = {
    "`kill -9` of the host": (writer) => longestWait(writer, host.kill()),
    "SIGTERM of the host": (writer) => longestWait(writer, host.stop()),
    "`kill -9` of the stream's leader": async (writer) => {
      const leader = await nats.leaderOfStreamBehind(() => longestWait(writer));
      return longestWait(writer, leader.kill());
    },
  };
  for (const [fault, suffer] of Object.entries(faults)) {
    const waits = [];
    while (waits.length < FAILOVERS) {
      const resident = await LoroPeer.create(scope, host.url);
      const writer = await LoroPeer.open(scope, second.url, resident.room);
      await longestWait(writer);
      waits.push(await suffer(writer));
      await Promise.all([writer.close(), resident.close()]);
      await nats.start();
      if (host.process.exit) await host.start();
      await acquainted(nodes);
    }
    report(`The longest wait for an Ack after ${fault}`, "At another node", waits);
  }
  console.log(`\nWith ${FAILOVERS} samples, p99 is the worst of them.`);
}

/**
 * From an edit until another client has applied it.
 * @param {Scope} scope
 * @param {Gateway} host
 * @param {Gateway} from
 * @param {Gateway} to
 * @returns {Promise<Probe>}
 */
async function relays(scope, host, from, to) {
  // It keeps the room at its node, and is sent no edits.
  const room = randomUUID();
  const resident = await SiltPeer.open(scope, host.url, room);
  /** @type {(node: Gateway) => Promise<YjsPeer>} */
  const open = (node) => YjsPeer.open(scope, node.url, room);
  const [writer, reader] = [await open(from), await open(to)];
  const clients = [writer, reader, resident];
  return { writer, watch: (done) => reader.doc.once("update", done), clients };
}

/**
 * From an edit until its Ack.
 * @param {Scope} scope
 * @param {Gateway} host
 * @param {Gateway} node
 * @returns {Promise<Probe>}
 */
async function acks(scope, host, node) {
  const resident = await LoroPeer.create(scope, host.url);
  const writer = await LoroPeer.open(scope, node.url, resident.room);
  await writer.settled();
  let acknowledged = () => {};
  writer.client.observers.push((message) => {
    if (!("refId" in message)) return;
    if (message.status !== 0) throw new Error(`an Ack has the status ${message.status}`);
    acknowledged();
  });
  return { writer, watch: (done) => (acknowledged = done), clients: [writer, resident] };
}

/** @param {Probe} probe */
async function timeEdit({ writer, watch }) {
  await pause(PAUSE_MS);
  /** @type {Promise<number>} */
  const end = new Promise((resolve) => watch(() => resolve(performance.now())));
  const start = performance.now();
  writer.append("x");
  return (await within(end, "an edit's effect")) - start;
}

/**
 * Edits until a while after a fault that has just begun is over. Acks are polled for, every 10 ms.
 * @param {LoroPeer} writer
 * @param {Promise<unknown>} [fault]
 */
async function longestWait(writer, fault = Promise.resolve()) {
  let [longest, isOver] = [0, false];
  const type = async () => {
    for (let steady = 0; steady < STEADY_EDITS; steady += Number(isOver)) {
      const start = performance.now();
      writer.append("x");
      await writer.settled();
      longest = Math.max(longest, performance.now() - start);
    }
  };
  await Promise.all([type(), fault.finally(() => (isOver = true))]);
  return longest;
}

/**
 * @param {string} what
 * @param {string} where
 * @param {number[]} times In milliseconds.
 */
function report(what, where, times) {
  const sorted = times.toSorted((a, b) => a - b);
  const [median, p99] = [0.5, 0.99]
    .map((share) => sorted[Math.ceil(share * sorted.length) - 1])
    .map((time) => `${time.toFixed(time < 100 ? 2 : 0)} ms`);
  console.log(`| ${what} | ${where} | ${times.length} | ${median} | ${p99} |`);
}
