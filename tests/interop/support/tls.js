// Certificates, and a gateway that serves one.

import { execFile } from "node:child_process";
import { createHash, X509Certificate } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import tls from "node:tls";
import { promisify } from "node:util";

import { startGateway } from "./gateway.js";
import { PYTHON } from "./quic.js";
import { defer, tempDir } from "./scope.js";

/** @import { GatewayOptions } from "./gateway.js" */
/** @import { Scope } from "./scope.js" */
/** @typedef {{ cert: string, key: string, ca: string, sha256: string }} Certificate */

export const DAY_SECONDS = 24 * 60 * 60;

/**
 * A chain for 127.0.0.1 that a client can only verify if it is sent whole.
 * @param {{ kind?: "ec" | "rsa", seconds?: number }} [options] `seconds` is the time to its end.
 * @returns {Promise<Certificate>}
 */
export async function makeCertificate({ kind = "ec", seconds = 90 * DAY_SECONDS } = {}) {
  const args = [join(import.meta.dirname, "certificate.py"), kind, String(seconds)];
  const made = JSON.parse((await promisify(execFile)(PYTHON, args)).stdout);
  return { ...made, sha256: hashOf(made.cert) };
}

/**
 * The SHA-256 of the first certificate, in hex.
 * @param {string} pem
 */
export function hashOf(pem) {
  return createHash("sha256").update(new X509Certificate(pem).raw).digest("hex");
}

/**
 * Writes the pair to a new directory, and returns the paths.
 * @param {Scope} t
 * @param {{ cert: string, key: string }} pair
 */
export function pemFiles(t, { cert, key }) {
  const directory = tempDir(t);
  const files = { cert: join(directory, "cert.pem"), key: join(directory, "key.pem") };
  writeFileSync(files.cert, cert);
  writeFileSync(files.key, key);
  return files;
}

/**
 * Makes this process trust only these roots until the test ends. The published clients take no TLS
 * options, and Node reads its extra roots only when it starts.
 * @param {Scope} t
 * @param {Certificate[]} certificates
 */
export function trust(t, ...certificates) {
  const { connect } = tls;
  const ca = certificates.map(({ ca }) => ca);
  Object.assign(tls, { connect: (/** @type {object} */ options) => connect({ ...options, ca }) });
  defer(t, () => Object.assign(tls, { connect }));
}

/**
 * A gateway that serves `certificate` from `files`, and its `wss://` base.
 * @param {Scope} t
 * @param {Certificate} certificate
 * @param {GatewayOptions} [options]
 */
export async function startTlsGateway(t, certificate, options) {
  const files = pemFiles(t, certificate);
  const flags = ["--tls-cert", files.cert, "--tls-key", files.key];
  const gateway = await startGateway(t, { ...options, flags });
  return { gateway, files, base: `wss://127.0.0.1:${gateway.port}` };
}
