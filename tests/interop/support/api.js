// The HTTP API, as a backend would call it.

import assert from "node:assert/strict";

import { defer } from "./scope.js";
import { until } from "./wait.js";

/** @import { Gateway } from "./gateway.js" */
/** @import { Scope } from "./scope.js" */

/**
 * One request. A body that is not text or bytes goes as JSON, and a JSON answer is parsed.
 * @param {Gateway} gateway
 * @param {string} method
 * @param {string} path
 * @param {any} [body]
 * @param {Record<string, string>} [headers]
 * @returns {Promise<{ status: number, headers: Headers, body: any }>}
 */
export async function call(gateway, method, path, body, headers) {
  const isRaw = typeof body === "string" || body instanceof Uint8Array;
  const init = { method, headers, body: isRaw ? /** @type {any} */ (body) : JSON.stringify(body) };
  const response = await fetch(gateway.httpUrl + path, init);
  const isJson = response.headers.get("content-type") === "application/json";
  return {
    status: response.status,
    headers: response.headers,
    body: isJson ? await response.json() : new Uint8Array(await response.arrayBuffer()),
  };
}

/** The routes of one room. */
export class RoomApi {
  /**
   * @param {Gateway} gateway
   * @param {string} name
   * @param {Record<string, string>} [headers]
   */
  constructor(gateway, name, headers) {
    this.gateway = gateway;
    this.path = `/api/rooms/${encodeURIComponent(name)}`;
    this.headers = headers;
  }

  /**
   * Asserts the status, and returns the body.
   * @param {number} status
   * @param {string} method
   * @param {string} [rest]
   * @param {any} [body]
   */
  async expect(status, method, rest = "", body = undefined) {
    const answer = await call(this.gateway, method, this.path + rest, body, this.headers);
    assert.equal(answer.status, status, `${method} ${rest}: ${answer.status} ${answer.body.error}`);
    return answer.body;
  }

  status() {
    return this.expect(200, "GET");
  }

  json(query = "") {
    return this.expect(200, "GET", `/json${query}`);
  }

  /** @param {object[]} operations */
  patch(operations, query = "") {
    return this.expect(204, "PATCH", `/json${query}`, operations);
  }

  /**
   * Follows the room until the test ends.
   * @param {Scope} t
   */
  async follow(t, query = "") {
    const abort = new AbortController();
    defer(t, () => abort.abort());
    const url = `${this.gateway.httpUrl}${this.path}/events${query}`;
    const response = await fetch(url, { headers: this.headers, signal: abort.signal });
    assert.equal(response.headers.get("content-type"), "text/event-stream");
    return new EventStream(response, abort);
  }
}

class EventStream {
  /** @type {Array<{ type: string, data: any }>} */
  all = [];
  /** @type {unknown} `true` after a clean end, or the error. */
  finished = false;

  /**
   * @param {Response} response
   * @param {AbortController} abort
   */
  constructor(response, abort) {
    this.close = () => abort.abort();
    this.#read(response).then(
      () => (this.finished = true),
      (error) => (this.finished = error),
    );
  }

  /** @param {string} type */
  of(type) {
    return this.all.filter((event) => event.type === type).map(({ data }) => data);
  }

  /**
   * Waits until the latest event of a type passes a test, and returns its data.
   * @param {string} type
   * @param {(data: any) => unknown} [passes]
   */
  async latest(type, passes = () => true) {
    const state = () => ({ last: this.all.slice(-5), finished: this.finished });
    await until(() => this.of(type).slice(-1).some(passes), `a fitting ${type}`, { state });
    return this.of(type).at(-1);
  }

  /** Waits for `end` and the close, and returns the cause. */
  async ended() {
    assert.equal(await until(() => this.finished, "the stream to end"), true);
    assert.equal(this.all.at(-1)?.type, "end");
    return this.of("end")[0].cause;
  }

  /** @param {Response} response */
  async #read(response) {
    let text = "";
    const decoder = new TextDecoder();
    for await (const chunk of /** @type {any} */ (response.body)) {
      const blocks = (text + decoder.decode(chunk, { stream: true })).split("\n\n");
      text = blocks.pop() ?? "";
      for (const block of blocks.filter((it) => !it.startsWith(":"))) {
        const [, type, data] =
          block.match(/^event: (\w+)\ndata: ([^\r\n]*)$/) ?? assert.fail(block);
        this.all.push({ type, data: JSON.parse(data) });
      }
    }
  }
}

/** @type {(path: string, value: unknown) => object} */
export const add = (path, value) => ({ op: "add", path, value });

/** @type {(path: string, value: unknown) => object} */
export const replace = (path, value) => ({ op: "replace", path, value });
