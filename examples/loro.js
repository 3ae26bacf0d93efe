// Adds a line to a Loro document, and prints the text whenever it changes.
//
//     node examples/loro.js [URL] [ROOM]

import { LoroAdaptor } from "loro-adaptors/loro";
import { LoroDoc } from "loro-crdt";
import { LoroWebsocketClient } from "loro-websocket";
import WebSocket from "ws";

const [gateway = "ws://127.0.0.1:8787", roomId = "guestbook"] = process.argv.slice(2);

// The client uses the global WebSocket, which Node has only from version 22.
Object.assign(globalThis, { WebSocket });

const doc = new LoroDoc();
const text = doc.getText("text");

console.log(`Connecting to ${gateway}`);
const client = new LoroWebsocketClient({ url: `${gateway}/loro` });
await client.waitConnected();
const room = await client.join({ roomId, crdtAdaptor: new LoroAdaptor(doc) });
await room.waitForReachingServerVersion();

text.subscribe(() => console.log(`--- ${roomId}\n${text.toString()}`));
text.insert(text.length, `Hello from Loro, process ${process.pid}\n`);
doc.commit();
