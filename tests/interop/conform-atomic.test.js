// Atomic's conformance cases: against the gateway, against broken rules, and on Atomic's own client.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { AtomicPeer, PUBLIC_AGENT } from "./support/atomic-peer.js";
import { ownedDrive, Resource } from "./support/atomic/index.js";
import { BREAKERS } from "./support/conform/atomic.js";
import { catches, listenFor, passesOnEveryTransport } from "./support/conform/index.js";

/** More than one chunk may hold. */
const CHILDREN = 105;

/**
 * @param {any} report
 * @returns {string[]}
 */
function unsupportedIn({ cases }) {
  /** @type {Array<{ id: string, verdict: string }>} */
  const findings = cases;
  return findings.filter((it) => it.verdict === "unsupported").map((it) => it.id);
}

describe("the Atomic suite", { concurrency: 3 }, () => {
  test("Atomic's own client fails only by sending no empty push", async (t) => {
    const { gateway, owner } = await ownedDrive(t);
    const drive = Resource.drive(owner.agent, { write: [PUBLIC_AGENT] });
    const children = Array.from({ length: CHILDREN }, () => Resource.below(owner.agent, drive));
    await owner.upload(drive, [drive, ...children]);
    const client = await AtomicPeer.connect(t, gateway.url, { drive: drive.subject });
    await client.offline();
    await client.set(drive.subject, { name: "Changed while offline" });

    const { url, done } = await listenFor(t, "atomic", ["--malformed"]);
    client.origin = url.replace("ws", "http");
    await client.connect();
    const { failed, report, stdout } = await done;
    assert.deepEqual(failed, ["atomic/client-sync/3"], stdout);
    // The client signs without a nonce if the challenge takes over 300 ms, as on a busy machine.
    const unsupported = unsupportedIn(report).filter((id) => id !== "atomic/client-open/3");
    assert.deepEqual(unsupported, [], stdout);
  });

  test("the gateway passes on every transport, with every feature", async (t) => {
    const reports = await passesOnEveryTransport(t, "atomic");
    const aboutWebSocket = [1, 2, 3].map((number) => `atomic/connection/${number}`);
    assert.deepEqual(reports.map(unsupportedIn), [[], aboutWebSocket, aboutWebSocket]);
  });

  for (const [id, [fault, breaker]] of Object.entries(BREAKERS)) {
    test(`${id} notices that ${fault}`, async (t) => {
      await catches(t, "atomic", id, breaker, { args: ["--timeout", "45s"] });
    });
  }
});
