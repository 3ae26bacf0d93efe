// Atomic's HTTP routes.

/** @import { Agent } from "./agent.js" */
/** @typedef {{ httpUrl: string }} Host */

/**
 * One request, signed if there is an agent, with the whole of its answer.
 * @param {Host} gateway
 * @param {string} path
 * @param {{ agent?: Agent, method?: string, body?: BodyInit, headers?: object }} [options]
 */
export async function call(gateway, path, { agent, method, body, headers } = {}) {
  const url = gateway.httpUrl + path;
  // A kept connection would outlive a restart of the gateway.
  const all = { connection: "close", ...agent?.headers(url), ...headers };
  const response = await fetch(url, { method, body, headers: all });
  const bytes = Buffer.from(await response.arrayBuffer());
  return { status: response.status, headers: response.headers, bytes };
}

/**
 * @param {Host} gateway
 * @param {unknown} commit
 */
export function postCommit(gateway, commit) {
  const headers = { "content-type": "application/ad+json" };
  return call(gateway, "/commit", { method: "POST", body: JSON.stringify(commit), headers });
}

/**
 * Returns the status.
 * @param {Host} gateway
 * @param {{ hash: string, bytes: Uint8Array<ArrayBuffer> }} blob
 * @param {Agent} [agent]
 */
export async function putBlob(gateway, { hash, bytes }, agent) {
  return (await call(gateway, `/blob/${hash}`, { method: "PUT", body: bytes, agent })).status;
}

/**
 * @param {Host} gateway
 * @param {{ hash: string }} blob
 * @param {Agent} [agent]
 */
export function downloadBlob(gateway, { hash }, agent) {
  return call(gateway, `/download/files/${hash}`, { agent });
}
