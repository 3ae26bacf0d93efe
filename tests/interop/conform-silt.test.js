import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { catches, listenFor, passesOnEveryTransport } from "./support/conform/index.js";
import { BREAKERS } from "./support/conform/silt.js";
import { SiltPeer } from "./support/index.js";

/** Some cases hold back a hello while other peers join, which a busy machine makes slow. */
const config = `[limits]\nhandshake_time = "2m"`;

const notPassed = (report) =>
  report.cases.filter((it) => it.verdict !== "pass").map((it) => `${it.id} ${it.verdict}`);

describe("syncmux conform silt", { concurrency: true }, () => {
  test("the gateway passes every case on every transport", async (t) => {
    const reports = await passesOnEveryTransport(t, "silt", { config });
    assert.deepEqual(reports.map(notPassed), [["silt/malformed/4 unsupported"], [], []]);
  });

  test("the example client passes every case that WebSocket allows", async (t) => {
    const { url, done } = await listenFor(t, "silt", ["--malformed"]);
    new SiltPeer(t, url, "lobby", { state: { x: 1, y: 2 } });
    assert.deepEqual(notPassed((await done).report), ["silt/client-lane/5 unsupported"]);
  });

  describe("a case catches a server that", { concurrency: 2 }, () => {
    for (const [id, [fault, breaker]] of Object.entries(BREAKERS)) {
      test(`${fault} (${id})`, (t) => catches(t, "silt", id, breaker, { config }));
    }
  });
});
