// The operator's side: a scrape of the metrics, and an endpoint for webhooks.

import assert from "node:assert/strict";
import { createHmac, randomBytes } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { buffer } from "node:stream/consumers";

import { defer } from "./scope.js";
import { until } from "./wait.js";

/** @import { Gateway } from "./gateway.js" */
/** @import { Scope } from "./scope.js" */

/**
 * Every sample by its series, without the prefix: `updates_total{kind="yjs"}`.
 * @param {Gateway} gateway
 * @returns {Promise<Record<string, number>>}
 */
export async function scrape(gateway) {
  const headers = gateway.adminHeaders;
  const lines = (await (await fetch(`${gateway.httpUrl}/metrics`, { headers })).text()).split("\n");
  assert.deepEqual(lines.splice(-2), ["# EOF", ""]);
  const samples = lines
    .filter((line) => !/^# (HELP|TYPE) syncmux_/.test(line))
    .map((line) => {
      const [, series, value] = /^syncmux_(\w+(?:\{.*\})?) (\S+)$/.exec(line) ?? assert.fail(line);
      return [series, Number(value)];
    });
  return Object.fromEntries(samples);
}

/**
 * Waits until a series has a value.
 * @param {Gateway} gateway
 * @param {string} series
 * @param {number} expected
 */
export async function measured(gateway, series, expected) {
  /** @type {number | undefined} */
  let seen;
  const matches = async () => (seen = (await scrape(gateway))[series]) === expected;
  await until(matches, `${series} to be ${expected}`, { state: () => seen });
}

/**
 * @typedef {object} Delivery
 * @property {string} id
 * @property {string} text The body as it came.
 * @property {import("node:http").IncomingHttpHeaders} headers
 * @property {any} data
 * @property {(status: number) => void} answer
 */

/** A backend on loopback. A request that is not signed for it fails the test. */
export class Endpoint {
  /** @type {Delivery[]} */
  deliveries = [];
  /** @type {(delivery: Delivery) => number | undefined} No status leaves a request unanswered. */
  status = () => 204;
  url = "";
  #key = randomBytes(32);
  secret = `whsec_${this.#key.toString("base64")}`;

  /** @param {Scope} t */
  static async start(t) {
    const endpoint = new Endpoint();
    /** @type {unknown[]} */
    const faults = [];
    const server = createServer((request, response) => {
      endpoint.#receive(request, response).catch((fault) => faults.push(fault));
    });
    await once(server.listen(0, "127.0.0.1"), "listening");
    const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
    endpoint.url = `http://127.0.0.1:${port}/private-path?key=private-query`;
    defer(t, () => {
      server.close().closeAllConnections();
      assert.deepEqual(faults, []);
    });
    return endpoint;
  }

  /**
   * A `[[webhook]]` table that leads here, with short waits.
   * @param {Record<string, unknown>} [keys]
   */
  table(keys = {}) {
    const times = { debounce_time: "1ms", retry_time: "10ms", request_time: "1h" };
    const lines = Object.entries({
      rooms: "*",
      url: this.url,
      secret: this.secret,
      ...times,
      ...keys,
    })
      .filter(([, value]) => value !== undefined)
      .map(([key, value]) => `${key} = ${JSON.stringify(value)}\n`);
    return `[[webhook]]\n${lines.join("")}`;
  }

  /** @param {string} room */
  of(room) {
    return this.deliveries.filter(({ data }) => data.room === room);
  }

  /**
   * Waits for a room's first delivery, or a later one.
   * @param {string} room
   */
  nth(room, number = 1) {
    const state = () => this.deliveries.map(({ text }) => text);
    return until(() => this.of(room)[number - 1], `delivery ${number} for ${room}`, { state });
  }

  /**
   * @param {import("node:http").IncomingMessage} request
   * @param {import("node:http").ServerResponse} response
   */
  async #receive(request, response) {
    const { headers } = request;
    const [id, timestamp] = [String(headers["webhook-id"]), headers["webhook-timestamp"]];
    const text = (await buffer(request)).toString();
    const signature = createHmac("sha256", this.#key).update(`${id}.${timestamp}.${text}`);
    assert.equal(headers["webhook-signature"], `v1,${signature.digest("base64")}`);
    assert(Math.abs(Date.now() / 1000 - Number(timestamp)) < 300, `timestamp ${timestamp}`);
    assert.equal(`${request.method} ${request.url}`, "POST /private-path?key=private-query");
    assert.equal(headers["content-type"], "application/json");

    /** @param {number} status */
    const answer = (status) => void response.writeHead(status, { location: "/elsewhere" }).end();
    const delivery = { id, text, headers, data: JSON.parse(text).data, answer };
    this.deliveries.push(delivery);
    const status = this.status(delivery);
    if (status) answer(status);
  }
}
