// Pointers travel as presence, and clicks as events. Peers' text only ever becomes `textContent`.

import { Room } from "../silt/client.js";
import { colorOf, lookOf, pointOf } from "./look.js";

/** @import { Look, Point } from "./look.js" */

const ANIMALS = ["Otter", "Heron", "Lynx", "Puffin", "Gecko", "Marten", "Ibis", "Tapir", "Wren"];
const TRANSPORTS = { webtransport: "WebTransport", websocket: "WebSocket" };
/** A hidden tab runs no animations, so its ripples would pile up. */
const MAX_RIPPLES = 50;

const query = new URLSearchParams(location.search);
const gateway = query.get("gateway") ?? "http://127.0.0.1:8787";
const roomName = query.get("room") ?? "cursors";
const room = new Room(gateway, roomName);

const stage = find("#stage");
const nameInput = /** @type {HTMLInputElement} */ (find("#name"));
const ripples = stage.getElementsByClassName("ripple");
/** @type {Map<string, { member: HTMLElement, cursor: HTMLElement }>} */
const views = new Map();
let bounds = stage.getBoundingClientRect();
let lastError = "";

find("#room").textContent = roomName;
nameInput.value = query.get("name") ?? ANIMALS[Math.floor(Math.random() * ANIMALS.length)];
publish();
showAll();

stage.addEventListener("pointermove", (event) => publish(pointerOf(event)));
stage.addEventListener("pointerdown", (event) => {
  room.send({ ripple: pointerOf(event) });
  ripple(pointerOf(event), colorOf(room.id));
});
nameInput.addEventListener("input", () => publish());
addEventListener("resize", () => {
  bounds = stage.getBoundingClientRect();
  showAll();
});
addEventListener("pagehide", () => room.close());
addEventListener("pageshow", ({ persisted }) => persisted && location.reload());

room.on("status", showAll);
room.on("join", showMembership);
room.on("leave", showMembership);
room.on("presence", ({ id }) => show(id));
room.on("error", ({ message }) => (lastError = message));
room.on("event", ({ from, event }) => {
  const point = pointOf(/** @type {any} */ (event)?.ripple, bounds);
  if (point) ripple(point, lookOf(from, room.peers.get(from) ?? null, bounds).color);
});

/** @param {Point} [point] Where the pointer is, if it is on the stage. */
function publish(point) {
  const state = { name: nameInput.value, color: colorOf(room.id), ...point };
  room.setPresence(state);
  showAvatar(find("#self"), lookOf(room.id, state, bounds));
}

/** @param {PointerEvent} event */
function pointerOf({ clientX, clientY }) {
  const round = (/** @type {number} */ fraction) => Math.min(Number(fraction.toFixed(4)), 1);
  return { x: round(clientX / bounds.width), y: round(clientY / bounds.height) };
}

function showAll() {
  new Set([...views.keys(), ...room.peers.keys()]).forEach(show);
  showStatus();
}

/** @param {{ id: string }} peer */
function showMembership({ id }) {
  show(id);
  showStatus();
}

function showStatus() {
  const { status, peers, transport = "websocket" } = room;
  const company =
    peers.size > 0 ? "Move to point. Click to make a ripple." : "Open this page in another window.";
  const [summary, hint] = {
    connecting: ["Connecting…", `Waiting for a gateway at ${gateway}`],
    joined: [`${peers.size + 1} here · ${TRANSPORTS[transport]}`, company],
    closed: ["Disconnected", lastError],
  }[status];
  find("#status").dataset.status = status;
  find("#status").textContent = summary;
  find("#hint").textContent = hint;
}

/**
 * Brings a peer's cursor and list entry up to date, or removes them if it has gone.
 * @param {string} id
 */
function show(id) {
  const { member, cursor } = views.get(id) ?? addView(id);
  if (!room.peers.has(id)) {
    member.remove();
    cursor.remove();
    views.delete(id);
    return;
  }
  const look = lookOf(id, room.peers.get(id), bounds);
  showAvatar(member, look);
  find(".name", member).textContent = find(".name", cursor).textContent = look.name;
  find(".detail", member).textContent = look.detail;

  cursor.hidden = !look.point;
  if (!look.point) return;
  place(cursor, look.point, look.color);
  cursor.classList.toggle("near-right", look.point.x > 0.8);
  cursor.classList.toggle("near-bottom", look.point.y > 0.92);
}

/** @param {string} id */
function addView(id) {
  const view = { member: fromTemplate("#member"), cursor: fromTemplate("#cursor") };
  find("#members").append(view.member);
  stage.append(view.cursor);
  views.set(id, view);
  return view;
}

/**
 * @param {HTMLElement} member
 * @param {Look} look
 */
function showAvatar(member, { name, color }) {
  const [initial = "?"] = name;
  member.style.setProperty("--color", color);
  find(".avatar", member).textContent = initial.toUpperCase();
}

/**
 * @param {Point} point
 * @param {string} color
 */
function ripple(point, color) {
  if (ripples.length >= MAX_RIPPLES) ripples[0].remove();
  const ring = Object.assign(document.createElement("div"), { className: "ripple" });
  ring.addEventListener("animationend", () => ring.remove());
  place(ring, point, color);
  stage.append(ring);
}

/**
 * @param {HTMLElement} element
 * @param {Point} point
 * @param {string} color
 */
function place({ style }, { x, y }, color) {
  style.setProperty("--x", String(x));
  style.setProperty("--y", String(y));
  style.setProperty("--color", color);
}

/** @param {string} selector */
function fromTemplate(selector) {
  const { content } = /** @type {HTMLTemplateElement} */ (find(selector));
  return /** @type {HTMLElement} */ (content.children[0].cloneNode(true));
}

/**
 * @param {string} selector
 * @param {ParentNode} [parent]
 */
function find(selector, parent = document) {
  return /** @type {HTMLElement} */ (parent.querySelector(selector));
}
