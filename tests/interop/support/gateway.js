// The real binary, on a free loopback port and a data directory of its own.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";

import { BINARY, Child } from "./process.js";
import { defer, tempDir } from "./scope.js";
import { until } from "./wait.js";

/** @import { Scope } from "./scope.js" */

/**
 * @typedef {object} GatewayOptions
 * @property {string} [config] The text of a TOML file.
 * @property {string[]} [flags] More arguments for `syncmux serve`.
 * @property {Record<string, string>} [env] `SYNCMUX_LOG` is `debug` unless it is set here.
 */

/** How much of the log is shown with a failed test. */
const SHOWN_LINES = 40;

/**
 * Starts a gateway that lasts as long as the test. The test fails if it exits unasked.
 * @param {Scope} t
 * @param {GatewayOptions} [options]
 */
export async function startGateway(t, options = {}) {
  const gateway = new Gateway(t, options);
  await gateway.start();
  return gateway;
}

/** One port and one data directory, served by one process after another. */
export class Gateway {
  port = 0;
  /** @type {string} The data directory. */
  data;
  /** @type {Record<string, string>} What `scrape` sends, for a gateway that asks for a token. */
  adminHeaders = {};
  #scope;
  #options;
  #directory;
  /** @type {Child | undefined} */
  #child;
  /** @type {Set<Child>} The processes that the test ended on purpose. */
  #ended = new Set();

  /**
   * @param {Scope} t
   * @param {GatewayOptions} options
   */
  constructor(t, options) {
    this.#scope = t;
    this.#options = options;
    this.#directory = tempDir(t);
    this.data = join(this.#directory, "data");
  }

  /** The base URL for clients, such as `ws://127.0.0.1:40123`. */
  get url() {
    return `ws://127.0.0.1:${this.port}`;
  }

  get httpUrl() {
    return `http://127.0.0.1:${this.port}`;
  }

  /** The latest process. */
  get process() {
    assert(this.#child, "the gateway has not been started");
    return this.#child;
  }

  /** The latest process's log, a line at a time. */
  get log() {
    return this.process.stderr;
  }

  /**
   * The lines of the log that match.
   * @param {string | RegExp} pattern
   */
  logLines(pattern) {
    return this.log.filter((line) =>
      typeof pattern === "string" ? line.includes(pattern) : pattern.test(line),
    );
  }

  /**
   * Waits until the log has `count` lines that match, and returns the last of them.
   * @param {string | RegExp} pattern
   */
  logged(pattern, count = 1) {
    return until(() => this.logLines(pattern)[count - 1], `${count} of ${pattern} in the log`);
  }

  /**
   * Starts a process, on the port and data of the last one if there was one.
   * @param {GatewayOptions} [changes] Options to replace from now on.
   */
  async start(changes = {}) {
    const { config, flags = [], env } = (this.#options = { ...this.#options, ...changes });
    const args = ["serve", "--listen", `127.0.0.1:${this.port}`, "--data", this.data, ...flags];
    if (config !== undefined) {
      writeFileSync(this.#configPath, config);
      args.push("--config", this.#configPath);
    }

    const child = new Child(this.#scope, BINARY, args, { env: { SYNCMUX_LOG: "debug", ...env } });
    this.#child = child;
    const [, port] = await child.printed(/^syncmux listening on .*:(\d+)$/);
    this.port = Number(port);
    defer(this.#scope, () => this.#review(child));
  }

  /**
   * Asks the gateway to stop, and checks that it exits with 0.
   * @param {"SIGTERM" | "SIGINT"} [signal]
   */
  async stop(signal = "SIGTERM") {
    assert.deepEqual(await this.#end(signal), { code: 0, signal: null });
  }

  /** `kill -9`. The signal has been sent by the time that this returns its promise. */
  async kill() {
    assert.deepEqual(await this.#end("SIGKILL"), { code: null, signal: "SIGKILL" });
  }

  /**
   * Stops the gateway if it is running, then starts it on the same port and data.
   * @param {GatewayOptions} [changes]
   */
  async restart(changes) {
    if (!this.#ended.has(this.process)) await this.stop();
    await this.start(changes);
  }

  /**
   * Rewrites the file of a gateway that was started with one, and sends SIGHUP.
   * @param {string} config
   * @param {string} [outcome] The log line to wait for.
   */
  reload(config, outcome = "routes reloaded") {
    const before = this.logLines(outcome).length;
    this.#options = { ...this.#options, config };
    writeFileSync(this.#configPath, config);
    process.kill(Number(this.process.pid), "SIGHUP");
    return this.logged(outcome, before + 1);
  }

  get #configPath() {
    return join(this.#directory, "syncmux.toml");
  }

  /** @param {NodeJS.Signals} signal */
  #end(signal) {
    this.#ended.add(this.process);
    return this.process.signal(signal);
  }

  /** @param {Child} child */
  #review(child) {
    const tail = child.stderr.slice(-SHOWN_LINES);
    if (this.#scope.passed === false) {
      for (const line of tail) this.#scope.diagnostic?.(line);
    }
    if (child.exit && !this.#ended.has(child)) {
      assert.fail(`the gateway exited unasked, ${JSON.stringify(child.exit)}:\n${tail.join("\n")}`);
    }
  }
}
