// Real NATS servers with JetStream, on loopback.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join, resolve } from "node:path";

import { Child } from "./process.js";
import { defer, tempDir } from "./scope.js";
import { until } from "./wait.js";

// Atomic's client is given one that reaches only gateways.
const { fetch } = globalThis;

/** @import { Scope } from "./scope.js" */
/** @typedef {{ name: string, leader: string | undefined, lastSequence: number }} Stream */

const NATS_SERVER =
  process.env.NATS_SERVER ?? resolve(import.meta.dirname, "../../../.venv/bin/nats-server");

/**
 * Servers must know each other's ports before they start, and get them back after a restart. So each
 * process has a loopback address of its own, and counts ports below those that the kernel hands out.
 */
const HOST = `127.${64 + (process.pid >> 16)}.${(process.pid >> 8) & 255}.${process.pid & 255}`;
let nextPort = 24_000;

/** How much of a server's log is shown with a failed test. */
const SHOWN_LINES = 10;

/**
 * Starts one server or a cluster, which lasts as long as the scope, and waits for JetStream.
 * @param {Scope} t
 * @param {1 | 3} [count]
 */
export async function startNats(t, count = 1) {
  const nats = new Nats(Array.from({ length: count }, () => new NatsServer(t)));
  await nats.start();
  return nats;
}

export class Nats {
  /** @param {NatsServer[]} servers */
  constructor(servers) {
    this.servers = servers;
  }

  /** The value of `cluster.nats`. */
  get url() {
    return this.servers.map(({ ports }) => `nats://${HOST}:${ports.client}`).join(",");
  }

  /** Starts each server that is not running, on its old ports and data, and waits for JetStream. */
  async start() {
    const stopped = this.servers.filter((server) => !server.isRunning);
    await Promise.all(stopped.map((it) => it.start(this.servers.filter((peer) => peer !== it))));
    const state = () => this.servers.map((server) => server.log.slice(-SHOWN_LINES));
    await until(() => this.#isReady(), "JetStream to be ready", { state });
  }

  /**
   * The server that leads the stream to which `write` adds the most messages.
   * @param {() => Promise<unknown>} write
   */
  async leaderOfStreamBehind(write) {
    const before = new Map((await this.#streams()).map((it) => [it.name, it.lastSequence]));
    await write();
    const growth = (/** @type {Stream} */ it) => it.lastSequence - (before.get(it.name) ?? 0);
    const [busiest] = (await this.#streams()).sort((a, b) => growth(b) - growth(a));
    assert(growth(busiest) > 0, "no stream has grown");
    const leader = async () => {
      const stream = (await this.#streams()).find(({ name }) => name === busiest.name);
      return this.servers.find(({ name }) => name === stream?.leader);
    };
    return until(leader, `a leader of ${busiest.name}`);
  }

  /** @returns {Promise<Stream[]>} */
  async #streams() {
    const server = this.servers.find((it) => it.isRunning) ?? assert.fail("no server is running");
    /** @type {{ account_details: Array<{ stream_detail?: any[] }> }} */
    const { account_details: accounts } = await server.monitor("/jsz?accounts=true&streams=true");
    return accounts
      .flatMap((account) => account.stream_detail ?? [])
      .map((it) => ({
        name: it.name,
        leader: it.cluster?.leader,
        lastSequence: it.state.last_seq,
      }));
  }

  async #isReady() {
    const ask = (/** @type {string} */ path) =>
      Promise.all(this.servers.map((server) => server.monitor(path)));
    if ((await ask("/healthz")).some(({ status }) => status !== "ok")) return false;
    if (this.servers.length === 1) return true;
    // A stream can be placed only on servers that the cluster's leader has heard from.
    return (await ask("/jsz")).some(({ meta_cluster: meta }, index) => {
      /** @type {Array<{ current: boolean, offline?: boolean }>} */
      const followers = meta?.replicas ?? [];
      const current = followers.filter((it) => it.current && !it.offline);
      return (
        meta?.leader === this.servers[index].name && current.length === this.servers.length - 1
      );
    });
  }
}

/** One set of ports and one directory, served by one process after another. */
class NatsServer {
  ports = { client: nextPort++, route: nextPort++, monitor: nextPort++ };
  name = `nats-${this.ports.client}`;
  isRunning = false;
  #scope;
  #directory;
  /** @type {Child | undefined} */
  #child;

  /** @param {Scope} t */
  constructor(t) {
    this.#scope = t;
    this.#directory = tempDir(t);
  }

  get log() {
    return this.#child?.stderr ?? [];
  }

  /** @param {NatsServer[]} peers */
  async start(peers) {
    const file = join(this.#directory, "nats.conf");
    writeFileSync(file, this.#config(peers));
    const child = new Child(this.#scope, NATS_SERVER, ["--config", file]);
    this.#child = child;
    const isListening = () => {
      assert(!child.exit, `${NATS_SERVER} has exited:\n${child.stderr.join("\n")}`);
      return child.stderr.some((line) => line.includes("Server is ready"));
    };
    await until(isListening, `${this.name} to listen`, { state: () => child.stderr });
    this.isRunning = true;
    defer(this.#scope, () => {
      if (this.#scope.passed !== false) return;
      for (const line of child.stderr.slice(-SHOWN_LINES)) this.#scope.diagnostic?.(line);
    });
  }

  /** @param {NodeJS.Signals} [signal] It has been sent by the time that this returns its promise. */
  async stop(signal = "SIGTERM") {
    this.isRunning = false;
    await this.#child?.signal(signal);
  }

  kill() {
    return this.stop("SIGKILL");
  }

  /**
   * What the monitoring port says.
   * @param {string} path
   * @returns {Promise<any>}
   */
  async monitor(path) {
    // A connection that was kept might be to the process before this one.
    const headers = { connection: "close" };
    return (await fetch(`http://${HOST}:${this.ports.monitor}${path}`, { headers })).json();
  }

  /** @param {NatsServer[]} peers */
  #config(peers) {
    const routes = peers.map(({ ports }) => `nats://${HOST}:${ports.route}`);
    const cluster = { name: "tests", listen: `${HOST}:${this.ports.route}`, routes };
    const config = {
      server_name: this.name,
      listen: `${HOST}:${this.ports.client}`,
      http: `${HOST}:${this.ports.monitor}`,
      jetstream: { store_dir: this.#directory, sync_interval: "always" },
      ...(peers.length > 0 && { cluster }),
    };
    return JSON.stringify(config, null, 2);
  }
}
