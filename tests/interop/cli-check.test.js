// `syncmux check`, and the examples in config/.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import { directoryOf, fails, succeeds } from "./support/cli.js";
import { makeCertificate, startGateway } from "./support/index.js";

const EXAMPLES = join(import.meta.dirname, "../../config");
const SECRET = "0123456789abcdef".repeat(4);
const CHECK = ["check", "--config", "syncmux.toml"];

const withConfig = (t, text, files) => ({
  cwd: directoryOf(t, { "syncmux.toml": text, ...files }),
});

test("every example is valid once the files that it names are there", async (t) => {
  const { cert, key } = await makeCertificate();
  const files = { "fullchain.pem": cert, "privkey.pem": key, secret: `${SECRET}\n` };
  const examples = readdirSync(EXAMPLES).filter((name) => name.endsWith(".toml"));
  assert(examples.length >= 4);
  for (const name of examples) {
    const text = readFileSync(join(EXAMPLES, name), "utf8");
    const local = text.replaceAll("/etc/syncmux/", "").replaceAll("/var/lib/", "");
    const { stdout, stderr } = await succeeds(t, CHECK, withConfig(t, local, files));
    assert.match(stdout, /"syncmux.toml" is valid/, name);
    assert.equal(stderr, "", name);
  }
});

test("it opens neither the port nor the data", async (t) => {
  const gateway = await startGateway(t);
  const options = withConfig(t, `listen = "127.0.0.1:${gateway.port}"`);
  await succeeds(t, CHECK, options);
  await succeeds(t, [...CHECK, "--data", gateway.data], options);
  assert.deepEqual(readdirSync(options.cwd), ["syncmux.toml"]);
});

test("check and serve name the file, the line, the key and the fix alike", async (t) => {
  const [own, other] = [await makeCertificate(), await makeCertificate()];
  const files = { "cert.pem": own.cert, "other.pem": other.key };
  for (const [text, reason] of [
    ["[limits]\nupdate_sise = 1", /line 3, `limits.update_sise`: .*did you mean `update_size`\?/],
    ["[limts]", /line 2, `limts`: unknown key; did you mean `limits`\?/],
    ["[store]\nzebra = 1", /line 3, `store.zebra`: .*one of `idle_time`, `compact_after`/],
    ["update_size = 1", /line 2, `update_size`: .*belongs under \[limits\]/],
    ['[store]\nlog = "warn"', /line 3, `store.log`: .*belongs at the top/],
    ['log = "warning"', /line 2, `log`: .*did you mean `warn`\?/],
    ["log = warn", /line 2, `log`: .*quoted/],
    ['log = "warn"\nlog = "info"', /line 3, `log`: duplicate key/],
    ['data = "C:\\syncmux"', /line 2, `data`: .*single quotes/],
    ["[store]\nidle_time = 60", /line 3, `store.idle_time`: .*with its unit/],
    ['[bridge]\nrooms = "*"', /line 2, `bridge`: .*\[\[double brackets\]\]/],
    ['[[bridge]]\nprefer = "yjs"', /line 2, `bridge`: the key `rooms` is missing/],
    ['[[bridge]]\nrooms = "*"\nprefer = "Yjs"', /line 4, `bridge.prefer`: .*mean `yjs`\?/],
    ['[[bridge]]\nrooms = "*"\nroots = { a = "txt" }', /line 4, `bridge.roots.a`: .*mean `text`/],
    ['[tls]\ncert = "cert.pem"', /line 3, `tls.cert`: .*set `tls.key`/],
    ['[tls]\ncert = "cert.pem"\nkey = "none.pem"', /line 4, `tls.key`: .*cannot read "none.pem"/],
    ['[tls]\ncert = "cert.pem"\nkey = "other.pem"', /line 4, `tls.key`: .*does not belong/],
    ['[auth]\nsecret = "short"', /line 3, `auth.secret`: .*at least/],
    [
      '[[webhook]]\nrooms = "*"\nurl = "http://127.0.0.1/"\nsecret_file = "none"',
      /line 5, `webhook.secret_file`/,
    ],
    ['[auth]\nsecret_file = "none"', /line 3, `auth.secret_file`: cannot read "none"/],
    ['[auth]\npublic_keys = ["other.pem"]', /line 3, `auth.public_keys`: cannot use/],
  ]) {
    const options = withConfig(t, `listen = "127.0.0.1:0"\n${text}\n`, files);
    const checked = await fails(t, CHECK, reason, options);
    assert.match(checked.stderr, /"syncmux.toml"/);
    assert.deepEqual(await fails(t, ["serve", ...CHECK.slice(1)], reason, options), checked);
  }
});

test("it refuses a public address without credentials, and data that is a file", async (t) => {
  const options = withConfig(t, 'listen = "0.0.0.0:0"');
  await fails(t, CHECK, /line 1, `listen`: .*loopback/, options);
  await succeeds(t, [...CHECK, "--allow-anonymous"], options);
  await fails(t, CHECK, /`data`: .*not a directory/, withConfig(t, 'data = "syncmux.toml"'));
});

test("an expired certificate is a warning, as it is for serve", async (t) => {
  const { cert, key } = await makeCertificate({ seconds: -60 });
  const options = withConfig(t, '[tls]\ncert = "cert"\nkey = "key"', { cert, key });
  assert.match((await succeeds(t, CHECK, options)).stderr, /has expired/);
});

test("a mistake beside a secret does not show the secret", async (t) => {
  for (const line of [`secrt = "${SECRET}"`, `secret = "${SECRET}`]) {
    const { stderr } = await fails(t, CHECK, /line 2/, withConfig(t, `[auth]\n${line}\n`));
    assert(!stderr.includes(SECRET), stderr);
  }
});

test("a file reads the same with a BOM, CRLF or as UTF-16, and so do its mistakes", async (t) => {
  const forms = (text) => {
    const windows = `\ufeff${text.replaceAll("\n", "\r\n")}`;
    const utf16 = () => Buffer.from(windows, "utf16le");
    return [text, windows, utf16(), utf16().swap16()];
  };
  for (const form of forms('# é\ndata = "données"\n')) {
    assert.match((await succeeds(t, CHECK, withConfig(t, form))).stdout, /data in "données"/);
  }
  for (const form of forms('# é\n\ndat = "données"\n')) {
    await fails(t, CHECK, /line 3, `dat`: unknown key; did you mean `data`\?/, withConfig(t, form));
  }
});
