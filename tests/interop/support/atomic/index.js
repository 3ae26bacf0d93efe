// A small Atomic client, for the frames and the mistakes that the published one does not make.

import { startGateway } from "../gateway.js";
import { Agent } from "./agent.js";
import { WireClient } from "./client.js";

export { Agent, commitId } from "./agent.js";
export { WireClient, expect } from "./client.js";
export { decode, encode } from "./frames.js";
export { call, downloadBlob, postCommit, putBlob } from "./http.js";
export { blobOf, Resource } from "./resource.js";
export { denseHash, denseState, fingerprint, sparseHash, versionsOf } from "./versions.js";
export * from "./vocabulary.js";

/** @import { GatewayOptions } from "../gateway.js" */
/** @import { Scope } from "../scope.js" */
/** @import { AtomicOptions } from "./client.js" */

/**
 * A gateway with one private drive, and its owner's connection. `connect` opens another, by
 * default as a new agent.
 * @param {Scope} t
 * @param {GatewayOptions} [options]
 */
export async function ownedDrive(t, options) {
  const gateway = await startGateway(t, options);
  const connect = (/** @type {AtomicOptions} */ own = {}) =>
    WireClient.open(t, gateway, { agent: new Agent(), ...own });
  const owner = await connect();
  return { gateway, connect, owner, drive: await owner.createDrive({ name: "A drive" }) };
}

/** @param {Array<{ subject: string }>} resources */
export function subjectsOf(resources) {
  return resources.map(({ subject }) => subject).sort();
}
