// How to show a peer. In a bridged room its state may come from any program, in any shape.

/** @typedef {{ x: number, y: number }} Point Fractions of the stage's width and height. */
/** @typedef {{ name: string, color: string, point: Point | undefined, detail: string }} Look */

const COLORS = [
  "#d9480f",
  "#1971c2",
  "#2b8a3e",
  "#9c36b5",
  "#c2255c",
  "#0b7285",
  "#5f3dc4",
  "#a16207",
];

/** More than fits on the screen, and little enough to lay out twenty times a second. */
const SHOWN_CHARACTERS = 200;

/**
 * @param {string} id
 * @param {any} state
 * @param {{ width: number, height: number }} stage
 * @returns {Look}
 */
export function lookOf(id, state, stage) {
  // Editor bindings keep the name and colour under `user`.
  const name = [state?.name, state?.user?.name].find((it) => typeof it === "string" && it.trim());
  const color = [state?.color, state?.user?.color].find(isColor) ?? colorOf(id);
  const point = [state, state?.cursor, state?.pointer, state?.position]
    .map((place) => pointOf(place, stage))
    .find(Boolean);
  const detail = name || point ? id : state === null ? "No state yet" : JSON.stringify(state);
  const cut = (/** @type {string} */ text) => text.trim().slice(0, SHOWN_CHARACTERS);
  return { name: cut(name ?? id), color, point, detail: cut(detail) };
}

/**
 * Coordinates up to 1 are fractions, and larger ones are pixels. Either way they stay on the stage.
 * @param {any} place
 * @param {{ width: number, height: number }} stage
 * @returns {Point | undefined}
 */
export function pointOf(place, { width, height }) {
  const { x, y } = place ?? {};
  if (!Number.isFinite(x) || !Number.isFinite(y)) return undefined;
  const inPixels = x > 1 || y > 1;
  const clamp = (/** @type {number} */ fraction) => Math.min(Math.max(fraction, 0), 1);
  return { x: clamp(inPixels ? x / width : x), y: clamp(inPixels ? y / height : y) };
}

/** @param {string} id */
export function colorOf(id) {
  const hash = [...id].reduce((sum, character) => (sum * 31 + character.charCodeAt(0)) >>> 0, 0);
  return COLORS[hash % COLORS.length];
}

/**
 * Only hex is taken, because other CSS could name a URL.
 * @param {unknown} value
 */
function isColor(value) {
  return typeof value === "string" && /^#(?:[\da-f]{3}){1,2}$/i.test(value);
}
