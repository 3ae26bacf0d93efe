// Runs `syncmux conform`, and reads its report.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";

import { guardedGateway, tokenFor } from "../access.js";
import { BINARY, Child } from "../process.js";
import { tempDir } from "../scope.js";
import { until } from "../wait.js";
import { frameProxy } from "./proxy.js";

/** @import { Hooks } from "./proxy.js" */
/** @import { Scope } from "../scope.js" */
/** @typedef {{ env?: Record<string, string>, cwd?: string }} RunOptions */
/** @typedef {{ config?: string, path?: string, args?: string[] }} GatewayRun */

/**
 * @typedef {object} Run
 * @property {number | null} status
 * @property {string} stdout
 * @property {string} stderr
 * @property {any} report Undefined if none was written.
 * @property {string[]} failed The ids, in the suite's order.
 * @property {Map<string, string>} verdicts By id.
 */

/** A whole suite, in a debug build on a busy machine. */
const RUN_MS = 600_000;

/** For an answer that will come, and for one that may have been dropped. */
const PATIENT = "45s";
const IMPATIENT = "3s";

/**
 * Runs `syncmux conform` with these arguments to its end. Unless they have a `--timeout`, it is
 * long enough for a busy machine.
 * @param {Scope} t
 * @param {string[]} args
 * @param {RunOptions} [options]
 */
export function conform(t, args, options) {
  return start(t, args, options).finish();
}

/**
 * Runs every server case against a guarded gateway, on the three transports at once.
 * @param {Scope} t
 * @param {string} protocol
 * @param {GatewayRun} [options]
 * @returns {Promise<any[]>} The reports of WebSocket, WebTransport and raw QUIC.
 */
export async function passesOnEveryTransport(t, protocol, options = {}) {
  const { config, path = pathOf(protocol), args = [] } = options;
  const gateway = await guardedGateway(t, { config });
  const { sha256 } = /** @type {any} */ (await (await fetch(`${gateway.httpUrl}/api/cert`)).json());
  const common = [...tokens(), "--malformed", "--cert-sha256", sha256, ...args];
  const runs = ["ws", "https", "quic"].map((scheme) =>
    conform(t, [protocol, `${scheme}://127.0.0.1:${gateway.port}${path}`, ...common]),
  );
  return (await Promise.all(runs)).map(cleanReport);
}

/**
 * Runs every server case over WebSocket, against a gateway that has `SECRET`.
 * @param {Scope} t
 * @param {string} protocol
 * @param {string} base
 */
export async function passesAt(t, protocol, base) {
  const url = base + pathOf(protocol);
  return cleanReport(await conform(t, [protocol, url, ...tokens(), "--malformed"]));
}

/**
 * The case passes through a proxy in front of a guarded gateway, and fails once it has the breaker.
 * @param {Scope} t
 * @param {string} protocol
 * @param {string} caseId With or without the protocol.
 * @param {() => Hooks} breaker
 * @param {GatewayRun} [options] A `--timeout` in `args` is for the broken run only.
 * @returns {Promise<any>} The failed case, as the report has it.
 */
export async function catches(t, protocol, caseId, breaker, options = {}) {
  const { config = "", path = pathOf(protocol), args = [] } = options;
  const id = caseId.startsWith(`${protocol}/`) ? caseId : `${protocol}/${caseId}`;
  const plain = await frameProxy(t, () => gateway.url);
  const breaking = await frameProxy(t, () => gateway.url, breaker());
  // An Atomic client signs the address that it has dialled.
  const names = JSON.stringify([plain, breaking].map((url) => url.replace("ws", "http")));
  const gateway = await guardedGateway(t, { config: `public_urls = ${names}\n${config}` });
  const at = args.indexOf("--timeout");
  const others = args.filter((_, index) => at < 0 || (index !== at && index !== at + 1));
  /** @type {(proxy: string, timeout: string) => Promise<Run>} */
  const through = (proxy, timeout) => {
    const choice = ["--only", id, "--malformed", "--timeout", timeout];
    return conform(t, [protocol, proxy + path, ...choice, ...tokens(), ...others]);
  };

  const sound = await through(plain, PATIENT);
  assert.deepEqual([...sound.verdicts], [[id, "pass"]], `without the breaker:\n${shown(sound)}`);
  assert.equal(sound.status, 0, shown(sound));

  const broken = await through(breaking, (at >= 0 && args[at + 1]) || IMPATIENT);
  assert.deepEqual(broken.failed, [id], `with the breaker:\n${shown(broken)}`);
  assert.equal(broken.report.died_in, null, shown(broken));
  const [finding] = broken.report.cases;
  assert.equal(broken.status, finding.level === "MUST" ? 1 : 0, shown(broken));
  return finding;
}

/**
 * Starts client mode on a free port.
 * @param {Scope} t
 * @param {string} protocol
 * @param {string[]} [args]
 * @returns `url` is a `ws://` base, to which a client may add any path.
 */
export async function listenFor(t, protocol, args = []) {
  const { child, finish } = start(t, [protocol, "--listen", "127.0.0.1:0", ...args]);
  const [, port] = await child.printed(/ws:\/\/127\.0\.0\.1:(\d+)/);
  const [sha256] = await child.printed(/\b[0-9a-f]{64}\b/);
  return { url: `ws://127.0.0.1:${port}`, port: Number(port), sha256, child, done: finish() };
}

/**
 * @param {Scope} t
 * @param {string[]} args
 * @param {RunOptions} [options]
 */
function start(t, args, options) {
  const file = join(tempDir(t), "report.json");
  const timeout = args.includes("--timeout") ? [] : ["--timeout", PATIENT];
  const child = new Child(t, BINARY, ["conform", ...args, ...timeout, "--json", file], options);

  /** @returns {Promise<Run>} */
  const finish = async () => {
    const waiting = { timeout: RUN_MS, state: () => child.stdout.slice(-10) };
    const { code: status } = await until(() => child.exit, "the end of the run", waiting);
    const report = existsSync(file) ? JSON.parse(readFileSync(file, "utf8")) : undefined;
    /** @type {Map<string, string>} */
    const verdicts = new Map(report?.cases.map((/** @type {any} */ it) => [it.id, it.verdict]));
    const failed = [...verdicts.keys()].filter((id) => verdicts.get(id) === "fail");
    const [stdout, stderr] = [child.stdout.join("\n"), child.stderr.join("\n")];
    return { status, stdout, stderr, report, failed, verdicts };
  };
  return { child, finish };
}

/**
 * The report of a run, which must have failed and skipped nothing.
 * @param {Run} run
 */
function cleanReport(run) {
  const unmet = [...run.verdicts].filter(([, it]) => it === "fail" || it === "skipped");
  assert.ok(run.status === 0 && unmet.length === 0, shown(run));
  return run.report;
}

/** @param {string} protocol */
function pathOf(protocol) {
  return protocol === "atomic" ? "/ws" : `/${protocol}`;
}

function tokens() {
  return ["--token", tokenFor({ write: "*" }), "--read-token", tokenFor({ read: "*" })];
}

/**
 * What a run has printed, without the cases that passed.
 * @param {Run} run
 */
function shown({ stdout, stderr }) {
  return `${stdout.replace(/^\[[ \d/]+\] pass .*\n/gm, "")}\n${stderr}`;
}
