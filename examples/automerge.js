// Adds a line to an Automerge document, and prints the text whenever it changes.
// Without a DOCUMENT it creates one, and prints the command that joins it.
//
//     node examples/automerge.js [URL] [DOCUMENT]

import { Repo, splice } from "@automerge/automerge-repo";
import { WebSocketClientAdapter } from "@automerge/automerge-repo-network-websocket";

/** @import { AnyDocumentId, DocHandle } from "@automerge/automerge-repo" */

const [gateway = "ws://127.0.0.1:8787", id] = process.argv.slice(2);

console.log(`Connecting to ${gateway}`);
const repo = new Repo({ network: [new WebSocketClientAdapter(`${gateway}/automerge`)] });
await new Promise((resolve) => repo.networkSubsystem.once("peer", resolve));

/** @type {DocHandle<{ text: string }>} */
const handle = id ? await repo.find(/** @type {AnyDocumentId} */ (id)) : repo.create({ text: "" });
console.log(`Join with: node examples/automerge.js ${gateway} ${handle.url}`);

handle.on("change", ({ doc }) => console.log(`--- ${handle.url}\n${doc.text}`));
handle.change((doc) => {
  splice(doc, ["text"], doc.text.length, 0, `Hello from Automerge, process ${process.pid}\n`);
});
