// The Yjs editor: y-codemirror.next and y-websocket.

import { yCollab } from "y-codemirror.next";
import { WebsocketProvider } from "y-websocket";
import * as Y from "yjs";

import { TEXT } from "./room.js";

/** @import { Client, Pane } from "./pane.js" */
/** @import { Addresses } from "./room.js" */

/**
 * @param {Pane} pane
 * @param {Addresses["yjs"]} address
 * @param {string} [welcome] The text for a room that nobody has written in yet.
 * @returns {Client}
 */
export function yjsClient(pane, { url }, welcome) {
  const doc = new Y.Doc();
  pane.edit("", yCollab(doc.getText(TEXT), null, { undoManager: false }));

  const slash = url.lastIndexOf("/");
  const [server, room] = [url.slice(0, slash), url.slice(slash + 1)];
  // With BroadcastChannel on, two tabs would reach each other without the gateway.
  const provider = new WebsocketProvider(server, room, doc, { connect: false, disableBc: true });
  provider.on("sync", (synced) => {
    pane.connected = synced;
    if (synced && welcome && doc.store.clients.size === 0) Y.applyUpdate(doc, firstEdit(welcome));
  });
  return provider;
}

/**
 * The same update in every tab, so that tabs which open at once do not write the text twice.
 * @param {string} text
 */
function firstEdit(text) {
  const doc = new Y.Doc();
  doc.clientID = 1;
  doc.getText(TEXT).insert(0, text);
  return Y.encodeStateAsUpdate(doc);
}
