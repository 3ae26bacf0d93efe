// Replays a recorded editing session through a gateway with each published client, restarts the
// gateway, and checks that a new client of each kind gets the final text. With `--bridged`, the
// clients that follow and check each writer are those of the other two CRDTs.
//
//     node benches/replay.js TRACE.json.gz [--bridged] [--writer loro|automerge|yjs]
//
// A trace is gzipped JSON, as in josephg/editing-traces: `endContent`, and
// `txns[].patches[] = [position, deleted, inserted]`, counted in code points.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { setImmediate as nextTurn } from "node:timers/promises";
import { parseArgs } from "node:util";
import { gunzipSync } from "node:zlib";

import { openBridged, roomStatus } from "../tests/interop/support/bridged.js";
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
  const { positionals, values } = parseArgs({
    allowPositionals: true,
    options: { bridged: { type: "boolean", default: false }, writer: { type: "string" } },
  });
  const writers = CLIENTS.filter(({ protocol }) => protocol === (values.writer ?? protocol));
  if (positionals.length !== 1 || writers.length === 0) {
    throw new Error("usage: node benches/replay.js TRACE.json.gz [--bridged] [--writer PROTOCOL]");
  }
  const scope = { after: (/** @type {any} */ hook) => cleanUps.push(hook) };
  await replayAll(scope, readTrace(positionals[0]), writers, values.bridged);
} catch (error) {
  console.error(error instanceof Error ? error.message : error);
  process.exitCode = 1;
} finally {
  for (const cleanUp of cleanUps) await cleanUp();
}

/**
 * @param {Scope} scope
 * @param {Trace} trace
 * @param {typeof CLIENTS} writers
 * @param {boolean} bridged
 */
async function replayAll(scope, { edits, finalText }, writers, bridged) {
  console.log(`${edits.length} edits, ending in ${finalText.length} characters, through ${BINARY}`);
  const gateway = await startGateway(scope, {
    env: { SYNCMUX_LOG: "info" },
    flags: bridged ? ["--bridge", "*"] : [],
  });

  const rooms = [];
  for (const Client of writers) {
    const readers = CLIENTS.filter((other) => (other !== Client) === bridged);
    const writer = await Client.create(scope, gateway.url);
    const followers = await Promise.all(
      readers.map((it) => openBridged(scope, gateway, it, writer.room)),
    );
    const start = performance.now();
    await type(writer, edits, Client.protocol);
    const typed = since(start);
    assert(writer.text() === finalText, `the ${Client.protocol} writer has the wrong text`);
    await until(
      () => followers.every((it) => it.text() === finalText),
      "the followers to catch up",
      CATCH_UP,
    );
    const followed = since(start);
    await writer.settled();
    const reconnects = [writer, ...followers].flatMap((peer) => peer.closures).length;
    report(
      Client.protocol,
      `typed after ${typed}, followed after ${followed}, ${reconnects} reconnects`,
    );
    // Were they left running, they would refill a gateway that had lost the document.
    await Promise.all([writer, ...followers].map((peer) => peer.close()));
    rooms.push(...readers.map((Reader) => ({ Client, Reader, room: writer.room })));
  }

  await gateway.restart();
  console.log("restarted the gateway");

  for (const { Client, Reader, room } of rooms) {
    const start = performance.now();
    const reader = await openBridged(scope, gateway, Reader, room);
    assert(reader.text() === finalText, `a new ${Reader.protocol} client has the wrong text`);
    const { repairs } = (await roomStatus(gateway, room)).translation;
    report(
      Client.protocol,
      `a new ${Reader.protocol} client has the final text after ${since(start)}, ${repairs} repairs`,
    );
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
