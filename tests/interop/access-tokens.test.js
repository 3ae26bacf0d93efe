// Where a token travels, what signs it, and what a gateway does without any.

import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";

import {
  backend,
  ENTER,
  guardedGateway,
  PAGE,
  runSyncmux,
  SECRET,
  tokenFor,
} from "./support/access.js";
import { RawSocket, startGateway, tempDir, until } from "./support/index.js";

const ALL = { write: "*" };
const KEYS = {
  RS256: generateKeyPairSync("rsa", { modulusLength: 2048 }),
  ES256: generateKeyPairSync("ec", { namedCurve: "P-256" }),
  ES384: generateKeyPairSync("ec", { namedCurve: "P-384" }),
  EdDSA: generateKeyPairSync("ed25519"),
};

const pem = (key) => key.export({ format: "pem", type: key.type === "public" ? "spki" : "pkcs8" });
const jwk = (alg, more) => ({
  ...KEYS[alg].publicKey.export({ format: "jwk" }),
  kid: alg,
  ...more,
});
const signedBy = (alg, more) =>
  tokenFor(ALL, { alg, key: KEYS[alg].privateKey, kid: alg, ...more });

function file(t, content) {
  const path = join(tempDir(t), "file");
  writeFileSync(path, content);
  return path;
}

/** "snapshot" if a Silt hello is admitted, and otherwise the cause. */
async function knock(t, { url }, token, options) {
  const socket = await RawSocket.open(t, `${url}/silt/room?a=b&token=${token ?? ""}`, options);
  socket.send(JSON.stringify({ t: "hello", id: `${Math.random()}` }));
  const answer = JSON.parse(await socket.next());
  await socket.close();
  return answer.message ?? answer.t;
}

async function status({ httpUrl }, path, token, headers) {
  const bearer = token && { authorization: `Bearer ${token}` };
  return (await fetch(httpUrl + path, { headers: { ...bearer, ...headers } })).status;
}

test("a token is taken from each place, and reaches no log", async (t) => {
  const gateway = await guardedGateway(t, { env: { SYNCMUX_LOG: "trace" } });
  const [good, bad] = [tokenFor(ALL), tokenFor(ALL, { seconds: -1 })];
  for (const [token, expected] of [
    [good, "snapshot"],
    [bad, "the token has expired"],
  ]) {
    assert.equal(await knock(t, gateway, token, { origin: "https://any.example" }), expected);
    for (const options of [
      { headers: { authorization: `bearer ${token}` } },
      { protocols: [`bearer.${token}`] },
      { origin: PAGE, headers: { cookie: `a=b; syncmux_token=${token}` } },
    ]) {
      assert.equal(await knock(t, gateway, undefined, options), expected);
    }
    await ENTER.loro(t, gateway.url, "room", token).catch(String);
    await fetch(`${gateway.httpUrl}/api/rooms/room?token=${token}`);
    await fetch(`${gateway.httpUrl}/nowhere?token=${token}`);
  }
  const { socket } = await RawSocket.open(t, `${gateway.url}/yjs/room`, {
    protocols: [`bearer.${good}`, "app"],
  });
  assert.equal(socket.protocol, "app");
  assert.match(await knock(t, gateway, "x".repeat(16385)), /longer than 16 KiB/);

  await gateway.stop();
  assert.notDeepEqual(gateway.logLines("refused a join"), []);
  for (const part of [SECRET, ...good.split("."), ...bad.split(".")]) {
    assert.deepEqual(gateway.logLines(part), []);
  }
});

test("a cookie counts only from a listed origin", async (t) => {
  const gateway = await guardedGateway(t);
  const headers = { cookie: `syncmux_token=${tokenFor(ALL)}` };
  for (const origin of [undefined, "https://other.example", "http://localhost:3000"]) {
    assert.equal(await knock(t, gateway, undefined, { origin, headers }), "a token is needed");
  }
});

test("each kind of public key verifies, from PEM or a JWKS, under its own algorithm", async (t) => {
  const algorithms = Object.keys(KEYS);
  const pems = algorithms.map((alg) => pem(KEYS[alg].publicKey));
  const shared = { kty: "oct", k: Buffer.from(SECRET).toString("base64url") };
  const set = JSON.stringify({
    keys: [{ kty: "new" }, shared, ...algorithms.map((it) => jwk(it))],
  });
  for (const source of [
    `public_keys = ["${file(t, pems.join(""))}"]`,
    `jwks = "${file(t, set)}"`,
    `jwks = "${(await backend(t, () => set)).url}"`,
  ]) {
    const gateway = await startGateway(t, { config: `[auth]\n${source}` });
    for (const alg of algorithms) assert.equal(await knock(t, gateway, signedBy(alg)), "snapshot");

    const rsa = KEYS.RS256.publicKey;
    for (const forged of [
      tokenFor(ALL),
      tokenFor(ALL, { key: pem(rsa), kid: "RS256" }),
      tokenFor(ALL, { alg: "ES384", key: KEYS.ES256.privateKey }),
      signedBy("EdDSA", { key: generateKeyPairSync("ed25519").privateKey }),
      signedBy("RS256").replace(/[^.]*$/, ""),
    ]) {
      assert.match(await knock(t, gateway, forged), /not signed by a key/);
    }
    assert.match(await knock(t, gateway, tokenFor(ALL, { alg: "none" })), /supported algorithm/);
  }
});

test("a JWKS is fetched again for a new key, but not for each unknown one", async (t) => {
  const issuer = await backend(t, () => 500);
  const gateway = await startGateway(t, { config: `[auth]\njwks = "${issuer.url}"` });
  assert.match(await knock(t, gateway, signedBy("RS256")), /cannot be had for now/);
  issuer.answer = () => ({ keys: [jwk("RS256", { alg: "RS256" }), jwk("ES256", { use: "enc" })] });
  let knocks = 0;
  await until(async () => ++knocks && (await knock(t, gateway, signedBy("RS256"))) === "snapshot");
  assert(knocks > 1);
  assert.equal(issuer.asked.length, 2);

  const otherHash = tokenFor(ALL, { alg: "RS512", key: KEYS.RS256.privateKey });
  for (const token of [otherHash, signedBy("ES256")]) {
    assert.match(await knock(t, gateway, token), /not signed by a key/);
  }
});

test("a JWKS outlasts an outage, and a key that is withdrawn ends its seats", async (t) => {
  const issuer = await backend(t, () => ({ keys: [jwk("EdDSA")] }));
  const config = `[auth]\njwks = "${issuer.url}"\njwks_refresh_time = "200ms"`;
  const gateway = await startGateway(t, { config });
  const member = await ENTER.loro(t, gateway.url, "room", signedBy("EdDSA"));
  issuer.answer = () => "<html>";
  await gateway.logged("cannot read auth.jwks", 2);
  assert.equal(member.status, "joined");
  issuer.answer = () => ({ keys: [jwk("ES256")] });
  await until(() => member.status === "error");
});

test("`syncmux token` finds the secret where `serve` does", async (t) => {
  const secretFile = file(t, `\u{feff}${SECRET}\r\n`);
  const parties = '[auth]\nissuer = "id"\naudience = "sync"\n';
  const gateway = await startGateway(t, { config: `${parties}secret_file = "${secretFile}"` });
  const bare = file(t, `${parties}secret = "${"overruled ".repeat(4)}"`);
  for (const [flags, env] of [
    [["--config", file(t, `${parties}secret = "${SECRET}"`)], {}],
    [["--secret-file", secretFile], { SYNCMUX_CONFIG: bare }],
    [[], { SYNCMUX_CONFIG: bare, SYNCMUX_AUTH_SECRET: SECRET }],
  ]) {
    const rights = ["--read", "r*", "--write", "a", "--write", "b", "--subject", "ann"];
    const { output } = await runSyncmux(t, ["token", ...rights, "--lifetime", "2h", ...flags], env);
    assert.equal(await knock(t, gateway, output), "snapshot");
    const { exp, ...claims } = JSON.parse(Buffer.from(output.split(".")[1], "base64url"));
    const syncmux = { read: ["r*"], write: ["a", "b"] };
    assert.deepEqual(claims, { sub: "ann", iss: "id", aud: ["sync"], syncmux });
    assert(Math.abs(exp - Date.now() / 1000 - 7200) < 100);
  }
  assert.match(await knock(t, gateway, tokenFor(ALL)), /auth.issuer/);
  assert.match((await runSyncmux(t, ["token", "--admin"])).errors, /nothing to sign with/);
  assert.match((await runSyncmux(t, ["token"])).errors, /--read/);
});

test("`syncmux token` signs with each kind of private key", async (t) => {
  const set = JSON.stringify({ keys: Object.keys(KEYS).map((alg) => jwk(alg)) });
  const gateway = await startGateway(t, { config: `[auth]\njwks = "${file(t, set)}"` });
  const mint = (key, id) =>
    runSyncmux(t, ["token", "--admin", "--private-key", file(t, pem(key)), "--key-id", id]);
  for (const [alg, { privateKey, publicKey }] of Object.entries(KEYS)) {
    assert.equal(await knock(t, gateway, (await mint(privateKey, alg)).output), "snapshot");
    assert.match((await mint(publicKey, alg)).errors, /PKCS#8/);
  }
});

test("credentials that cannot be trusted stop the start", async (t) => {
  const weak = generateKeyPairSync("rsa", { modulusLength: 1024 }).publicKey;
  for (const [auth, cause] of [
    [`secret = "${"s".repeat(31)}"`, /has 31 bytes and needs at least 32/],
    [`secret_file = "${file(t, pem(weak))}"`, /is a PEM key/],
    [`public_keys = ["${file(t, pem(weak))}"]`, /2048 bits/],
    [`public_keys = ["${file(t, pem(KEYS.EdDSA.privateKey))}"]`, /only public keys/],
    [`public_keys = ["${file(t, "")}"]`, /no PEM key/],
    [`jwks = "${file(t, '{"keys":[]}')}"`, /no public signing key/],
    [`secret = "${SECRET}"\ncallback = "http://127.0.0.1:1/"`, /keep one/],
    ['callback = "backend"', /not an http or https URL/],
    ['issuer = "id"', /needs one of/],
  ]) {
    const flags = ["--listen", "127.0.0.1:0", "--data", tempDir(t)];
    flags.push("--config", file(t, `[auth]\n${auth}`));
    for (const command of ["serve", "check"]) {
      const { code, errors } = await runSyncmux(t, [command, ...flags]);
      assert.equal(code, 1);
      assert.match(errors, cause);
      assert(!errors.includes("sssss") && !errors.includes(SECRET), errors);
    }
  }
});

test("with credentials, loopback needs a token too, and only an admin's opens all", async (t) => {
  const gateway = await guardedGateway(t);
  await ENTER.loro(t, gateway.url, "room", tokenFor(ALL));
  const tokens = [undefined, "junk", { read: "x" }, { read: "room" }, ALL, { admin: true }];
  const statuses = (path) =>
    Promise.all(
      tokens.map((it) => status(gateway, path, it instanceof Object ? tokenFor(it) : it)),
    );
  assert.deepEqual(await statuses("/api/rooms/room"), [401, 401, 403, 200, 200, 200]);
  for (const path of ["/api/rooms", "/api/stats", "/api/backup", "/metrics"]) {
    assert.deepEqual(await statuses(path), [401, 401, 403, 403, 403, 200], path);
  }
  for (const path of ["/healthz", "/readyz", "/api/cert"]) {
    assert.equal(await status(gateway, path), 200);
  }
});

test("a stream of events ends with its token", async (t) => {
  const gateway = await guardedGateway(t);
  const token = tokenFor({ read: "room" }, { seconds: 3 });
  const stream = await fetch(`${gateway.httpUrl}/api/rooms/room/events?token=${token}`);
  assert.match(await stream.text(), /event: ?end\ndata:.*the token has expired/);
});

test("--allow-anonymous opens the rooms to every page, and makes no admins", async (t) => {
  const gateway = await startGateway(t, { flags: ["--allow-anonymous"] });
  const [origin, proxied] = ["https://any.example", { "x-forwarded-for": "127.0.0.1" }];
  assert.equal(await knock(t, gateway, undefined, { origin }), "snapshot");
  await ENTER.loro(t, gateway.url, "room");
  assert.equal(await status(gateway, "/api/rooms/room", undefined, proxied), 200);
  assert.equal(await status(gateway, "/api/rooms"), 200);
  for (const headers of [proxied, { origin }]) {
    assert.equal(await status(gateway, "/api/rooms", undefined, headers), 403);
  }

  // With a secret as well, an admin is whoever has the token.
  await gateway.restart({ env: { SYNCMUX_AUTH_SECRET: SECRET } });
  assert.equal(await knock(t, gateway), "snapshot");
  assert.equal(await status(gateway, "/api/rooms"), 403);
  assert.equal(await status(gateway, "/api/rooms", tokenFor({ admin: true }), proxied), 200);
});
