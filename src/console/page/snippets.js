// The code that connects each stock client to the room that is open.

import { token } from "./api.js";
import { byId, showTabs } from "./dom.js";

/** @typedef {Record<string, string>} Address */

const quote = JSON.stringify;

/** @type {Record<string, (address: Address, query: string) => string>} */
const SNIPPETS = {
  loro: ({ url, room }, query) => `import { LoroAdaptor } from "loro-adaptors/loro";
import { LoroDoc } from "loro-crdt";
import { LoroWebsocketClient } from "loro-websocket";

const doc = new LoroDoc();
const client = new LoroWebsocketClient({ url: ${quote(url)}${query} });
await client.waitConnected();
await client.join({ roomId: ${quote(room)}, crdtAdaptor: new LoroAdaptor(doc) });`,

  yjs({ url }, query) {
    const cut = url.lastIndexOf("/");
    const options = query && ", { params: { token } }";
    return `import { WebsocketProvider } from "y-websocket";
import * as Y from "yjs";

const doc = new Y.Doc();
new WebsocketProvider(${quote(url.slice(0, cut))}, ${quote(url.slice(cut + 1))}, doc${options});`;
  },

  automerge: ({ url, document }, query) => `import { Repo } from "@automerge/automerge-repo";
import { WebSocketClientAdapter } from "@automerge/automerge-repo-network-websocket";

const repo = new Repo({ network: [new WebSocketClientAdapter(${quote(url)}${query})] });
const handle = ${document ? `await repo.find(${quote(document)})` : "repo.create({})"};`,

  atomic: ({ url, subject }) => `import { Store } from "@tomic/lib";

const store = new Store({ serverUrl: ${quote(new URL(url).origin.replace("ws", "http"))}, agent });
const resource = await store.getResource(${quote(subject)});`,

  silt: ({ url }, query) => `const socket = new WebSocket(${quote(url)}${query});
socket.onmessage = ({ data }) => console.log(JSON.parse(data));
socket.onopen = () => {
  socket.send(JSON.stringify({ t: "hello", id: crypto.randomUUID() }));
  socket.send(JSON.stringify({ t: "presence", state: { x: 0, y: 0 } }));
};`,
};

let chosen = "loro";
let shown = "";

byId("copy").onclick = () => {
  getSelection()?.selectAllChildren(byId("snippet"));
  // Only a secure page has a clipboard. Elsewhere the selection is ready for Ctrl-C.
  navigator.clipboard?.writeText(byId("snippet").textContent ?? "").catch(() => {});
};

/** @param {Record<string, Address | undefined>} addresses By protocol. */
export function showSnippets(addresses = exampleAddresses()) {
  const address = addresses[chosen];
  const query = token.get() ? ' + "?token=" + token' : "";
  const snippet = address
    ? SNIPPETS[chosen](address, query)
    : `// The ${chosen} protocol cannot name this room.`;
  const state = quote([chosen, snippet, addresses]);
  if (state === shown) return;
  shown = state;
  byId("snippet").textContent = snippet;
  showTabs(byId("clients"), Object.keys(SNIPPETS), chosen, (name) => {
    chosen = name;
    showSnippets(addresses);
  });
}

function exampleAddresses() {
  const [base, room] = [location.origin.replace("http", "ws"), "my-room"];
  return {
    loro: { url: `${base}/loro`, room },
    yjs: { url: `${base}/yjs/${room}` },
    automerge: { url: `${base}/automerge` },
    atomic: { url: `${base}/atomic`, subject: room },
    silt: { url: `${base}/silt/${room}` },
  };
}
