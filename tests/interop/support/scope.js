// Clean-up that is tied to a test.

import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/**
 * The part of node:test's context that the support code uses.
 * @typedef {object} Scope
 * @property {(hook: () => Promise<void>) => void} after
 * @property {(message: string) => void} [diagnostic]
 * @property {boolean} [passed]
 */

/** @type {WeakMap<Scope, Array<() => unknown>>} */
const stacks = new WeakMap();

/**
 * Runs `cleanUp` when the test ends. Unlike `t.after`, the newest runs first, so clients go before
 * their gateway, and one that throws does not keep the others from running.
 * @param {Scope} t
 * @param {() => unknown} cleanUp
 */
export function defer(t, cleanUp) {
  const stack = stacks.get(t) ?? [];
  if (!stacks.has(t)) {
    stacks.set(t, stack);
    t.after(() => unwind(stack));
  }
  stack.push(cleanUp);
}

/**
 * An empty directory that lasts as long as the test.
 * @param {Scope} t
 */
export function tempDir(t) {
  const path = mkdtempSync(join(tmpdir(), "syncmux-test-"));
  defer(t, () => rmSync(path, { recursive: true, force: true }));
  return path;
}

/** @param {Array<() => unknown>} stack */
async function unwind(stack) {
  const errors = [];
  while (stack.length > 0) {
    try {
      await stack.pop()?.();
    } catch (error) {
      errors.push(error);
    }
  }
  if (errors.length > 0) throw errors[0];
}
