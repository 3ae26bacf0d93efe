// The shared-cursors page, in Chromium.

import assert from "node:assert/strict";
import { test } from "node:test";
import { isDeepStrictEqual } from "node:util";

import { serveExamples, startBrowser } from "./support/browser.js";
import { SiltPeer, startGateway, until, YjsPeer } from "./support/index.js";

const MARKUP = '<img src=x onerror="throw 1">';
/** The stage is 1000 by 500, beside the list of members. */
const viewport = { width: 1288, height: 500 };

async function shows(read, expected) {
  let seen;
  const what = JSON.stringify(expected);
  await until(async () => isDeepStrictEqual((seen = await read()), expected), what, {
    state: () => seen,
  });
}

const texts = (page, selector) => () => page.locator(selector).allTextContents();

/** Each visible cursor's label, and the pixel that it points at. */
const cursors = (page) => () =>
  page.locator(".cursor:visible").evaluateAll((all) =>
    all.map((cursor) => {
      const { x, y } = cursor.getBoundingClientRect();
      return [cursor.textContent.trim(), Math.round(x), Math.round(y)];
    }),
  );

test("the cursors page", async (t) => {
  const gateway = await startGateway(t, { flags: ["--bridge", "bridged"] });
  const site = await serveExamples(t, gateway.httpUrl);
  const browser = await startBrowser(t);
  const open = async (t, query) => {
    const page = await browser.open(t, `${site}&${new URLSearchParams(query)}`, { viewport });
    await page.locator('[data-status="joined"]').waitFor();
    return page;
  };

  await t.test("two windows see each other move, click, rename and leave", async (t) => {
    const [a, b] = [await open(t, { name: "A" }), await open(t, { name: "B" })];
    const observer = await SiltPeer.open(t, gateway.url, "cursors");
    await a.mouse.move(250, 100);
    await shows(cursors(b), [["A", 250, 100]]);

    await b.evaluate(() =>
      addEventListener("animationstart", ({ target }) => (document.title = target.className)),
    );
    await a.mouse.click(500, 400);
    await shows(() => b.title(), "ripple");
    await shows(() => observer.events.map(({ event }) => event), [{ ripple: { x: 0.5, y: 0.8 } }]);

    await a.getByLabel("Your name").fill("Renamed");
    await shows(texts(b, "#members .name"), ["Renamed", observer.id]);
    await a.goto("about:blank");
    await shows(texts(b, "#members .name"), [observer.id]);
    assert.match(await b.getByRole("status").textContent(), /^2 here/);
  });

  await t.test("markup in a name, an id or a room stays text", async (t) => {
    const page = await open(t, { room: MARKUP });
    const state = { name: MARKUP, color: "url(/nothing)", x: 0.5, y: 0.5 };
    await SiltPeer.open(t, gateway.url, MARKUP, { id: `${MARKUP}!`, state });

    await shows(cursors(page), [[MARKUP, 500, 250]]);
    await shows(texts(page, "h2, #members .name, #members .detail"), [
      MARKUP,
      MARKUP,
      `${MARKUP}!`,
    ]);
    assert.equal(await page.locator('img, [style*="url"]').count(), 0);
  });

  await t.test("members of any protocol are listed, whatever their states", async (t) => {
    const page = await open(t, { room: "bridged" });
    const editor = await YjsPeer.open(t, gateway.url, "bridged");
    editor.awareness.setLocalState({ user: { name: "Editor" }, pointer: { x: 300, y: 9000 } });
    await shows(cursors(page), [["Editor", 300, 500]]);

    const states = [null, 7, "text", [1], { name: {}, user: null, x: "1", y: 1, cursor: [] }];
    for (const [index, state] of states.entries()) {
      const peer = await SiltPeer.open(t, gateway.url, "bridged", { id: `odd ${index}`, state });
      peer.emit(state);
    }
    await shows(texts(page, "#members li:not(:first-child) .detail"), [
      "No state yet",
      ...states.slice(1).map((state) => JSON.stringify(state)),
    ]);
    await editor.close();
    await shows(cursors(page), []);
  });

  await t.test("the server has the page and the client, and nothing else", async () => {
    for (const path of ["/cursors.js", "/silt/..%2Fsilt.js", "/cursors/missing.js"]) {
      assert.equal((await fetch(new URL(path, site))).status, 404, path);
    }
  });
});
