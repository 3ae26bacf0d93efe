// automerge-repo as a sync server: it takes every document, and offers none unasked.

import { createServer } from "node:http";
import { Repo } from "@automerge/automerge-repo";
import { WebSocketServerAdapter } from "@automerge/automerge-repo-network-websocket";
import { NodeFSStorageAdapter } from "@automerge/automerge-repo-storage-nodefs";
import { WebSocketServer } from "ws";

import { directory, HOST, port } from "./command.js";

const listener = createServer();
const server = new WebSocketServer({ server: listener });
const repo = new Repo({
  network: [new WebSocketServerAdapter(/** @type {any} */ (server))],
  storage: directory ? new NodeFSStorageAdapter(directory) : undefined,
  sharePolicy: async () => false,
  enableRemoteHeadsGossiping: process.env.GOSSIP === "1",
});

// Until then the adapter ignores whoever connects.
await repo.networkSubsystem["peerMetadata"];
listener.listen(port, HOST);

process.once("SIGTERM", async () => {
  // A document that was asked for and never found cannot be saved.
  const held = Object.values(repo.handles).filter((handle) => handle.isReady());
  await repo.flush(held.map(({ documentId }) => documentId));
  process.exit();
});
