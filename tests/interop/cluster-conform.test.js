// The conformance suites against a cluster.

import assert from "node:assert/strict";
import { after, describe, test } from "node:test";

import { PAGE, SECRET, tokenFor } from "./support/access.js";
import { clusterOn, startBalancer, startNats, startNodes } from "./support/cluster.js";
import { passesAt } from "./support/conform/index.js";
import { scrape } from "./support/operations.js";

const GUARDED = {
  // Some cases hold back a hello while other peers join, which a busy machine makes slow.
  config: `origins = ["${PAGE}"]\n[limits]\nhandshake_time = "2m"`,
  env: { SYNCMUX_AUTH_SECRET: SECRET },
  adminToken: tokenFor({ admin: true }),
};

/** As on a single node, over WebSocket. */
const UNSUPPORTED = { yjs: [], loro: [], automerge: [], atomic: [], silt: ["silt/malformed/4"] };

const nats = await startNats({ after });

async function assertPasses(t, protocol, base) {
  const { cases } = await passesAt(t, protocol, base);
  const notPassed = cases.filter(({ verdict }) => verdict !== "pass").map(({ id }) => id);
  assert.deepEqual(notPassed, UNSUPPORTED[protocol]);
}

// Most of the time goes in waiting for the protocols' timers.
describe("a conformance suite passes", { concurrency: 3 }, () => {
  for (const protocol of Object.keys(UNSUPPORTED)) {
    test(`${protocol}: against a node`, async (t) => {
      const [node] = await startNodes(t, clusterOn(nats), 2, GUARDED);
      await assertPasses(t, protocol, node.url);
    });
  }

  for (const protocol of ["loro", "silt"]) {
    test(`${protocol}: with its connections dealt to two nodes in turn`, async (t) => {
      const nodes = await startNodes(t, clusterOn(nats), 2, GUARDED);
      const balancer = await startBalancer(t, (count) => nodes[count % nodes.length]);
      await assertPasses(t, protocol, balancer.url);
      for (const node of nodes) assert((await scrape(node)).cluster_sent_bytes_total > 0);
    });
  }
});
