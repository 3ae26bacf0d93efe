// The Automerge editor: @automerge/automerge-codemirror and automerge-repo.

import { automergeSyncPlugin } from "@automerge/automerge-codemirror";
import { Repo } from "@automerge/automerge-repo";
import { WebSocketClientAdapter } from "@automerge/automerge-repo-network-websocket";

import { TEXT } from "./room.js";

/** @import { AutomergeUrl, DocHandle } from "@automerge/automerge-repo" */
/** @import { Client, Pane } from "./pane.js" */
/** @import { Addresses } from "./room.js" */

/** In place of the adapter's 5 s, so that it comes back about when the other two do. */
const RETRY_MS = 2000;

/**
 * @param {Pane} pane
 * @param {Addresses["automerge"]} address
 * @returns {Client}
 */
export function automergeClient(pane, { url, document }) {
  const repo = new Repo();
  const network = repo.networkSubsystem;
  network.on("peer", () => (pane.connected = true));
  network.on("peer-disconnected", () => (pane.connected = false));

  pane.wait("Waiting for the text. Type in another editor to create it.");
  network.once("peer", async () => {
    // A room that nobody has written in is unavailable, until the gateway sends its first change.
    const allowableStates = ["ready", "unavailable"];
    bind(pane, await repo.find(/** @type {AutomergeUrl} */ (document), { allowableStates }));
  });

  return {
    connect: () => network.addNetworkAdapter(new Adapter(url, RETRY_MS)),
    disconnect: () => network.adapters.forEach((adapter) => network.removeNetworkAdapter(adapter)),
  };
}

/**
 * Opens the editor once the text exists. It never creates the text: of two texts made under one
 * key, Automerge shows only one.
 * @param {Pane} pane
 * @param {DocHandle<Record<string, unknown>>} handle
 */
function bind(pane, handle) {
  const open = () => {
    const text = handle.isReady() && handle.doc()[TEXT];
    if (typeof text !== "string") return;
    handle.off("change", open);
    pane.edit(text, automergeSyncPlugin({ handle, path: [TEXT] }));
  };
  handle.on("change", open);
  open();
}

/** The stock adapter connects again if it is disconnected while it waits to retry. */
class Adapter extends WebSocketClientAdapter {
  #isClosed = false;

  /** @type {WebSocketClientAdapter["connect"]} */
  connect(peerId, peerMetadata) {
    if (!this.#isClosed) super.connect(peerId, peerMetadata);
  }

  disconnect() {
    this.#isClosed = true;
    if (this.socket) super.disconnect();
  }
}
