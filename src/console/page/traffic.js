// Graphs of the gateway's counters, from when the page was opened.

import { byId, element } from "./dom.js";

/**
 * @typedef {object} Stats
 * @property {string} version
 * @property {number} uptime_seconds
 * @property {number} rooms_loaded
 * @property {Array<{ protocol: string, transport: string, count: number }>} connections
 * @property {Record<string, number>} totals
 */

const SVG = "http://www.w3.org/2000/svg";
const SAMPLES = 60;
const TONES = ["first", "second"];
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

/** Each graph's lines, as the label and the sample's field. */
const GRAPHS = {
  Connections: { open: "connections", rooms: "rooms" },
  "Frames a second": { in: "frames_in", out: "frames_out" },
  "Bytes a second": { in: "bytes_in", out: "bytes_out" },
  "Updates a second": { taken: "updates", refusals: "refusals" },
};

/** @type {Array<Record<string, number>>} */
const samples = [];
/** @type {{ at: number, totals: Stats["totals"] } | undefined} */
let last;

/** @param {Stats} stats */
export function showTraffic({ connections, rooms_loaded, totals }) {
  const at = performance.now();
  const before = last ?? { at: -Infinity, totals };
  last = { at, totals };
  // A restart sets the totals back.
  const rate = (/** @type {string} */ name) =>
    Math.max(0, totals[name] - before.totals[name]) / ((at - before.at) / 1000);
  samples.push({
    ...Object.fromEntries(Object.keys(totals).map((name) => [name, rate(name)])),
    connections: connections.reduce((sum, { count }) => sum + count, 0),
    rooms: rooms_loaded,
  });
  samples.splice(0, samples.length - SAMPLES);

  const cards = Object.entries(GRAPHS).map(([title, lines]) => card(title, lines));
  const open = connections.filter(({ count }) => count > 0);
  cards[0].title = open.map((it) => `${it.count} ${it.protocol} on ${it.transport}`).join("\n");
  byId("traffic").replaceChildren(...cards);
}

/**
 * @param {string} title
 * @param {Record<string, string>} lines
 */
function card(title, lines) {
  const series = Object.values(lines).map((field) => samples.map((sample) => sample[field]));
  const peak = Math.max(...series.flat());
  const figure = (/** @type {string} */ label, /** @type {number} */ at) => {
    const latest = element("b", {}, compact.format(series[at].at(-1) ?? 0));
    return element("span", { className: TONES[at] }, latest, ` ${label}`);
  };
  return element(
    "div",
    { className: "card" },
    element("h3", {}, title),
    element("p", {}, ...Object.keys(lines).map(figure)),
    graph(series, peak),
    element("small", {}, `peak ${compact.format(peak)} in the last minute`),
  );
}

/**
 * @param {number[][]} series
 * @param {number} peak
 */
function graph(series, peak) {
  const svg = document.createElementNS(SVG, "svg");
  svg.setAttribute("viewBox", `0 0 ${SAMPLES - 1} 1`);
  svg.setAttribute("preserveAspectRatio", "none");
  for (const [at, values] of series.entries()) {
    const line = document.createElementNS(SVG, "polyline");
    const points = values.map((value, x) => [SAMPLES - values.length + x, 1 - value / (peak || 1)]);
    line.setAttribute("points", points.join(" "));
    line.setAttribute("class", TONES[at]);
    svg.append(line);
  }
  return svg;
}
