// Joins a Silt room, greets whoever is there, and prints what the others do.
//
//     node examples/silt.js [URL] [ROOM]

import WebSocket from "ws";

import { Room } from "./silt/client.js";

const [gateway = "ws://127.0.0.1:8787", name = "guestbook"] = process.argv.slice(2);

// The client uses the global WebSocket, which Node has only from version 22.
Object.assign(globalThis, { WebSocket });

/** Quoting keeps the others' text from controlling the terminal. */
const quote = JSON.stringify;

console.log(`Connecting to ${gateway}`);
const room = new Room(gateway, name, { id: `node-${process.pid}` });
room.setPresence({ name: `Process ${process.pid}` });

room.on("status", (status) => {
  if (status !== "joined") return;
  console.log(`--- ${name}`);
  for (const [id, state] of room.peers) console.log(`${quote(id)} is here: ${quote(state)}`);
  room.send(`Hello from Silt, process ${process.pid}`);
});
room.on("join", ({ id }) => console.log(`${quote(id)} joined`));
room.on("presence", ({ id, state }) => console.log(`${quote(id)} is now ${quote(state)}`));
room.on("event", ({ from, event }) => console.log(`${quote(from)} says ${quote(event)}`));
room.on("leave", ({ id, reason }) => console.log(`${quote(id)} is gone: ${reason}`));
room.on("error", ({ message }) => console.error(message));

process.once("SIGINT", () => room.close());
