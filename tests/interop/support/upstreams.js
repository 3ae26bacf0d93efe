// The published single-protocol servers, each in a process of its own.

import assert from "node:assert/strict";
import { join } from "node:path";

import { Child } from "./process.js";
import { defer, tempDir } from "./scope.js";

/** @import { Scope } from "./scope.js" */
/** @typedef {"loro" | "automerge" | "yjs"} UpstreamProtocol */

/**
 * @typedef {object} UpstreamOptions
 * @property {boolean} [stored] Whether documents outlast a stop. By default only Automerge's do,
 *   as with each server out of the box.
 * @property {Record<string, string>} [env]
 */

/** How much of the server's stderr is shown with a failed test. */
const SHOWN_LINES = 20;

/**
 * Starts a server that lasts as long as the test. The test fails if it exits unasked.
 * @param {Scope} t
 * @param {UpstreamProtocol} protocol
 * @param {UpstreamOptions} [options]
 */
export async function startUpstream(t, protocol, options = {}) {
  const upstream = new Upstream(t, protocol, options);
  await upstream.start();
  return upstream;
}

/** One port, served by one process after another. */
export class Upstream {
  port = 0;
  /** @type {Child | undefined} Set while it runs. */
  process;
  #scope;
  #script;
  #storage;
  #env;

  /**
   * @param {Scope} t
   * @param {UpstreamProtocol} protocol
   * @param {UpstreamOptions} options
   */
  constructor(t, protocol, { stored = protocol === "automerge", env }) {
    this.#scope = t;
    this.#script = join(import.meta.dirname, "upstreams", `${protocol}.js`);
    this.#storage = stored ? [tempDir(t)] : [];
    this.#env = env;
  }

  /** The base URL for clients. The servers take any path, so the wrappers work as they are. */
  get url() {
    return `ws://127.0.0.1:${this.port}`;
  }

  /** Starts a process, on the port and storage of the last one if there was one. */
  async start() {
    const args = [this.#script, String(this.port), ...this.#storage];
    const child = new Child(this.#scope, process.execPath, args, { env: this.#env });
    const [, port] = await child.printed(/^listening on .*:(\d+)$/);
    this.port = Number(port);
    this.process = child;
    defer(this.#scope, () => this.#review(child));
  }

  /** @param {"SIGTERM" | "SIGKILL"} [signal] */
  async stop(signal = "SIGTERM") {
    const child = this.process ?? assert.fail("the upstream is not running");
    this.process = undefined;
    await child.signal(signal);
  }

  /** @param {Child} child */
  #review(child) {
    const tail = child.stderr.slice(-SHOWN_LINES);
    if (this.#scope.passed === false) {
      for (const line of tail) this.#scope.diagnostic?.(`upstream: ${line}`);
    }
    if (child.exit && child === this.process) {
      assert.fail(`the upstream exited unasked:\n${tail.join("\n")}`);
    }
  }
}
