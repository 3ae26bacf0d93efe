// What the servers' scripts share: `node SCRIPT [PORT] [DIRECTORY]`, and the line that names the port.

import { subscribe } from "node:diagnostics_channel";

export const HOST = "127.0.0.1";

/** A free one by default. */
export const port = Number(process.argv[2] ?? 0);

/** @type {string | undefined} Where documents are stored. Without it they are kept in memory. */
export const directory = process.argv[3];

// Two of the servers keep their listener to themselves, so Node is asked which port it got.
subscribe("tracing:net.server.listen:asyncEnd", (/** @type {any} */ { server }) => {
  console.log(`listening on ws://${HOST}:${server.address().port}`);
});
