// The Loro conformance suite: on the gateway, on the published server and client, and on broken rules.

import assert from "node:assert/strict";
import { describe, test } from "node:test";
import { LoroAdaptor } from "loro-adaptors/loro";

import { catches, conform, listenFor, passesOnEveryTransport } from "./support/conform/index.js";
import { BREAKERS } from "./support/conform/loro.js";
import { loroClient } from "./support/loro.js";
import { startUpstream } from "./support/upstreams.js";

/** What SimpleServer does not pass. docs/conformance/loro.md gives the causes. */
const SERVER = {
  fails: ["join/9", "update/13", "update/14", "converge/3", "fragment/3", "elo/10", "elo/11"],
  lacks: ["fragment/15", "fragment/16", "magic/1", "magic/2"],
  hangsIn: ["fragment/10", "elo/12"],
  diesIn: ["room/8", "fragment/14", "frame/6"],
};
const CLIENT_HANGS_IN = "client-fragment/4";

/** For the cases that are known to wait in vain. */
const IMPATIENT = ["--timeout", "8s"];

const full = (id) => `loro/${id}`;
const each = (flag, ids) => ids.flatMap((id) => [flag, id]);
const judged = (run, verdict) =>
  [...run.verdicts].filter(([, it]) => it === verdict).map(([id]) => id);

async function testServer(t, args) {
  const env = { JOIN_TOKEN: "writer", READ_TOKEN: "reader" };
  const server = await startUpstream(t, "loro", { env });
  const tokens = ["--token", env.JOIN_TOKEN, "--read-token", env.READ_TOKEN];
  const run = await conform(t, ["loro", server.url, ...tokens, "--malformed", ...args]);
  await server.stop();
  return run;
}

async function testClient(t, args) {
  const { url, done } = await listenFor(t, "loro", ["--malformed", ...args]);
  const client = loroClient(t, url);
  const crdtAdaptor = new LoroAdaptor();
  crdtAdaptor.getDoc().getText("text").insert(0, "the client's own");
  const [run] = await Promise.all([done, client.join({ roomId: "notes", crdtAdaptor })]);
  return run;
}

// Most of their time goes on the protocol's 10 s for fragments.
describe("whole runs", { concurrency: true }, () => {
  test("the gateway passes every case on every transport", async (t) => {
    for (const { cases } of await passesOnEveryTransport(t, "loro")) {
      assert.deepEqual(new Set(cases.map((it) => it.verdict)), new Set(["pass"]));
    }
  });

  test("SimpleServer fails the known cases and no others", async (t) => {
    const run = await testServer(t, each("--skip", [...SERVER.hangsIn, ...SERVER.diesIn]));
    assert.deepEqual(run.failed, SERVER.fails.map(full), run.stdout);
    assert.deepEqual(judged(run, "unsupported"), SERVER.lacks.map(full));
    assert.deepEqual([run.report.died_in, run.status], [null, 1]);
  });

  test("SimpleServer leaves its clients waiting", async (t) => {
    const run = await testServer(t, [...each("--only", SERVER.hangsIn), ...IMPATIENT]);
    assert.deepEqual(run.failed, SERVER.hangsIn.map(full), run.stdout);
  });

  test("loro-websocket passes every client case but one", async (t) => {
    const run = await testClient(t, ["--skip", CLIENT_HANGS_IN]);
    assert.deepEqual(new Set(run.verdicts.values()), new Set(["pass"]), run.stdout);
  });

  test("loro-websocket does not resend a batch", async (t) => {
    const run = await testClient(t, ["--only", CLIENT_HANGS_IN, ...IMPATIENT]);
    assert.deepEqual(run.failed, [full(CLIENT_HANGS_IN)], run.stdout);
  });
});

for (const id of SERVER.diesIn) {
  test(`SimpleServer is reported to die in ${id}`, async (t) => {
    const run = await testServer(t, ["--only", id]);
    assert.equal(run.report.died_in, full(id), run.stdout);
  });
}

describe("a broken rule is caught", { concurrency: 2 }, () => {
  for (const { rule, id, expected, hooks, hangs } of BREAKERS) {
    test(`${id}: ${rule}`, async (t) => {
      const args = hangs ? IMPATIENT : ["--timeout", "45s"];
      assert.match((await catches(t, "loro", id, () => hooks, { args })).expected, expected);
    });
  }
});
