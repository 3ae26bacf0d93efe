// The Loro editor: loro-codemirror and loro-websocket.

import { LoroAdaptor } from "loro-adaptors/loro";
import { LoroSyncPlugin } from "loro-codemirror";
import { LoroDoc } from "loro-crdt";
import { LoroWebsocketClient } from "loro-websocket";

import { TEXT } from "./room.js";

/** @import { Client, Pane } from "./pane.js" */
/** @import { Addresses } from "./room.js" */

/**
 * @param {Pane} pane
 * @param {Addresses["loro"]} address
 * @returns {Client}
 */
export function loroClient(pane, { url, room }) {
  const doc = new LoroDoc();
  const binding = LoroSyncPlugin(doc, () => doc.getText(TEXT));
  pane.edit("", binding);
  // The binding ignores the editor's first update, which must not be a keystroke.
  queueMicrotask(() => pane.view.dispatch({}));

  let disconnect = () => {};
  return {
    // A new client each time, because one that is closed during its first join never joins.
    connect() {
      const client = new QuietClient({ url, reconnect: { maxDelayMs: 2000 } });
      const crdtAdaptor = new LoroAdaptor(doc);
      /** @param {string} status */
      const onStatusChange = (status) => (pane.connected = status === "joined");
      let isClosed = false;
      client.join({ roomId: room, crdtAdaptor, onStatusChange }).catch((error) => {
        if (!isClosed) throw error;
      });
      disconnect = () => {
        isClosed = true;
        crdtAdaptor.destroy();
        client.destroy();
      };
    },
    disconnect: () => disconnect(),
  };
}

/** The stock client leaves a rejection unhandled if it is closed while it connects. */
class QuietClient extends LoroWebsocketClient {
  /** @type {LoroWebsocketClient["connect"]} */
  connect(options) {
    const connected = super.connect(options);
    connected.catch(() => {});
    return connected;
  }
}
