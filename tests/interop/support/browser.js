// Headless Chromium, and the examples served to it. It is not in the index, so that only the tests
// that use a browser pay for loading Playwright.

import assert from "node:assert/strict";
import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { chromium } from "playwright-core";

import { Child } from "./process.js";
import { defer } from "./scope.js";

/** @import { BrowserContextOptions } from "playwright-core" */
/** @import { Scope } from "./scope.js" */

const NAMES = ["chromium", "chromium-browser"];

/** Chromium calls home unless no name resolves. Playwright turns off most of that, but not all. */
const LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost";

/**
 * Starts a browser that lasts as long as the test.
 * @param {Scope} t
 * @param {string[]} [args] More of Chromium's flags.
 */
export async function startBrowser(t, args = []) {
  const browser = await chromium.launch({
    executablePath: findChromium(),
    args: ["--disable-gpu", LOOPBACK_ONLY, ...args],
  });
  defer(t, () => browser.close());
  return {
    /**
     * Opens a page that shares nothing with the others. An uncaught error there fails the test.
     * @param {Scope} t
     * @param {string} url
     * @param {BrowserContextOptions} [options]
     */
    async open(t, url, options) {
      const page = await browser.newPage(options);
      /** @type {Error[]} */
      const errors = [];
      page.on("pageerror", (error) => errors.push(error));
      defer(t, () => assert.deepEqual(errors, []));
      defer(t, () => page.close());
      await page.goto(url);
      return page;
    },
  };
}

/**
 * Runs examples/cursors.js, and returns the address that it prints. A page from there has
 * WebTransport, which `about:blank` lacks, and can import `/silt/client.js`.
 * @param {Scope} t
 * @param {string} gateway
 */
export async function serveExamples(t, gateway) {
  const script = join(import.meta.dirname, "../../../examples/cursors.js");
  const [url] = await new Child(t, process.execPath, [script, gateway, "0"]).printed(/http:\S+/);
  return url;
}

function findChromium() {
  const folders = (process.env.PATH ?? "").split(delimiter);
  const candidates = folders.flatMap((folder) => NAMES.map((name) => join(folder, name)));
  const path = process.env.CHROMIUM || candidates.find((candidate) => existsSync(candidate));
  assert(path, "Chromium is not on PATH: install it, or set CHROMIUM to its path");
  return path;
}
