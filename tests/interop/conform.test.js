// `syncmux conform` itself. The suites have files of their own; Yjs's stands in for them here.

import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { pathToFileURL } from "node:url";
import { JSDOM } from "jsdom";
import { WebSocketServer } from "ws";

import { guardedGateway, runSyncmux } from "./support/access.js";
import { startBrowser } from "./support/browser.js";
import { directoryOf, fails, succeeds } from "./support/cli.js";
import { conform } from "./support/conform/index.js";
import { listed } from "./support/conform/listing.js";
import { frameProxy } from "./support/conform/proxy.js";
import { BINARY, defer, startGateway, tempDir } from "./support/index.js";

const HOSTILE = `</dd></details>]]><img src=x onerror="alert(1)">&amp;'\u001b[2J`;

/** A server that does nothing but `greet` each connection. */
async function mock(t, greet, options) {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0, ...options });
  server.on("connection", (socket, request) => {
    socket.on("error", () => {});
    greet(socket, request);
  });
  await once(server, "listening");
  defer(t, () => server.close());
  return `ws://127.0.0.1:${server.address().port}`;
}

const ids = (cases) => cases.map((it) => it.id);
const isForServers = (it) => !it.id.includes("/client-");

/** The first server case that `fits`. */
async function caseWhere(t, fits) {
  return (await listed(t, "yjs")).filter(isForServers).find(fits);
}
const isPlainMust = (it) => it.level === "MUST" && !it.malformed;

test("--list prints both kinds of case, and the filters narrow it", async (t) => {
  const all = await listed(t, "yjs");
  assert.ok(all.some(isForServers) && !all.every(isForServers));
  for (const { id } of all) assert.match(id, /^yjs\/[a-z-]+\/\d+$/);

  const topic = all[0].id.split("/")[1];
  const inTopic = (it) => it.id.startsWith(`yjs/${topic}/`);
  for (const [filters, fits] of [
    [["--only", topic], inTopic],
    [["--skip", `yjs/${topic}`], (it) => !inTopic(it)],
    [["--only", `${topic}/1,${all.at(-1).id}`], (it) => it === all[0] || it === all.at(-1)],
    [["--only", topic, "--skip", "*/1"], (it) => inTopic(it) && it !== all[0]],
    [["--only", "client-*"], (it) => !isForServers(it)],
    [["--level", "should,INTEROP"], (it) => it.level !== "MUST"],
  ]) {
    assert.deepEqual(await listed(t, "yjs", ...filters), all.filter(fits), filters.join(" "));
  }
});

test("a run with nothing to do is no success, and a wrong command line gives 2", async (t) => {
  const url = await mock(t, () => {});
  await fails(t, ["conform", "yjs", url, "--only", "nonesuch"], /no case matches/);
  await fails(t, ["conform", "yjs", url, "--only", "client-*"], /--listen/);
  await fails(t, ["conform", "yjs", url, "--only", "malformed"], /pass --malformed/);
  for (const args of [
    ["yjs"],
    ["nonesuch", url],
    ["yjs", url, "--listen", "127.0.0.1:0"],
    ["yjs", url, "--wait", "1s"],
    ["yjs", url, "--timeout", "10"],
    ["yjs", url, "--jobs", "0"],
  ]) {
    assert.equal((await runSyncmux(t, ["conform", ...args])).code, 2, args.join(" "));
  }
});

test("a pass is reported, and a malformed case waits for its flag", async (t) => {
  const gateway = await startGateway(t);
  const [sound, bad] = [await caseWhere(t, isPlainMust), await caseWhere(t, (it) => it.malformed)];
  const run = await conform(t, ["yjs", `${gateway.url}/yjs`, "--only", `${sound.id},${bad.id}`]);

  assert.equal(run.status, 0, run.stdout);
  assert.match(run.stdout, /^\[1\/1\] pass /);
  assert.match(run.stdout, /1 passed, 0 failed, 0 unsupported, 1 skipped \(.*--malformed\)/);
  const { syncmux, started, cases, ...rest } = run.report;
  assert.match(`${syncmux} ${started}`, /^\d+\.\d+\.\d+ \d{4}-\d\d-\d\dT[\d:]+Z$/);
  const name = `${gateway.url}/yjs`;
  assert.deepEqual(rest, {
    protocol: "yjs",
    tested: "server",
    name,
    died_in: null,
    gave_up_at: null,
  });
  const blank = { millis: 0, expected: null, got: null, reason: null, log: [] };
  const reason = "it sends malformed input; pass --malformed";
  assert.deepEqual(
    cases.map((it) => ({ ...it, millis: 0 })),
    [
      { ...sound, ...blank, verdict: "pass" },
      { ...bad, ...blank, verdict: "skipped", reason },
    ],
  );
});

test("only a failed MUST gives exit status 1", async (t) => {
  const url = await mock(t, () => {});
  for (const [level, status] of Object.entries({ MUST: 1, SHOULD: 0, INTEROP: 0 })) {
    const { id } = await caseWhere(t, (it) => it.level === level && !it.malformed);
    const run = await conform(t, ["yjs", url, "--only", id, "--timeout", "200ms"]);
    assert.deepEqual([run.status, run.failed], [status, [id]], run.stdout);
    assert.match(run.stdout, /FAIL .*\n +expected: .+\n +got: .+/);
  }
});

test("a server that cannot be reached, or refuses us, gets no report", async (t) => {
  const rude = createServer((socket) => socket.destroy());
  await once(rude.listen(0, "127.0.0.1"), "listening");
  defer(t, () => void rude.close());
  const guarded = await guardedGateway(t);
  for (const [url, cause] of [
    [`ws://127.0.0.1:${rude.address().port}`, /no HTTP answer/],
    [`${guarded.url}/nonesuch`, /404/],
    [`quic://127.0.0.1:${guarded.port}/yjs`, /certificate/i],
  ]) {
    const run = await conform(t, ["yjs", url]);
    assert.deepEqual([run.status, run.report], [1, undefined]);
    assert.match(run.stderr, /cannot reach/);
    assert.match(run.stderr, cause);
  }
});

test("a server that dies in a malformed case is reported as that", async (t) => {
  const gateway = await startGateway(t);
  const url = await frameProxy(t, gateway.url, {
    toServer: (frame) => void (frame.length === 0 && gateway.kill()),
  });
  const sound = await caseWhere(t, isPlainMust);
  const fatal = await caseWhere(t, (it) => it.requirement.startsWith("An empty frame"));
  const last = (await listed(t, "yjs", "--only", "malformed")).at(-1);
  const only = ids([sound, fatal, last]).join();
  const run = await conform(t, ["yjs", `${url}/yjs`, "--only", only, "--malformed"]);

  assert.deepEqual([...run.verdicts.values()], ["pass", "fail", "skipped"], run.stdout);
  assert.deepEqual([run.status, run.report.died_in], [1, fatal.id]);
  assert.match(run.stderr, new RegExp(`the server died during ${fatal.id}`));
  const [, death, after] = run.report.cases;
  assert.match(death.got, /^the server died: /);
  assert.notDeepEqual(death.log, []);
  assert.equal(after.reason, "the server had died");
});

test("no credential is shown, even by a server that repeats it", async (t) => {
  const [token, readToken, cookie, key] = [
    "WriterWriter.1",
    "ReaderR.2",
    "CrumbCrumb",
    "QueryQuery",
  ];
  const credentials = ["--token", token, "--header", `Cookie: id=${cookie}`];
  const repeat = ({ headers, url }) =>
    `${headers.authorization} ${headers.cookie} ${url.slice(-14)}`;
  const servers = {
    frame: await mock(t, (socket, request) => {
      socket.send(Buffer.from(repeat(request)));
      socket.close();
    }),
    close: await mock(t, (socket, request) => socket.close(4000, repeat(request))),
    refusal: await mock(t, () => {}, {
      verifyClient: ({ req }, answer) => answer(false, 401, repeat(req)),
    }),
  };
  for (const protocol of ["yjs", "loro"]) {
    const [{ id }] = await listed(t, protocol, "--level", "must");
    for (const [kind, url] of Object.entries(servers)) {
      const args = [protocol, `${url}/?key=${key}`, "--only", id];
      const env = { SYNCMUX_READ_TOKEN: readToken };
      const { status, stdout, stderr, report } = await conform(t, [...args, ...credentials], {
        env,
      });
      const shown = stdout + stderr + JSON.stringify(report);
      assert.equal(status, 1, shown);
      assert.match(shown, kind === "refusal" ? /401.*Bearer…/ : /\(hidden\)/);
      for (const secret of [token, readToken, cookie, key]) {
        assert.ok(!shown.includes(secret), shown);
        assert.ok(!shown.includes(Buffer.from(secret).toString("hex")), shown);
      }
    }
  }
  const help = await succeeds(t, ["conform", "--help"], { env: { SYNCMUX_TOKEN: token } });
  assert.ok(help.stdout.includes("SYNCMUX_TOKEN") && !help.stdout.includes(token));
});

test("reports set runs side by side, and a peer's text stays text", async (t) => {
  const directory = tempDir(t);
  const file = (name) => join(directory, name);
  const gateway = await startGateway(t);
  const hostile = await mock(t, (socket) => socket.close(4000, HOSTILE));
  const [sound, bad] = [await caseWhere(t, isPlainMust), await caseWhere(t, (it) => it.malformed)];
  const run = (url, name, only, ...more) => {
    const flags = ["--name", name, "--only", only, "--timeout", "45s"];
    return runSyncmux(t, ["conform", "yjs", url, ...flags, ...more]);
  };
  await run(`${gateway.url}/yjs`, "good", `${sound.id},${bad.id}`, "--json", file("good.json"));
  const files = ["--json", file("bad.json"), "--html", file("bad.html")];
  const { code, output } = await run(hostile, HOSTILE, sound.id, ...files);
  assert.equal(code, 1);
  assert.ok(output.includes("<img src=x") && !output.includes("\u001b"), output);
  assert.match(readFileSync(file("bad.html"), "utf8"), /<details>/);

  const pages = ["--html", file("both.html"), "--junit", file("both.xml")];
  await succeeds(t, ["conform", "report", file("good.json"), file("bad.json"), ...pages]);
  await fails(t, ["conform", "report", file("both.xml")], /is not a report/);
  const shownName = HOSTILE.replace("\u001b", "\\u{1b}");

  await t.test("JUnit", () => {
    const xml = new JSDOM(readFileSync(file("both.xml")), { contentType: "text/xml" });
    const suites = [...xml.window.document.querySelectorAll("testsuites > testsuite")];
    const row = (it) => ["name", "tests", "failures", "skipped"].map((key) => it.getAttribute(key));
    assert.deepEqual(suites.map(row), [
      ["yjs: good", "2", "0", "1"],
      [`yjs: ${shownName}`, "1", "1", "0"],
    ]);
    const failure = suites[1].querySelector("testcase > failure");
    assert.equal(failure.getAttribute("type"), "MUST");
    assert.match(failure.textContent, /got: .*4000 .*]]><img src=x/);
  });

  await t.test("HTML", async (t) => {
    const browser = await startBrowser(t);
    const page = await browser.open(t, pathToFileURL(file("both.html")).href);
    assert.equal(
      await page.locator("img, script, link, [src], [href]:not([href^='#'])").count(),
      0,
    );
    const table = page.locator("table").nth(1);
    const texts = (selector) => table.locator(selector).allTextContents();
    assert.deepEqual(await texts("thead th"), ["Case", "Requirement", "good", shownName]);
    const verdicts = (await texts("td[class]")).map((text) => text.trim().slice(0, 7));
    assert.deepEqual(verdicts, ["pass", "fail", "skipped", "not cho"]);

    assert.equal(await table.locator(".log").isVisible(), false);
    await table.locator("summary").click();
    assert.match(await table.locator("dl").innerText(), /Expected\s.+\sGot\s.*<img src=x/);
    assert.match(await table.locator(".log").innerText(), /connects to[^]*<img src=x/);

    const background = async (colorScheme) => {
      await page.emulateMedia({ colorScheme });
      return page.evaluate("getComputedStyle(document.body).backgroundColor");
    };
    assert.notEqual(await background("light"), await background("dark"));
  });
});

test("decode takes hex, a file or standard input", async (t) => {
  // Step 1, from a document with 5 clocks of client 77.
  const frame = Buffer.from("000003014d05", "hex");
  const cwd = directoryOf(t, { "frame.bin": frame, "frame.txt": "00 00 03\r\n01 4D 05\r\n" });
  const decode = async (...words) =>
    JSON.parse((await succeeds(t, ["conform", "decode", "yjs", ...words], { cwd })).stdout);

  const fields = await decode("000003014d05");
  assert.match(JSON.stringify(fields), /77\D+5\b/);
  for (const words of [["00", "00", "03:01", "0x4d,", "0x05"], ["frame.bin"], ["frame.txt"]]) {
    assert.deepEqual(await decode(...words), fields);
  }
  const piped = spawnSync(BINARY, ["conform", "decode", "yjs", "-"], { input: frame });
  assert.deepEqual(JSON.parse(piped.stdout), fields);

  await fails(t, ["conform", "decode", "yjs", "000003"], /this is no yjs frame: ./);
  await fails(t, ["conform", "decode", "yjs", "nonesuch.bin"], /neither hex nor a file/);
});
