// Signs in, and keeps the parts of the page fresh.

import { causeOf, read, Refusal, token } from "./api.js";
import { byId, repeat } from "./dom.js";
import { showLinks } from "./links.js";
import { openRoom, refreshRoom } from "./room.js";
import { chosenRoom, showRooms } from "./rooms.js";
import { showTraffic } from "./traffic.js";

const REFRESH_MS = 1000;
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
let needsToken = false;

byId("sign-in").onsubmit = (event) => {
  event.preventDefault();
  const input = /** @type {HTMLInputElement} */ (byId("token"));
  // A pasted token often has a line break in it, which no header may.
  token.set(input.value.replace(/[^!-~]/g, ""));
  input.value = "";
  needsToken = false;
};

byId("sign-out").onclick = () => {
  token.set(null);
  location.reload();
};

addEventListener("hashchange", () => {
  if (!main.hidden) Promise.all([openRoom(chosenRoom()), showRooms()]);
});

repeat(REFRESH_MS, async () => {
  if (!needsToken && (await showGateway()))
    await Promise.all([showRooms(), refreshRoom(), showLinks()]);
});

/** Returns whether the gateway answers, and lets this visitor in. */
async function showGateway() {
  try {
    const [stats, readiness] = await Promise.all([read("/api/stats"), fetch("/readyz")]);
    byId("about").textContent = `${stats.version}, up ${duration(stats.uptime_seconds)}`;
    showHealth((await readiness.text()).trim(), readiness.ok);
    showTraffic(stats);
    if (main.hidden) setSignedIn(true);
    return true;
  } catch (error) {
    needsToken = error instanceof Refusal && [401, 403].includes(error.status);
    showHealth(needsToken ? "" : causeOf(error), false);
    if (needsToken) {
      byId("refusal").textContent = token.get() ? causeOf(error) : "";
      token.set(null);
      setSignedIn(false);
    }
    return false;
  }
}

/** @param {boolean} isSignedIn */
function setSignedIn(isSignedIn) {
  main.hidden = !isSignedIn;
  byId("sign-in").hidden = isSignedIn;
  byId("sign-out").hidden = !token.get();
  openRoom(isSignedIn ? chosenRoom() : null);
}

/**
 * @param {string} text
 * @param {boolean} isGood
 */
function showHealth(text, isGood) {
  Object.assign(byId("health"), {
    textContent: text,
    className: `badge ${isGood ? "good" : "bad"}`,
  });
}

/** @param {number} seconds */
function duration(seconds) {
  const units = Object.entries({ d: 86_400, h: 3600, min: 60 });
  const [unit, length] = units.find(([, length]) => seconds >= 2 * length) ?? ["s", 1];
  return `${Math.floor(seconds / length)} ${unit}`;
}
