// loro-websocket's SimpleServer. If `JOIN_TOKEN` is set, a join's payload must be that, or
// `READ_TOKEN` for a reader.

import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { CrdtType } from "loro-protocol";
import { SimpleServer } from "loro-websocket/server";

import { directory, HOST, port } from "./command.js";

/** @import { SimpleServerConfig } from "loro-websocket/server" */

const { JOIN_TOKEN, READ_TOKEN } = process.env;

/** @type {SimpleServerConfig} */
const config = { host: HOST, port };

if (JOIN_TOKEN) {
  config.authenticate = async (_room, _kind, payload) => {
    const token = Buffer.from(payload).toString();
    if (token === JOIN_TOKEN) return "write";
    return token === READ_TOKEN ? "read" : null;
  };
}

if (directory) Object.assign(config, storageIn(directory));

const server = new SimpleServer(config);
process.once("SIGTERM", () => server.stop().then(() => process.exit()));
await server.start();

/**
 * Stores `%LOR` documents only.
 * @param {string} folder
 * @returns {Partial<SimpleServerConfig>}
 */
function storageIn(folder) {
  mkdirSync(folder, { recursive: true });
  const fileOf = (/** @type {string} */ room) => join(folder, `${encodeURIComponent(room)}.loro`);
  return {
    async onLoadDocument(room, kind) {
      return kind === CrdtType.Loro && existsSync(fileOf(room)) ? readFileSync(fileOf(room)) : null;
    },
    // The server passes NaN as the kind here, so a document is known by its first bytes.
    async onSaveDocument(room, _kind, data) {
      if (Buffer.from(data.subarray(0, 4)).toString() === "loro") writeFileSync(fileOf(room), data);
    },
  };
}
