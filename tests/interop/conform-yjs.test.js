import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { catches, conform, listenFor, passesOnEveryTransport } from "./support/conform/index.js";
import { BREAKERS } from "./support/conform/yjs.js";
import { YjsPeer } from "./support/index.js";
import { startUpstream } from "./support/upstreams.js";

/** The timer cases hold quiet connections, which must outlast a stall of the machine. */
const config = `[limits]\nquic_silence_time = "45s"`;

const idsWith = (report, verdict) =>
  report.cases.filter((it) => it.verdict === verdict).map((it) => it.id.replace("yjs/", ""));

// Most of the time goes in waiting for the protocol's 30 s timers.
describe("syncmux conform yjs", { concurrency: true }, () => {
  test("the gateway passes every case on every transport", async (t) => {
    const reports = await passesOnEveryTransport(t, "yjs", { config });
    const unsupported = reports.map((report) => idsWith(report, "unsupported"));
    assert.deepEqual(unsupported, [[], ["room/6"], ["room/6"]]);
  });

  test("@y/websocket-server fails the recorded cases and no others", async (t) => {
    const { url } = await startUpstream(t, "yjs", { config });
    const { report, status } = await conform(t, ["yjs", url, "--malformed", "--skip", "access"]);
    assert.deepEqual(idsWith(report, "fail"), ["departure/5", "departure/6", "timer/2"]);
    assert.deepEqual(idsWith(report, "unsupported"), ["awareness/7"]);
    assert.equal(report.died_in, null);
    assert.equal(status, 0);
  });

  test("y-websocket fails the recorded case and no other", async (t) => {
    const { url, done } = await listenFor(t, "yjs", ["--malformed"]);
    const client = new YjsPeer(t, url, "notes");
    client.append("written offline");
    client.awareness.setLocalState({ user: { name: "Ann" } });
    const { report, verdicts } = await done;
    assert.deepEqual(idsWith(report, "fail"), ["client-awareness/5"]);
    assert.equal(idsWith(report, "pass").length, verdicts.size - 1);
    assert.equal(client.text(), "written offline");
  });

  describe("a case catches a server that", { concurrency: 2 }, () => {
    for (const [id, [fault, breaker]] of Object.entries(BREAKERS)) {
      test(`${fault} (${id})`, (t) => catches(t, "yjs", id, breaker));
    }
  });
});
