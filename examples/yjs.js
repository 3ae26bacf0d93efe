// Adds a line to a Yjs document, and prints the text whenever it changes.
//
//     node examples/yjs.js [URL] [ROOM]

import WebSocket from "ws";
import { WebsocketProvider } from "y-websocket";
import * as Y from "yjs";

const [gateway = "ws://127.0.0.1:8787", room = "guestbook"] = process.argv.slice(2);

// The provider uses the global WebSocket, which Node has only from version 22.
Object.assign(globalThis, { WebSocket });

const doc = new Y.Doc();
const text = doc.getText("text");

console.log(`Connecting to ${gateway}`);
const provider = new WebsocketProvider(`${gateway}/yjs`, room, doc);
await new Promise((resolve) => provider.once("sync", resolve));

text.observe(() => console.log(`--- ${room}\n${text.toString()}`));
text.insert(text.length, `Hello from Yjs, process ${process.pid}\n`);
