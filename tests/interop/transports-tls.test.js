// The self-signed certificate, and the operator's own.

import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import {
  mkdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  symlinkSync,
  writeFileSync,
} from "node:fs";
import { get } from "node:https";
import { connect } from "node:net";
import { join } from "node:path";
import { json } from "node:stream/consumers";
import { test } from "node:test";

import {
  BINARY,
  Child,
  converged,
  DAY_SECONDS,
  defer,
  hashOf,
  LoroPeer,
  makeCertificate,
  pemFiles,
  QUIC_TRANSPORTS,
  QuicSocket,
  startGateway,
  startTlsGateway,
  tempDir,
  trust,
  tunnel,
  until,
  within,
} from "./support/index.js";

const storedPath = (gateway) => join(gateway.data, "self-signed.pem");

/** The hash at /api/cert, once it has been found to be what every kind of handshake presents. */
async function servedHash(t, gateway, { hasTls = false } = {}) {
  const presented = [];
  let answer;
  if (hasTls) {
    const request = get(`https://127.0.0.1:${gateway.port}/api/cert`, { agent: false });
    const [response] = await once(request, "response");
    presented.push(hashOf(response.socket.getPeerX509Certificate().toString()));
    answer = await json(response);
  } else {
    answer = await (await fetch(`${gateway.httpUrl}/api/cert`)).json();
  }
  for (const transport of QUIC_TRANSPORTS) {
    presented.push((await QuicSocket.open(t, gateway, transport, "/loro")).certificate);
  }
  for (const sha256 of presented) assert.deepEqual(answer, { sha256 });
  return answer.sha256;
}

/** Opens a peer on each base, and returns a check that they all still work, never having closed. */
async function holdOpen(t, gateway, base) {
  const tunnels = await Promise.all(QUIC_TRANSPORTS.map((kind) => tunnel(t, gateway, kind)));
  const peers = await Promise.all([base, ...tunnels].map((to) => LoroPeer.open(t, to, "held")));
  return async () => {
    for (const peer of peers) peer.append("x");
    await converged(peers, "xxx");
    assert.deepEqual(
      peers.flatMap((peer) => peer.closures),
      [],
    );
  };
}

test("the self-signed certificate suits browsers, is private, and outlasts restarts", async (t) => {
  const gateway = await startGateway(t);
  await gateway.process.printed(new RegExp(`WebTransport +https://127.0.0.1:${gateway.port}$`));
  await gateway.process.printed(/QUIC .* ALPN syncmux\/1$/);
  const hash = await servedHash(t, gateway);

  const pem = readFileSync(storedPath(gateway), "utf8");
  const { publicKey, validFrom, validTo } = new X509Certificate(pem);
  assert.equal(hashOf(pem), hash);
  assert.equal(publicKey.asymmetricKeyDetails.namedCurve, "prime256v1");
  assert(Date.parse(validTo) - Date.parse(validFrom) <= 14 * DAY_SECONDS * 1000);
  assert.equal(statSync(storedPath(gateway)).mode & 0o777, 0o600);

  process.kill(gateway.process.pid, "SIGHUP");
  await gateway.logged("certificate is unchanged");
  await gateway.kill();
  await gateway.restart();
  assert.equal(await servedHash(t, gateway), hash);
});

test("any page may read /api/cert, and no other route", async (t) => {
  const gateway = await startGateway(t);
  const headers = { origin: "https://other.example" };
  const response = await fetch(`${gateway.httpUrl}/api/cert`, { headers });
  assert.equal(response.headers.get("access-control-allow-origin"), "*");
  assert.equal(response.headers.get("cache-control"), "no-store");
  assert.match((await response.json()).sha256, /^[0-9a-f]{64}$/);
  assert.equal((await fetch(`${gateway.httpUrl}/readyz`, { headers })).status, 403);
});

test("a damaged self-signed certificate is replaced, even if it cannot be stored", async (t) => {
  const gateway = await startGateway(t);
  const path = storedPath(gateway);
  await gateway.stop();
  writeFileSync(path, readFileSync(path).subarray(0, 400));
  await gateway.start();
  await gateway.logged(/replacing the self-signed certificate.*cut short/);
  assert.equal(await servedHash(t, gateway), hashOf(readFileSync(path, "utf8")));

  await gateway.stop();
  rmSync(path);
  mkdirSync(path);
  await gateway.start();
  await gateway.logged("cannot store the self-signed certificate");
  const hash = await servedHash(t, gateway);
  rmSync(path, { recursive: true });
  await until(() => statSync(path, { throwIfNoEntry: false }), "the file to be written");
  assert.equal(hashOf(readFileSync(path, "utf8")), hash);
});

test("a self-signed certificate near its end is rotated under open connections", async (t) => {
  const gateway = await startGateway(t);
  await QuicSocket.open(t, gateway, "quic", "/loro");
  await gateway.stop();
  // It is due a day before its end, so in ten seconds.
  const old = await makeCertificate({ seconds: DAY_SECONDS + 10 });
  writeFileSync(storedPath(gateway), old.key + old.cert);
  await gateway.start();
  assert.equal(await servedHash(t, gateway), old.sha256);
  const assertStillOpen = await holdOpen(t, gateway, gateway.url);

  await gateway.logged("serving a new TLS certificate");
  const hash = await servedHash(t, gateway);
  assert.notEqual(hash, old.sha256);
  assert.equal(hashOf(readFileSync(storedPath(gateway), "utf8")), hash);
  await assertStillOpen();
});

test("PEM files are reloaded under open connections, and a bad pair is not", async (t) => {
  const [first, second, third, expired] = await Promise.all(
    [{}, { kind: "rsa" }, {}, { seconds: -60 }].map(makeCertificate),
  );
  trust(t, first, second, third);
  const { gateway, files, base } = await startTlsGateway(t, first);
  await gateway.process.printed(new RegExp(`loro-websocket +${base}/loro$`));
  const served = () => servedHash(t, gateway, { hasTls: true });
  const assertStillOpen = await holdOpen(t, gateway, base);
  assert.equal(await served(), first.sha256);

  for (const [cert, key, cause] of [
    [second.cert.slice(0, -200), first.key, "cert.pem.* is cut short"],
    [second.cert, first.key, "key.pem.* does not belong"],
    [expired.cert, expired.key, "cert.pem.* has expired"],
  ]) {
    writeFileSync(files.cert, cert);
    writeFileSync(files.key, key);
    await gateway.logged(new RegExp(`keeping the old TLS certificate.*${cause}`));
    assert.equal(await served(), first.sha256);
  }
  // Unasked, the gateway complains once for each content. A signal makes it look again.
  process.kill(gateway.process.pid, "SIGHUP");
  await gateway.logged("has expired", 2);

  writeFileSync(files.cert, second.cert);
  writeFileSync(files.key, second.key);
  await gateway.logged(second.sha256);
  assert.equal(await served(), second.sha256);

  // As certbot and Kubernetes renew.
  for (const [name, target] of Object.entries(pemFiles(t, third))) {
    symlinkSync(target, `${files[name]}.new`);
    renameSync(`${files[name]}.new`, files[name]);
  }
  process.kill(gateway.process.pid, "SIGHUP");
  await gateway.logged(third.sha256);
  assert.equal(await served(), third.sha256);

  rmSync(files.key);
  await gateway.logged(/keeping the old TLS certificate.*cannot read.*key\.pem/);
  assert.equal(await served(), third.sha256);
  await assertStillOpen();
});

test("TLS flags beat variables, which beat the file, and one file may hold both", async (t) => {
  const pairs = await Promise.all([{}, {}, {}].map(makeCertificate));
  trust(t, ...pairs);
  const [inFile, inVariables] = pairs.map((pair) => pemFiles(t, pair));
  const both = pemFiles(t, { cert: pairs[2].key + pairs[2].cert, key: "" }).cert;
  const config = `[tls]\ncert = ${JSON.stringify(inFile.cert)}\nkey = ${JSON.stringify(inFile.key)}`;
  const env = { SYNCMUX_TLS_CERT: inVariables.cert, SYNCMUX_TLS_KEY: inVariables.key };
  const flags = ["--tls-cert", both, "--tls-key", both];

  for (const [index, options] of [{ config }, { config, env }, { config, env, flags }].entries()) {
    const gateway = await startGateway(t, options);
    assert.equal(await servedHash(t, gateway, { hasTls: true }), pairs[index].sha256);
  }
});

test("a mistake in the PEM files is named, and nothing starts", async (t) => {
  const [ours, other] = await Promise.all([{}, {}].map(makeCertificate));
  const flags = (pair) => {
    const { cert, key } = pemFiles(t, pair);
    return ["--tls-cert", cert, "--tls-key", key];
  };
  const block = (label) => `-----BEGIN ${label}-----\nAAAA\n-----END ${label}-----\n`;
  for (const [args, cause] of [
    [flags(ours).slice(0, 2), /set `tls.key` or --tls-key too/],
    [flags(ours).slice(2), /set `tls.cert` or --tls-cert too/],
    [flags(ours).with(1, "absent.pem"), /cannot read "absent.pem"/],
    [flags({ cert: ours.key, key: ours.cert }), /cert.pem" holds no certificate/],
    [flags({ ...ours, cert: "x".repeat(2 << 20) }), /cert.pem": it is larger than 1 MiB/],
    [flags({ ...ours, cert: block("CERTIFICATE") }), /cert.pem" is not valid X.509/],
    [flags({ ...ours, key: block("ENCRYPTED PRIVATE KEY") }), /key.pem" holds no unencrypted/],
    [flags({ ...ours, key: block("PRIVATE KEY") }), /key.pem" is not RSA/],
    [flags({ ...ours, key: other.key }), /key.pem" does not belong to .*cert.pem/],
  ]) {
    const serve = ["serve", "--listen", "127.0.0.1:0", ...args];
    const child = new Child(t, BINARY, serve, { cwd: tempDir(t) });
    assert.deepEqual(await child.exited(), { code: 1, signal: null });
    assert.match(child.stderr.join("\n"), cause);
    assert.deepEqual(child.stdout, []);
  }
});

test("a stalled TLS handshake is closed, and plain HTTP is told to use TLS", async (t) => {
  const certificate = await makeCertificate();
  trust(t, certificate);
  const config = '[limits]\nhandshake_time = "3s"';
  const { gateway, base } = await startTlsGateway(t, certificate, { config });
  const hangUps = ["", "160301"].map((hex) => {
    const socket = connect(gateway.port, "127.0.0.1").resume();
    defer(t, () => socket.destroy());
    socket.write(Buffer.from(hex, "hex"));
    return once(socket, "close");
  });

  await LoroPeer.create(t, base);
  const plain = await fetch(`${gateway.httpUrl}/healthz`);
  assert.equal(plain.status, 400);
  assert.match(await plain.text(), /https:\/\/ or wss:\/\//);
  await within(Promise.all(hangUps), "the gateway to hang up");
});
