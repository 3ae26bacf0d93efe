// The console in Chromium.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { openBridged } from "./support/bridged.js";
import { startBrowser } from "./support/browser.js";
import {
  BINARY,
  Child,
  CLIENTS,
  SiltPeer,
  startGateway,
  tempDir,
  until,
  YjsPeer,
} from "./support/index.js";
import { TcpProxy } from "./support/proxy.js";
import { uplink } from "./support/routes.js";

const MARKUP = `<img src=x onerror="window.ran=1">&amp;</pre><b>'é😀`;

const texts = (page, selector) => page.locator(selector).allTextContents();
const shows = (page, selector, part) =>
  until(
    async () => (await texts(page, selector)).some((text) => text.includes(part)),
    `${part} in ${selector}`,
  );

test("the console", async (t) => {
  const browser = await startBrowser(t);

  await t.test("shows a room live, with markup as text and nothing from outside", async (t) => {
    const gateway = await startGateway(t, { flags: ["--bridge", "*"] });
    const [Loro, Automerge] = CLIENTS;
    const loro = await openBridged(t, gateway, Loro, MARKUP);
    loro.splice(0, 0, MARKUP);
    await loro.settled();
    await openBridged(t, gateway, Automerge, MARKUP);
    const silt = await SiltPeer.open(t, gateway.url, MARKUP, { id: MARKUP });

    const page = await browser.open(t, gateway.httpUrl);
    await page.locator("#rooms a").click();
    await shows(page, "#document", JSON.stringify(MARKUP));
    assert.deepEqual(
      [await texts(page, "#rooms bdi"), await texts(page, "#name")],
      [[MARKUP], [MARKUP]],
    );
    for (const row of ["lorowebsocket", "automergewebsocket", `siltwebsocket${MARKUP}`]) {
      await shows(page, "#members tr", row);
    }
    await shows(page, "#badges", "translating");

    loro.append(" and more");
    silt.emit({ say: MARKUP });
    await shows(page, "#document", " and more");
    await shows(page, "#events li", `${MARKUP} ${JSON.stringify({ say: MARKUP })}`);
    await until(async () => {
      loro.append(".");
      return (await texts(page, "#traffic small"))[3].match(/peak [1-9]/);
    }, "updates in the graph");

    const found = await page.evaluate(() => ({
      ran: window.ran ?? null,
      images: document.images.length,
      origins: [
        ...new Set(performance.getEntriesByType("resource").map((it) => new URL(it.name).origin)),
      ],
    }));
    assert.deepEqual(found, { ran: null, images: 0, origins: [gateway.httpUrl] });
  });

  await t.test("gives snippets that connect to the open room", async (t) => {
    const gateway = await startGateway(t, { flags: ["--bridge", "*"] });
    const room = `a/"b" ${MARKUP}`;
    const writer = await openBridged(t, gateway, CLIENTS[0], room);
    writer.splice(0, 0, "found it");
    await writer.settled();
    const page = await browser.open(t, `${gateway.httpUrl}/#${new URLSearchParams({ room })}`);
    await shows(page, "#document", "found it");

    for (const [client, ending, printed] of [
      ["loro", 'doc.getText("text").toString()', /found it/],
      ["yjs", 'doc.getText("text").toString()', /found it/],
      ["automerge", "handle.doc().text", /found it/],
      ["silt", '""', /snapshot/],
    ]) {
      await page.locator("#clients button", { hasText: client }).click();
      const [snippet] = await texts(page, "#snippet");
      const script = `import WS from "ws"; globalThis.WebSocket = WS;\n${snippet}\nsetInterval(() => console.log(${ending}), 50);`;
      const child = new Child(t, process.execPath, ["--input-type=module", "--eval", script], {
        cwd: import.meta.dirname,
      });
      await child.printed(printed);
    }
  });

  await t.test("pages, filters, kicks and deletes", async (t) => {
    const gateway = await startGateway(t);
    const names = Array.from({ length: 51 }, (_, at) => `room ${String(at).padStart(2, "0")}`);
    await Promise.all(names.map((name) => SiltPeer.open(t, gateway.url, name)));
    const peer = await YjsPeer.open(t, gateway.url, "zebra");
    peer.splice(0, 0, "stripes");
    await peer.settled();

    const page = await browser.open(t, gateway.httpUrl);
    await page.getByRole("button", { name: "Next" }).click();
    await until(async () => (await texts(page, "#rooms bdi")).join() === "room 50,zebra");
    await page.getByLabel("Room name").fill("ze");
    await until(async () => (await texts(page, "#rooms bdi")).join() === "zebra");
    await page.locator("#rooms a").click();
    await shows(page, "#document", "stripes");

    await page.locator("#members tr", { hasText: "yjs" }).getByRole("button").click();
    await until(() => peer.closures.length > 0, "the kick");
    page.once("dialog", (dialog) => dialog.accept());
    await page.getByRole("button", { name: "Delete" }).click();
    await shows(page, "#no-rooms", "No room starts so");

    await gateway.stop();
    await shows(page, "#health", "does not answer");
    await gateway.restart();
    await shows(page, "#health", "ready");
  });

  await t.test("shows a link's state, backlog and whole reason, and not its token", async (t) => {
    const proxy = await TcpProxy.start(t, await startGateway(t));
    const to = `${proxy.url}/loro`;
    const config = uplink(proxy.url, "loro", { to: `${to}?token=secret`, idle_time: "50ms" });
    const edge = await startGateway(t, { config });
    const writer = await CLIENTS[0].open(t, edge.url, MARKUP);
    const page = await browser.open(t, edge.httpUrl);
    await shows(page, "#links tr", `${MARKUP}${to}linked`);

    proxy.cut();
    writer.append("unsent");
    await shows(page, "#links tr", "down1 update, ");
    await shows(page, "#links td:last-child", "the upstream: ");
    await page.setViewportSize({ width: 900, height: 700 });
    const isCut = await page.evaluate(() => {
      const reason = document.querySelector("#links td:last-child");
      return reason.scrollWidth > reason.clientWidth;
    });
    assert.equal(isCut, false);

    proxy.restore();
    await writer.close();
    await page.locator("#routes").waitFor({ state: "hidden" });
  });

  await t.test("asks for an admin's token where the gateway has credentials", async (t) => {
    const config = `[auth]\nsecret = "${"s".repeat(40)}"`;
    const gateway = await startGateway(t, { config });
    const file = join(tempDir(t), "syncmux.toml");
    writeFileSync(file, config);
    const mint = (...flags) =>
      execFileSync(BINARY, ["token", "--config", file, ...flags]).toString();
    const page = await browser.open(t, gateway.httpUrl);
    const signIn = async (token) => {
      await page.getByLabel("Token").fill(token);
      await page.getByRole("button", { name: "Sign in" }).click();
    };

    await signIn(mint("--read", "*"));
    await shows(page, "#refusal", "admin");
    await signIn(mint("--admin"));
    await shows(page, "#no-rooms", "None yet");
    await shows(page, "#snippet", "?token=");
    await page.getByRole("button", { name: "Sign out" }).click();
    await page.getByLabel("Token").waitFor();
  });
});
