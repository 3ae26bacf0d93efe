// @y/websocket-server's own program. It stores in LevelDB, and answers a document's first client
// before it has read what is stored.

import { directory, HOST, port } from "./command.js";

Object.assign(process.env, { HOST, PORT: String(port) }, directory && { YPERSISTENCE: directory });

const manifest = import.meta.resolve("@y/websocket-server/package.json");
await import(new URL("src/server.js", manifest).href);
