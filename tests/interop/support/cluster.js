// Gateways that act as one, and a load balancer to put before them.

import { startGateway } from "./gateway.js";
import { measured, scrape } from "./operations.js";
import { TcpProxy } from "./proxy.js";
import { until } from "./wait.js";

export { startNats } from "./nats.js";

/** @import { Gateway, GatewayOptions } from "./gateway.js" */
/** @import { Nats } from "./nats.js" */
/** @import { Scope } from "./scope.js" */

/** So long that a busy machine cannot make a node seem dead. */
const PATIENT = "30s";

let clustersNamed = 0;

/**
 * A `[cluster]` table with a name of its own, so that tests can share a NATS server.
 * @param {Nats} nats
 * @param {{ failsOver?: boolean }} [options] For a test of failover, `failure_time` has its default.
 */
export function clusterOn(nats, { failsOver = false } = {}) {
  const name = `test-${++clustersNamed}`;
  const patience = failsOver ? "" : `failure_time = "${PATIENT}"\n`;
  return { name, table: `[cluster]\nnats = "${nats.url}"\nname = "${name}"\n${patience}` };
}

/**
 * Starts gateways at once, and waits until each hears all. The first with a member hosts a room.
 * @param {Scope} t
 * @param {{ table: string }} cluster
 * @param {number} count
 * @param {GatewayOptions & { adminToken?: string }} [settings]
 */
export async function startNodes(t, { table }, count, settings = {}) {
  const { config = "", adminToken, ...options } = settings;
  const start = () => startGateway(t, { ...options, config: `${config}\n${table}` });
  const nodes = await Promise.all(Array.from({ length: count }, start));
  for (const node of adminToken ? nodes : [])
    node.adminHeaders.authorization = `Bearer ${adminToken}`;
  await acquainted(nodes);
  return nodes;
}

/**
 * Waits until the nodes hear each other, and no more.
 * @param {Gateway[]} nodes
 */
export async function acquainted(nodes) {
  for (const node of nodes) await measured(node, "cluster_nodes", nodes.length);
}

/**
 * Waits until these nodes host one room between them, and returns its host.
 * @param {Gateway[]} nodes
 */
export function hostAmong(nodes) {
  /** @type {number[]} */
  let counts = [];
  const find = async () => {
    counts = (await Promise.all(nodes.map(scrape))).map((it) => it.cluster_rooms_hosted);
    return counts.reduce((a, b) => a + b) === 1 && nodes[counts.indexOf(1)];
  };
  return until(find, "one room on one host", { state: () => counts });
}

/**
 * A TCP load balancer, which asks `choose` where each connection goes.
 * @param {Scope} t
 * @param {(count: number) => Gateway} choose It is told how many have come before.
 */
export function startBalancer(t, choose) {
  let count = 0;
  return TcpProxy.start(t, {
    get port() {
      return choose(count++).port;
    },
  });
}
