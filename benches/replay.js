// Replays a recorded editing session through a gateway with each published client, restarts the
// gateway, and checks that a new client of each kind gets the final text.
//
//     node benches/replay.js TRACE.json.gz
//
// A trace is gzipped JSON, as in josephg/editing-traces: `endContent`, and
// `txns[].patches[] = [position, deleted, inserted]`, counted in code points.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { gunzipSync } from "node:zlib";

import { BINARY, CLIENTS, startGateway, until } from "../tests/interop/support/index.js";

/** @import { Peer } from "../tests/interop/support/peer.js" */
/** @import { Scope } from "../tests/interop/support/scope.js" */
/** @typedef {[position: number, deleted: number, inserted: string]} Edit */
/** @typedef {{ edits: Edit[], finalText: string }} Trace */

/** The clients share this process, so the writer must pause for the sockets to be served. */
const EDITS_PER_TURN = 50;
const PROGRESS_INTERVAL_MS = 2000;
/** Ten minutes, since a client can be a whole trace behind when the typing ends. */
const CATCH_UP = { timeout: 600_000 };

/** @type {Array<() => Promise<void>>} */
const cleanUps = [];
try {
  const [path, ...extra] = process.argv.slice(2);
  if (!path || extra.length > 0) throw new Error("usage: node benches/replay.js TRACE.json.gz");
  await replayAll({ after: (hook) => cleanUps.push(hook) }, readTrace(path));
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
} finally {
  for (const cleanUp of cleanUps) await cleanUp();
}

/**
 * @param {Scope} scope
 * @param {Trace} trace
 */
async function replayAll(scope, { edits, finalText }) {
  console.log(`${edits.length} edits, ending in ${finalText.length} characters, through ${BINARY}`);
  const gateway = await startGateway(scope, { env: { SYNCMUX_LOG: "info" } });

  const rooms = [];
  for (const Client of CLIENTS) {
    const writer = await Client.create(scope, gateway.url);
    const follower = await Client.open(scope, gateway.url, writer.room);
    const start = performance.now();
    await type(writer, edits, Client.protocol);
    const typed = since(start);
    assert(writer.text() === finalText, `the ${Client.protocol} writer has the wrong text`);
    await until(() => follower.text() === finalText, "the follower to catch up", CATCH_UP);
    const followed = since(start);
    await writer.settled();
    const reconnects = writer.closures.length + follower.closures.length;
    report(
      Client.protocol,
      `typed after ${typed}, follower level after ${followed}, ${reconnects} reconnects`,
    );
    // Were they left running, they would refill a gateway that had lost the document.
    await Promise.all([writer.close(), follower.close()]);
    rooms.push({ Client, room: writer.room });
  }

  await gateway.restart();
  console.log("restarted the gateway");

  for (const { Client, room } of rooms) {
    const start = performance.now();
    const reader = await Client.open(scope, gateway.url, room);
    assert(reader.text() === finalText, `a new ${Client.protocol} client has the wrong text`);
    report(Client.protocol, `a new client has the final text after ${since(start)}`);
  }
}

/**
 * Makes each edit as a transaction of its own.
 * @param {Peer} writer
 * @param {Edit[]} edits
 * @param {string} protocol
 */
async function type(writer, edits, protocol) {
  let shown = performance.now();
  for (const [index, edit] of edits.entries()) {
    writer.splice(...edit);
    if (index % EDITS_PER_TURN === 0) await nextTurn();
    if (performance.now() - shown > PROGRESS_INTERVAL_MS) {
      shown = performance.now();
      console.error(`  ${protocol}: ${index} of ${edits.length} edits`);
    }
  }
}

/**
 * @param {string} path
 * @returns {Trace}
 */
function readTrace(path) {
  /** @type {{ startContent?: string, endContent: string, txns: { patches: Edit[] }[] }} */
  const { startContent, endContent, txns } = JSON.parse(gunzipSync(readFileSync(path)).toString());
  if (txns.some((txn) => "parents" in txn)) {
    throw new Error(`${path} is a concurrent trace; only sequential ones can be replayed`);
  }
  const edits = txns.flatMap((txn) => txn.patches);
  if (startContent) edits.unshift([0, 0, startContent]);
  return { edits: inUtf16(edits), finalText: endContent };
}

/**
 * Recounts positions and lengths in UTF-16 units, as the clients do.
 * @param {Edit[]} edits
 * @returns {Edit[]}
 */
function inUtf16(edits) {
  /** @type {number[]} The positions of the characters that take two units. */
  let wide = [];
  /** @param {number} position */
  const units = (position) => position + wide.filter((at) => at < position).length;

  return edits.map(([position, deleted, inserted]) => {
    const [start, end] = [units(position), units(position + deleted)];
    const added = [...inserted];
    wide = [
      ...wide.filter((at) => at < position),
      ...added.flatMap((character, offset) => (character.length > 1 ? [position + offset] : [])),
      ...wide.filter((at) => at >= position + deleted).map((at) => at + added.length - deleted),
    ];
    return [start, end - start, inserted];
  });
}

/** @param {number} start */
function since(start) {
  return `${((performance.now() - start) / 1000).toFixed(2)} s`;
}

/**
 * @param {string} protocol
 * @param {string} finding
 */
function report(protocol, finding) {
  console.log(`${protocol.padEnd(10)} ${finding}`);
}
