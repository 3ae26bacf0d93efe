// The cases, as `--list` prints them.

import assert from "node:assert/strict";

import { succeeds } from "../cli.js";

/** @import { Scope } from "../scope.js" */

/**
 * @param {Scope} t
 * @param {string} protocol
 * @param {string[]} filters
 */
export async function listed(t, protocol, ...filters) {
  const { stdout } = await succeeds(t, ["conform", protocol, "--list", ...filters]);
  return stdout.split("\n").map((line) => {
    const [, id, level, requirement, note] =
      /^(\S+) +(MUST|SHOULD|INTEROP) +(.+?)( \(malformed\))?$/.exec(line) ?? [];
    assert(id && level && requirement, line);
    return { id, level, requirement, malformed: Boolean(note) };
  });
}
