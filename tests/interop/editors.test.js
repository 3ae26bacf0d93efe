// The page with three editors, in Chromium, and the command that serves it.

import assert from "node:assert/strict";
import { once } from "node:events";
import { existsSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { test } from "node:test";
import { isDeepStrictEqual } from "node:util";

import { roomStatus } from "./support/bridged.js";
import { startBrowser } from "./support/browser.js";
import {
  BINARY,
  Child,
  defer,
  LoroPeer,
  startGateway,
  tempDir,
  until,
  YjsPeer,
} from "./support/index.js";

const SCRIPT = join(import.meta.dirname, "../../examples/editors.js");
const KINDS = ["yjs", "loro", "automerge"];
const BRIDGED = { flags: ["--bridge", "*"] };

function launch(t, gateway, { port = 0, env } = {}) {
  const child = new Child(t, process.execPath, [SCRIPT, gateway, String(port)], { env });
  // Unlike SIGKILL, this lets it stop a gateway that it has started.
  defer(t, () => child.signal("SIGTERM"));
  return child;
}

const siteOf = async (child) => (await child.printed(/^Open (\S+)$/))[1];

async function shows(read, expected) {
  let seen;
  const matches = async () => isDeepStrictEqual((seen = await read()), expected);
  await until(matches, JSON.stringify(expected), { state: () => seen });
}

/** One window, used as a visitor would. */
class Editors {
  /** The errors in the console. */
  logged = [];
  /** The address of every request and socket. */
  urls = [];

  /** An error in the console fails the test, unless it is excused. */
  static async open(t, browser, url) {
    const editors = new Editors(await browser.open(t, "about:blank"));
    defer(t, () => assert.deepEqual(editors.logged, []));
    await editors.page.goto(url);
    return editors;
  }

  constructor(page) {
    this.page = page;
    page.on("console", (message) => {
      if (message.type() === "error") this.logged.push(message.text());
    });
    page.on("request", (request) => this.urls.push(request.url()));
    page.on("websocket", (socket) => this.urls.push(socket.url()));
  }

  /** Forgets the errors that Chromium itself logs when the gateway is down or refuses. */
  excuse(prefix) {
    this.logged = this.logged.filter((line) => !line.startsWith(prefix));
  }

  texts() {
    return this.page.locator(".cm-content").evaluateAll((editors) => {
      const textOf = (line) => (line.querySelector(".cm-placeholder") ? "" : line.textContent);
      return editors.map((editor) => [...editor.children].map(textOf).join("\n"));
    });
  }

  allShow(text) {
    return shows(() => this.texts(), [text, text, text]);
  }

  allAre(status) {
    return shows(() => this.page.locator(".status").allTextContents(), [status, status, status]);
  }

  /** Gives an editor the keyboard, once it takes input, and presses some keys. */
  async press(kind, ...keys) {
    await this.page.locator(`#${kind} [contenteditable=true]`).focus();
    for (const key of keys) await this.page.keyboard.press(key);
  }

  /** Presses the keys, then types the text a character at a time. */
  async type(kind, keys, text) {
    await this.press(kind, ...keys);
    await this.page.keyboard.type(text);
  }

  async turn(kind, status) {
    await this.page.locator(`#${kind} [role=switch]`).setChecked(status === "online");
    await this.page.locator(`#${kind}[data-status=${status}]`).waitFor();
  }
}

const START = ["Control+Home"];
const END = ["Control+End"];
const endOfLine = (index) => [...START, ...Array(index).fill("ArrowDown"), "End"];

test("the editors page", async (t) => {
  const gateway = await startGateway(t, BRIDGED);
  const site = await siteOf(launch(t, gateway.url));
  const browser = await startBrowser(t);
  const open = async (t, room = t.name) => {
    const editors = await Editors.open(t, browser, `${site}&${new URLSearchParams({ room })}`);
    await editors.allAre("Online");
    return editors;
  };
  const openWith = async (t, text) => {
    const editors = await open(t);
    await editors.type("yjs", [], text);
    await editors.allShow(text);
    // A repair would hide a wrong translation behind texts that agree.
    defer(t, async () => assert.equal((await roomStatus(gateway, t.name)).translation.repairs, 0));
    return editors;
  };

  await t.test("two windows that open at once are welcomed once", async (t) => {
    const [a, b] = await Promise.all([open(t, ""), open(t, "")]);
    await a.type("automerge", END, "A");
    await until(async () => (await b.texts())[1].endsWith("A"));
    await b.type("loro", END, "B");
    const [, text] = await b.texts();
    assert.match(text, /^Type in any editor[^]*🎉\nAB$/);
    assert.equal(text.split("🎉").length, 2);
    await Promise.all([a.allShow(text), b.allShow(text)]);

    const elsewhere = a.urls.filter((url) => !url.startsWith(new URL(site).origin));
    assert.deepEqual(elsewhere.sort(), [
      `${gateway.httpUrl}/api/rooms/editors`,
      `${gateway.url}/automerge`,
      `${gateway.url}/loro`,
      `${gateway.url}/yjs/editors`,
    ]);
  });

  for (const first of ["yjs", "loro"]) {
    await t.test(`Automerge waits until ${first} has made the text`, async (t) => {
      const editors = await open(t);
      await editors.page.locator("#automerge").getByText("Waiting for the text").waitFor();
      await editors.page.locator("#automerge .cm-content").click();
      await editors.page.keyboard.type("ignored");
      await editors.type(first, [], "made 😀");
      await editors.type("automerge", START, "🎉 ");
      await editors.allShow("🎉 made 😀");
    });
  }

  await t.test("Automerge finds a text that was made while it was offline", async (t) => {
    const editors = await open(t);
    await editors.turn("automerge", "offline");
    await editors.type("loro", [], "new");
    await shows(() => editors.texts(), ["new", "new", ""]);
    await editors.turn("automerge", "online");
    await editors.allShow("new");
  });

  await t.test("any room name will do: a/b?c#d 100% é", async (t) => {
    await openWith(t, "here");
  });

  await t.test("it says when a name is too long", async (t) => {
    const editors = await Editors.open(t, browser, `${site}&room=${"n".repeat(129)}`);
    await editors.page.getByRole("alert").getByText("too long for a Loro room").waitFor();
    await editors.page.goto(`${site}&room=${"n".repeat(1025)}`);
    await editors.page.getByRole("alert").getByText("The gateway refuses the room").waitFor();
    editors.excuse("Failed to load resource");
  });

  await t.test("three people type at once, and each caret keeps its place", async (t) => {
    const windows = [await openWith(t, "1:.\n2:.\n3:."), await open(t), await open(t)];
    for (const [line, editors] of windows.entries()) {
      await editors.allShow("1:.\n2:.\n3:.");
      await editors.press(KINDS[line], ...endOfLine(line), "ArrowLeft");
    }
    const typed = KINDS.map((kind) => `${kind} 😀 é 👩‍🚀 漢字 🎉`);
    await Promise.all(windows.map(({ page }, line) => page.keyboard.type(typed[line])));
    const expected = typed.map((text, line) => `${line + 1}:${text}.`).join("\n");
    for (const editors of windows) await editors.allShow(expected);
  });

  await t.test("a caret stays put while the others edit before and after it", async (t) => {
    // Where the characters repeat, only the true position of each edit keeps the caret in place.
    const [mine, theirs] = [await openWith(t, "x"), await open(t)];
    for (const kind of KINDS) {
      await mine.type(kind, ["Control+a"], "😀😀😀😀");
      await mine.press(kind, "ArrowLeft", "ArrowLeft");
      await theirs.allShow("😀😀😀😀");
      for (const other of KINDS.filter((other) => other !== kind)) {
        const before = (await theirs.texts())[0];
        await theirs.type(other, START, "😀😀");
        await theirs.press(other, "Backspace");
        await theirs.type(other, END, "😀😀");
        await theirs.allShow(`${before}😀😀😀`);
      }
      await mine.allShow("😀".repeat(10));
      await mine.page.keyboard.type("|");
      await theirs.allShow(`${"😀".repeat(4)}|${"😀".repeat(6)}`);
    }
  });

  await t.test("edits made offline merge, one editor after another", async (t) => {
    const editors = await openWith(t, "a😀\nb😀\nc😀");
    for (const kind of KINDS) await editors.turn(kind, "offline");
    for (const [line, kind] of KINDS.entries()) {
      await editors.type(kind, [...endOfLine(line), "Backspace"], `🎉${kind}`);
    }
    const apart = ["a🎉yjs\nb😀\nc😀", "a😀\nb🎉loro\nc😀", "a😀\nb😀\nc🎉automerge"];
    assert.deepEqual(await editors.texts(), apart);
    await editors.page.getByText("The texts differ").waitFor();

    await editors.turn("automerge", "online");
    await editors.turn("yjs", "online");
    const two = "a🎉yjs\nb😀\nc🎉automerge";
    await shows(() => editors.texts(), [two, apart[1], two]);
    await editors.turn("loro", "online");
    await editors.allShow("a🎉yjs\nb🎉loro\nc🎉automerge");
    await editors.page.getByText("All three texts are the same").waitFor();
  });

  await t.test("words typed offline at one place all arrive whole", async (t) => {
    const editors = await openWith(t, "[]");
    for (const kind of KINDS) await editors.turn(kind, "offline");
    for (const kind of KINDS) await editors.type(kind, [...END, "ArrowLeft"], `${kind}🎉`);
    for (const kind of KINDS) await editors.turn(kind, "online");
    const merged = await until(async () =>
      (await editors.texts()).find((text) => KINDS.every((kind) => text.includes(kind))),
    );
    assert.deepEqual(merged.slice(1, -1).split("🎉").sort(), ["", "automerge", "loro", "yjs"]);
    await editors.allShow(merged);
  });

  await t.test("a switch may be flicked faster than a socket opens", async (t) => {
    const editors = await openWith(t, ">");
    await editors.page.getByRole("switch").evaluateAll((switches) => {
      for (let flicks = 0; flicks < 6; flicks++) switches.forEach((input) => input.click());
    });
    for (const [index, kind] of KINDS.entries()) {
      await editors.type(kind, END, "!");
      await editors.allShow(`>${"!".repeat(index + 1)}`);
    }
    await editors.allAre("Online");
  });

  await t.test("each editor deletes everything, and each types again", async (t) => {
    const editors = await openWith(t, "first 😀");
    for (const deleter of KINDS) {
      for (const typist of KINDS) {
        await editors.press(deleter, "Control+a", "Backspace");
        await editors.allShow("");
        await editors.type(typist, [], `🎉${typist}`);
        await editors.allShow(`🎉${typist}`);
      }
    }
    await editors.press("loro", "Control+a", "Backspace");
    await editors.allShow("");
    await editors.page.reload();
    await editors.type("automerge", [], "again");
    await editors.allShow("again");
  });

  await t.test("undo takes back only one's own typing", async (t) => {
    const editors = await openWith(t, "-");
    let text = "-";
    for (const [index, kind] of KINDS.entries()) {
      await editors.type(kind, END, "😀");
      await editors.allShow(`${text}😀`);
      await editors.type(KINDS[(index + 1) % 3], START, String(index));
      text = index + text;
      await editors.allShow(`${text}😀`);
      await editors.press(kind, "Control+z");
      await editors.allShow(text);
    }
  });

  await t.test("positions hold after another client's CRLF", async (t) => {
    const editors = await open(t);
    const peer = await YjsPeer.open(t, gateway.url, t.name);
    peer.append("a\r\nb");
    for (const [index, kind] of KINDS.entries()) {
      await editors.allShow(`a\r\nb${"!".repeat(index)}`);
      await editors.type(kind, END, "!");
    }
    await shows(() => peer.text(), "a\r\nb!!!");
  });

  await t.test("the editors outlast the gateway, and one that is off stays off", async (t) => {
    const editors = await openWith(t, "a\nb\nc");
    await gateway.stop();
    await editors.allAre("Connecting");
    await editors.turn("automerge", "offline");
    for (const [line, kind] of KINDS.entries()) await editors.type(kind, endOfLine(line), "😀");
    await gateway.start();
    await shows(() => editors.texts(), ["a😀\nb😀\nc", "a😀\nb😀\nc", "a\nb\nc😀"]);
    await editors.turn("automerge", "online");
    await editors.allShow("a😀\nb😀\nc😀");
    editors.excuse("WebSocket connection to");
  });

  await t.test("it says what is wrong with the gateway, until that is put right", async (t) => {
    await gateway.stop();
    const editors = await Editors.open(t, browser, `${site}&room=late`);
    const alert = editors.page.getByRole("alert");
    await alert.getByText(`No gateway answers at ${gateway.url}`).waitFor();
    await gateway.start({ flags: [] });
    await alert.getByText('The room "late" is not bridged').waitFor();
    await gateway.restart(BRIDGED);
    await editors.allAre("Online");
    assert.equal(await editors.page.locator("#problem").textContent(), "");
    editors.excuse("Failed to load resource");
  });
});

test("examples/editors.js", async (t) => {
  const gateway = await startGateway(t);
  const fails = async (child, reason) => {
    assert.equal((await child.exited()).code, 1);
    assert.match(child.stderr.join("\n"), reason);
  };

  await t.test("says that the room is not bridged", (t) =>
    fails(launch(t, gateway.url), /^The room "editors" is not bridged.*--bridge/),
  );

  await t.test("says that its port is taken", (t) =>
    fails(launch(t, gateway.url, { port: gateway.port }), /EADDRINUSE.*\nChoose another port/),
  );

  await t.test("says that an address is none", (t) =>
    fails(launch(t, String(gateway.port)), /^"\d+" is not a gateway's address/),
  );

  await t.test("says that another server has the address", async (t) => {
    const server = createServer((_, response) => response.end("hello"));
    await once(server.listen(0, "127.0.0.1"), "listening");
    defer(t, () => server.close());
    await fails(launch(t, `ws://127.0.0.1:${server.address().port}`), /not with a syncmux room/);
  });

  await t.test("says why the gateway will not translate the room", async (t) => {
    for (const Client of [YjsPeer, LoroPeer]) {
      const peer = await Client.open(t, gateway.url, "editors");
      peer.append(Client.protocol);
      await peer.settled();
      await peer.close();
    }
    await gateway.restart(BRIDGED);
    await fails(launch(t, gateway.url), /^The gateway does not translate "editors": .*differ/);
  });

  await gateway.stop();

  await t.test("says that it has no way to start a gateway", (t) =>
    fails(launch(t, gateway.url, { env: { PATH: tempDir(t) } }), /Install Rust/),
  );

  for (const way of ["SYNCMUX_BIN", "cargo"]) {
    await t.test(`starts a gateway with ${way} if none is running, and stops it`, async (t) => {
      const folder = tempDir(t);
      const env = { PATH: folder, SYNCMUX_DATA: join(folder, "data") };
      // A stand-in for cargo, which spares the tests a release build.
      const cargo = `#!/bin/sh\n[ "$1 $2 $3" = "run --release --" ] && shift 3 && exec '${BINARY}' "$@"`;
      if (way === "cargo") writeFileSync(join(folder, "cargo"), cargo, { mode: 0o755 });
      else env.SYNCMUX_BIN = BINARY;

      const child = launch(t, gateway.url, { env });
      assert.match(await (await fetch(await siteOf(child))).text(), /Three CRDTs/);
      assert.equal((await roomStatus(gateway, "any")).bridged, true);
      assert(existsSync(env.SYNCMUX_DATA));

      assert.equal((await child.signal("SIGINT")).code, 0);
      await assert.rejects(fetch(`${gateway.httpUrl}/healthz`));
    });
  }
});
