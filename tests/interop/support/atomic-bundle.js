// Atomic's own JavaScript client, as tests/unpack-atomic leaves it, and what it needs of a browser.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { format } from "node:util";

import { BrowserSocket } from "./peer.js";

const FOLDER = new URL("../../../.atomic-client/", import.meta.url);

/** Where the client looks for the definitions of properties and classes. */
const VOCABULARY = "https://atomicdata.dev/";

const realFetch = globalThis.fetch;

/** @type {string[]} What the client has written to the console, which is a lot. */
export const clientLog = [];

/** @type {ReturnType<typeof load> | undefined} */
let loading;

/** The client's classes. The first call loads them, and takes over `fetch` and the console. */
export function atomicBundle() {
  return (loading ??= load());
}

/**
 * A `fetch` that reaches one gateway and nothing else. Definitions come from the client's database,
 * which is built with them.
 * @param {() => string} origin
 * @param {(exchange: { method: string, path: string, status: number }) => void} record
 * @returns {(url: string, init?: RequestInit) => Promise<Response>}
 */
export function fetchOnly(origin, record) {
  return async (url, init) => {
    if (url.startsWith(VOCABULARY)) return (await atomicBundle()).definition(url);
    if (new URL(url).origin !== origin()) return notFound(url);
    const response = await realFetch(url, { ...init, redirect: "error" });
    record({ method: init?.method ?? "GET", path: new URL(url).pathname, status: response.status });
    return response;
  };
}

/**
 * The client's local database, in memory. A page runs it in a worker, one request at a time, and
 * this stands in for that worker.
 * @param {string} origin
 */
export async function localDatabase(origin) {
  const db = await (await atomicBundle()).ClientDb.newInMemory(origin);
  /** @type {Promise<unknown>} */
  let last = Promise.resolve();
  /** @type {(task: (...args: any[]) => any) => (...args: any[]) => Promise<any>} */
  const queued =
    (task) =>
    (...args) => {
      const result = last.then(() => task(...args));
      last = result.catch(() => {});
      return result;
    };
  const direct = [
    "applyCommit",
    "blake3Hash",
    "getBlob",
    "getLoroSnapshot",
    "putBlob",
    "removeResource",
  ].map((name) => [name, queued((...args) => db[name](...args))]);

  return {
    ...Object.fromEntries(direct),
    isReady: true,
    isInitialized: true,
    waitForInit: async () => true,
    waitForReady: async () => true,
    getResourceWithSnapshot: queued(async (subject) => {
      const jsonAd = (await db.getResource(subject)) ?? null;
      return { jsonAd, snapshot: jsonAd && db.getLoroSnapshot(subject) };
    }),
    putResourceWithSnapshot: queued(async (subject, jsonAd, snapshot) => {
      await db.putResource(jsonAd);
      if (snapshot) db.putLoroSnapshot(subject, snapshot);
    }),
    getVersionVectorsForDrive: queued(async (drive) =>
      plain(await db.getVersionVectorsForDrive(drive)),
    ),
  };
}

async function load() {
  assert(existsSync(new URL("unpacked-by", FOLDER)), "no Atomic client: run tests/unpack-atomic");
  Object.assign(globalThis, { WebSocket: BrowserSocket, fetch: loopbackFetch });
  divertConsole();

  /** @type {(script: string, wasm: string) => Promise<any>} */
  const withWasm = async (script, wasm) => {
    const module = await import(new URL(script, FOLDER).href);
    module.initSync({ module: readFileSync(new URL(wasm, FOLDER)) });
    return module;
  };
  const Loro = await withWasm("chunk_web-DViy7C7P.js", "loro_wasm_bg-5ZFyxdCj.wasm");
  const { ClientDb } = await withWasm("atomic_wasm.js", "atomic_wasm_bg.wasm");
  const minified = await import(new URL("chunk_dist-j1sr1rXl.js", FOLDER).href);
  const { Jt: Store, Et: Agent, ot: LoroLoader } = minified;
  await LoroLoader.initializeLoro();

  const vocabulary = await ClientDb.newInMemory(null);
  const known = new Set(vocabulary.allSubjects());
  /** @param {string} url */
  const definition = async (url) =>
    known.has(url) ? new Response(await vocabulary.getResource(url)) : notFound(url);
  return { Store, Agent, Loro, ClientDb, definition };
}

/**
 * The database fetches by itself, and the test's own requests come this way too.
 * @param {string | URL | Request} input
 * @param {RequestInit} [init]
 */
async function loopbackFetch(input, init) {
  const url = input instanceof Request ? input.url : String(input);
  return new URL(url).hostname === "127.0.0.1" ? realFetch(input, init) : notFound(url);
}

/** @param {string} url The database throws on a response that has none. */
function notFound(url) {
  return Object.defineProperty(new Response("", { status: 404 }), "url", { value: url });
}

function divertConsole() {
  for (const level of /** @type {const} */ (["debug", "log", "info", "warn", "error"])) {
    const write = console[level];
    console[level] = (...args) => {
      if (new Error().stack?.includes(FOLDER.href)) clientLog.push(format(...args).slice(0, 300));
      else write(...args);
    };
  }
}

/**
 * @param {unknown} value
 * @returns {unknown}
 */
function plain(value) {
  if (!(value instanceof Map)) return value;
  return Object.fromEntries([...value].map(([key, inner]) => [key, plain(inner)]));
}
