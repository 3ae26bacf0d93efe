// The list of rooms, a page at a time.

import { causeOf, read } from "./api.js";
import { badge, byId, element, show } from "./dom.js";

/** @typedef {{ name: string, members: number, bridged: boolean }} Listed */

const PAGE_SIZE = 50;
const prefix = /** @type {HTMLInputElement} */ (byId("prefix"));

/** @type {string[]} The name after which each page past the first starts. */
let trail = [];
/** @type {string | null} */
let next = null;
let latestRequest = 0;

prefix.oninput = () => turnTo([]);
byId("next").onclick = () => next !== null && turnTo([...trail, next]);
byId("previous").onclick = () => turnTo(trail.slice(0, -1));
byId("find").onsubmit = (event) => {
  event.preventDefault();
  if (prefix.value) location.hash = linkTo(prefix.value);
};

/** The room that the address names. */
export function chosenRoom() {
  return new URLSearchParams(location.hash.slice(1)).get("room");
}

export async function showRooms() {
  const request = ++latestRequest;
  const query = new URLSearchParams({ prefix: prefix.value, limit: String(PAGE_SIZE) });
  trail.slice(-1).forEach((after) => query.set("after", after));
  try {
    const page = await read(`/api/rooms?${query}`);
    if (request !== latestRequest) return;
    next = page.next;
    show(byId("rooms"), page.rooms.map(item));
    const none = prefix.value
      ? "No room starts so."
      : "None yet. A client makes one by joining it.";
    byId("no-rooms").textContent = page.rooms.length > 0 ? "" : none;
    byId("next").hidden = next === null;
    byId("previous").hidden = trail.length === 0;
  } catch (error) {
    byId("no-rooms").textContent = causeOf(error);
  }
}

/** @param {string[]} pages */
function turnTo(pages) {
  trail = pages;
  return showRooms();
}

/** @param {string} room */
export function linkTo(room) {
  return `#${new URLSearchParams({ room })}`;
}

/** @param {Listed} room */
function item({ name, members }) {
  const link = { href: linkTo(name), title: name, ariaCurrent: String(name === chosenRoom()) };
  const count = badge(members > 0 ? `${members} here` : "", "good");
  return element("li", {}, element("a", link, element("bdi", {}, name), count));
}
