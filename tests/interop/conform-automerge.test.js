// The Automerge conformance suite, against the gateway, the published server and client, and a
// proxy that breaks rules. docs/conformance/automerge.md explains the pinned failures.

import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { Repo } from "@automerge/automerge-repo";

import { RecordingAdapter } from "./support/automerge.js";
import { BREAKERS } from "./support/conform/automerge.js";
import { catches, conform, listenFor, passesOnEveryTransport } from "./support/conform/index.js";
import { defer } from "./support/scope.js";
import { startUpstream } from "./support/upstreams.js";

/** The published server dies of this case. */
const FATAL = "malformed/3";

/** The ids with this verdict, without the protocol. */
function having(report, verdict) {
  const cases = report.cases.filter((it) => it.verdict === verdict);
  return cases.map((it) => it.id.replace("automerge/", ""));
}

describe("conform automerge", { concurrency: 4 }, () => {
  test("the gateway passes on every transport", async (t) => {
    const reports = await passesOnEveryTransport(t, "automerge");
    const unsupported = reports.map((report) => having(report, "unsupported"));
    assert.deepEqual(unsupported, [[], ["rights/5"], ["rights/5"]]);
  });

  test("the published server fails the known cases", async (t) => {
    const { url } = await startUpstream(t, "automerge", { env: { GOSSIP: "1" } });
    const args = ["automerge", url, "--malformed", "--skip", `${FATAL},rights`];
    const { report, status, stdout } = await conform(t, args);
    const known = ["handshake/13", "reconnect/2", "ephemeral/11"];
    assert.deepEqual(having(report, "fail"), known, stdout);
    assert.deepEqual(having(report, "unsupported"), []);
    assert.equal(status, 1);
  });

  test("the published server has no gossip by default, and dies of a CBOR number", async (t) => {
    const upstream = await startUpstream(t, "automerge");
    const args = ["automerge", upstream.url, "--malformed", "--only", `gossip/1,${FATAL}`];
    const { report } = await conform(t, args);
    const { stderr } = upstream.process;
    await upstream.stop();
    assert.deepEqual(having(report, "unsupported"), ["gossip/1"]);
    assert.equal(report.died_in, `automerge/${FATAL}`);
    assert.match(stderr.join("\n"), /TypeError: Cannot use 'in' operator/);
  });

  test("the published client fails the known cases", async (t) => {
    const { url, done } = await listenFor(t, "automerge", ["--malformed"]);
    const adapter = new RecordingAdapter(url, 100);
    const handle = new Repo({ network: [adapter] }).create({ text: "hello" });
    const presence = setInterval(() => handle.broadcast(["here"]), 50);
    defer(t, () => {
      clearInterval(presence);
      adapter.disconnect();
    });

    const { report, stdout } = await done;
    assert.deepEqual(having(report, "fail"), ["client-handshake/5", "client-handshake/6"], stdout);
    // A busy client may not broadcast in the second for which it is watched.
    const unsupported = having(report, "unsupported").filter((id) => id !== "client-ephemeral/1");
    assert.deepEqual([...unsupported, ...having(report, "skipped")], []);
    assert.deepEqual({ ...handle.doc() }, { text: "hello" });
  });

  for (const [id, { rule, breaker }] of Object.entries(BREAKERS)) {
    test(`${id} catches a server that ${rule}`, async (t) => {
      await catches(t, "automerge", id, breaker);
    });
  }
});
