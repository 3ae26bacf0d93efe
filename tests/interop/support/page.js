// Importing this gives editors and React the page that they look for when they load.

import { after } from "node:test";
// @ts-expect-error jsdom ships no types.
import { JSDOM } from "jsdom";

const { window } = new JSDOM("<body></body>", { pretendToBeVisual: true });
const { document, navigator, MutationObserver, Window, getComputedStyle } = window;
for (const [name, value] of Object.entries({
  window,
  document,
  navigator,
  MutationObserver,
  Window,
  getComputedStyle,
})) {
  Object.defineProperty(globalThis, name, { value, configurable: true });
}
// jsdom lays nothing out.
window.Range.prototype.getClientRects = () => [];
after(() => window.close());
