// The page. Its three clients share nothing here: every edit goes through the gateway.

import { automergeClient } from "./automerge.js";
import { loroClient } from "./loro.js";
import { Pane } from "./pane.js";
import { DEFAULT_GATEWAY, DEFAULT_ROOM, findRoom } from "./room.js";
import { yjsClient } from "./yjs.js";

const WELCOME = `Type in any editor, and the other two follow.

Then switch one offline, edit on both sides, and switch it back on. Nothing is lost. 🎉
`;
const RETRY_MS = 2000;

const query = new URLSearchParams(location.search);
const gateway = query.get("gateway") || DEFAULT_GATEWAY;
const room = query.get("room") || DEFAULT_ROOM;

const panes = ["yjs", "loro", "automerge"].map((id) => new Pane(element(id), compare));
const [yjs, loro, automerge] = panes;
element("room").textContent = room;

const addresses = await waitForRoom();
const welcome = room === DEFAULT_ROOM ? WELCOME : undefined;
yjs.start(yjsClient(yjs, addresses.yjs, welcome), addresses.yjs.url);
loro.start(loroClient(loro, addresses.loro), addresses.loro.url);
automerge.start(automergeClient(automerge, addresses.automerge), addresses.automerge.url);

/** Shows what is wrong with the gateway, until it has been put right. */
async function waitForRoom() {
  const problem = element("problem");
  for (;;) {
    try {
      const addresses = await findRoom(gateway, room);
      problem.textContent = "";
      return addresses;
    } catch (error) {
      const { message } = /** @type {Error} */ (error);
      // Writing it again would drop the selection of someone who is copying the command.
      if (problem.textContent !== message) problem.textContent = message;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
    }
  }
}

function compare() {
  element("gateway").dataset.same = String(panes.every(({ text }) => text === yjs.text));
}

/** @param {string} id */
function element(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}
