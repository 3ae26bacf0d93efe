// Waiting on conditions, with a failure that says what never happened.

import { setTimeout as sleep } from "node:timers/promises";
import { inspect } from "node:util";

/** Only a failing test waits this long, so it is set for a debug build on a busy machine. */
const TIMEOUT_MS = Number(process.env.SYNCMUX_TEST_TIMEOUT_MS ?? 45_000);
const POLL_MS = 10;

/**
 * @typedef {object} WaitOptions
 * @property {number} [timeout] In milliseconds.
 * @property {() => unknown} [state] What to show if the time runs out.
 */

/**
 * Polls until `condition` gives something truthy, and returns that. If it throws, so does this.
 * @template T
 * @param {() => T | Promise<T>} condition
 * @param {string} [what] What is awaited. By default, the source of the condition.
 * @param {WaitOptions} [options]
 * @returns {Promise<Exclude<NonNullable<T>, false>>}
 */
export async function until(condition, what = String(condition), options = {}) {
  const deadline = performance.now() + (options.timeout ?? TIMEOUT_MS);
  for (;;) {
    const value = await condition();
    if (value) return /** @type {Exclude<NonNullable<T>, false>} */ (value);
    if (performance.now() > deadline) throw timedOut(what, options);
    await sleep(POLL_MS);
  }
}

/**
 * Awaits a promise that might never settle, as several in the published clients may not.
 * @template T
 * @param {Promise<T>} promise
 * @param {string} what
 * @param {WaitOptions} [options]
 * @returns {Promise<T>}
 */
export function within(promise, what, options = {}) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(timedOut(what, options)), options.timeout ?? TIMEOUT_MS);
    promise.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

/**
 * @param {string} what
 * @param {WaitOptions} options
 */
function timedOut(what, { timeout = TIMEOUT_MS, state }) {
  const shown = state && inspect(state(), { depth: 4, maxArrayLength: 20, maxStringLength: 300 });
  return new Error(`waited ${timeout} ms for ${what}${shown ? `\nlast seen: ${shown}` : ""}`);
}
