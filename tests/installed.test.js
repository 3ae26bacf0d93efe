// What `tests/install` asks of an installed binary.

import assert from "node:assert/strict";
import { test } from "node:test";

import { CLIENTS, converged, startGateway } from "./interop/support/index.js";

for (const Client of CLIENTS) {
  test(`it serves ${Client.protocol} clients`, async (t) => {
    const gateway = await startGateway(t);
    const writer = await Client.create(t, gateway.url);
    const reader = await Client.open(t, gateway.url, writer.room);
    writer.append("installed");
    await converged([writer, reader], "installed");
  });
}

test("it serves the console, what the console loads, and the API's description", async (t) => {
  const { httpUrl } = await startGateway(t);
  const get = async (path) => {
    const response = await fetch(new URL(path, httpUrl));
    assert.equal(response.status, 200, path);
    return response.text();
  };
  const page = await get("/");
  assert.match(page, /<title>[^<]*syncmux/);
  for (const [, path] of page.matchAll(/<(?:script|link)[^>]* (?:src|href)="([^":]+)"/g)) {
    assert.notEqual(await get(path), "");
  }
  assert("/api/rooms" in JSON.parse(await get("/api/openapi.json")).paths);
});
