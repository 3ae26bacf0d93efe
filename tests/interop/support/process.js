// A child process with captured output.

import { spawn } from "node:child_process";
import { resolve } from "node:path";
import { createInterface } from "node:readline";

import { defer } from "./scope.js";
import { until, within } from "./wait.js";

/** @import { Scope } from "./scope.js" */
/** @typedef {{ code: number | null, signal: NodeJS.Signals | null }} Exit */

/** The gateway under test. */
export const BINARY = resolve(
  process.env.SYNCMUX_BIN ?? resolve(import.meta.dirname, "../../../target/debug/syncmux"),
);

/** A process that is killed when the test ends, if it is still running. */
export class Child {
  /** @type {string[]} The lines so far. */
  stdout = [];
  /** @type {string[]} The lines so far. */
  stderr = [];
  /** @type {Exit | undefined} Set once it has ended and all its output has been read. */
  exit;
  #process;
  /** @type {Promise<Exit>} */
  #exited;

  /**
   * @param {Scope} t
   * @param {string} command
   * @param {string[]} args
   * @param {{ env?: Record<string, string>, cwd?: string }} [options]
   */
  constructor(t, command, args, { env, cwd } = {}) {
    // The developer's own settings must not reach a gateway under test.
    const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith("SYNCMUX_"));
    const child = spawn(command, args, {
      cwd,
      env: { ...Object.fromEntries(inherited), ...env },
      stdio: ["ignore", "pipe", "pipe"],
    });
    createInterface(child.stdout).on("line", (line) => this.stdout.push(line));
    createInterface(child.stderr).on("line", (line) => this.stderr.push(line));
    child.on("error", (error) => this.stderr.push(`cannot run ${command}: ${error.message}`));
    this.#process = child;
    this.#exited = new Promise((resolve) => {
      child.on("close", (code, signal) => resolve((this.exit = { code, signal })));
    });

    // Covers a test process that exits without running its hooks.
    const kill = () => child.kill("SIGKILL");
    process.on("exit", kill);
    child.on("close", () => process.off("exit", kill));
    defer(t, () => this.signal("SIGKILL"));
  }

  get pid() {
    return this.#process.pid;
  }

  /**
   * Waits for a line on stdout, and returns the match. Fails at once if the process ends first.
   * @param {RegExp} pattern
   */
  printed(pattern) {
    const match = () => {
      const found = this.stdout.map((line) => pattern.exec(line)).find(Boolean);
      if (found || !this.exit) return found;
      throw new Error(`exited with ${JSON.stringify(this.exit)}:\n${this.stderr.join("\n")}`);
    };
    return until(match, `${pattern} on stdout`, { state: () => this.#output() });
  }

  /** Waits for the process to end. */
  exited() {
    return within(this.#exited, "the process to exit", { state: () => this.#output() });
  }

  /**
   * Sends a signal, and waits for the process to end.
   * @param {NodeJS.Signals} signal
   */
  signal(signal) {
    this.#process.kill(signal);
    return this.exited();
  }

  #output() {
    return { stdout: this.stdout.slice(-10), stderr: this.stderr.slice(-10) };
  }
}
