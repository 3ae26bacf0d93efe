// The operator's commands.

import assert from "node:assert/strict";
import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";

import { BINARY, Child } from "./process.js";
import { tempDir } from "./scope.js";

/** @import { Scope } from "./scope.js" */
/** @typedef {{ env?: Record<string, string>, cwd?: string }} CommandOptions */

/**
 * Runs a command that must succeed.
 * @param {Scope} t
 * @param {string[]} args
 * @param {CommandOptions} [options]
 */
export async function succeeds(t, args, options) {
  const { code, stdout, stderr } = await run(t, args, options);
  assert.equal(code, 0, stderr);
  return { stdout, stderr };
}

/**
 * Runs a command that must fail with status 1, and say `reason`.
 * @param {Scope} t
 * @param {string[]} args
 * @param {RegExp} reason
 * @param {CommandOptions} [options]
 */
export async function fails(t, args, reason, options) {
  const { code, stdout, stderr } = await run(t, args, options);
  assert.match(stderr, reason);
  assert.equal(code, 1, stderr);
  return { stdout, stderr };
}

/**
 * A new directory with these files.
 * @param {Scope} t
 * @param {Record<string, string | Uint8Array>} files
 */
export function directoryOf(t, files) {
  const directory = tempDir(t);
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, name)), { recursive: true });
    writeFileSync(join(directory, name), content);
  }
  return directory;
}

/**
 * @param {Scope} t
 * @param {string[]} args
 * @param {CommandOptions} [options]
 */
async function run(t, args, options) {
  const child = new Child(t, BINARY, args, { cwd: tempDir(t), ...options });
  const { code } = await child.exited();
  return { code, stdout: child.stdout.join("\n"), stderr: child.stderr.join("\n") };
}
