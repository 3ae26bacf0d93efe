// The routes that are open, those in trouble first.

import { causeOf, read } from "./api.js";
import { badge, byId, element, show } from "./dom.js";
import { linkTo } from "./rooms.js";

/**
 * @typedef {object} Link
 * @property {string} room
 * @property {string} to
 * @property {"linked" | "connecting" | "down" | "refused"} state
 * @property {string | null} reason
 * @property {{ updates: number, bytes: number }} backlog
 * @property {number} dropped_events
 */

const SHOWN = 20;
const TONES = /** @type {const} */ ({
  linked: "good",
  connecting: "",
  down: "bad",
  refused: "bad",
});

export async function showLinks() {
  try {
    const { links, total } = await read("/api/links");
    byId("routes").hidden = total === 0;
    byId("link-count").textContent = total > SHOWN ? `${SHOWN} of ${total}` : "";
    show(byId("links"), links.slice(0, SHOWN).map(row));
  } catch (error) {
    byId("link-count").textContent = causeOf(error);
  }
}

/** @param {Link} link */
function row({ room, to, state, reason, backlog, dropped_events: dropped }) {
  const count = (/** @type {number} */ amount, /** @type {string} */ unit) =>
    amount > 0 ? [`${amount.toLocaleString("en")} ${unit}${amount === 1 ? "" : "s"}`] : [];
  const owed = [...count(backlog.updates, "update"), ...count(backlog.bytes, "byte")];
  const cells = [
    element("a", { href: linkTo(room) }, element("bdi", {}, room)),
    element("bdi", {}, to),
    badge(state, TONES[state]),
    [...owed, ...count(dropped, "dropped event")].join(", "),
    element("bdi", {}, reason ?? ""),
  ];
  return element("tr", {}, ...cells.map((cell) => element("td", {}, cell)));
}
