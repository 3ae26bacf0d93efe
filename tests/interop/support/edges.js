// A gateway that is linked to another.

import { join } from "node:path";

import { call } from "./api.js";
import { atomicBundle } from "./atomic-bundle.js";
import { directoryOf } from "./cli.js";
import { startGateway } from "./gateway.js";
import { uplink } from "./routes.js";

/** @import { Gateway } from "./gateway.js" */
/** @import { Scope } from "./scope.js" */
/** @typedef {{ protocol: string } & Record<string, unknown>} RouteKeys */

/**
 * Routes to `origin`, which pin its self-signed certificate on QUIC and WebTransport.
 * @param {Gateway} origin
 * @param {"ws" | "https" | "quic"} scheme
 * @param {RouteKeys[]} routes
 */
export async function routesTo(origin, scheme, routes) {
  const pin = scheme === "ws" ? undefined : (await call(origin, "GET", "/api/cert")).body.sha256;
  const base = `${scheme}://127.0.0.1:${origin.port}`;
  return routes.map((keys) => uplink(base, keys.protocol, { cert_sha256: pin, ...keys })).join("");
}

/**
 * @param {Scope} t
 * @param {Gateway} origin
 * @param {"ws" | "https" | "quic"} scheme
 * @param {RouteKeys[]} routes
 * @param {string} [more] The rest of the edge's config.
 */
export async function startEdge(t, origin, scheme, routes, more = "") {
  return startGateway(t, { config: (await routesTo(origin, scheme, routes)) + more });
}

/**
 * The path of a new agent's secret, as Atomic's client exports it.
 * @param {Scope} t
 */
export async function agentKeyFile(t) {
  const { Agent } = await atomicBundle();
  const { publicKey, privateKey } = await Agent.generateKeyPair();
  const secret = Agent.buildSecret(privateKey, `did:ad:agent:${publicKey}`);
  return join(directoryOf(t, { secret }), "secret");
}
