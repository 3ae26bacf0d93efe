// Who may use which route of the HTTP API.

import assert from "node:assert/strict";
import { test } from "node:test";

import { guardedGateway, PAGE, tokenFor } from "./support/access.js";
import { add, call, RoomApi } from "./support/api.js";
import { ownedDrive, PUBLIC } from "./support/atomic/index.js";

const bearing = (rights, options) => ({ authorization: `Bearer ${tokenFor(rights, options)}` });

test("each route needs its right, in its own room", async (t) => {
  const gateway = await guardedGateway(t);
  const admin = new RoomApi(gateway, "r", bearing({ admin: true }));
  await admin.patch([add("/n", 1)], "?document=yjs");
  const file = await admin.expect(200, "GET", "/documents/yjs");
  const holders = [{ write: "other" }, { read: "r" }, { write: "r" }, { admin: true }];

  for (const [least, method, route, status, body] of [
    [1, "GET", "/r", 200],
    [1, "GET", "/r/json", 200],
    [1, "GET", "/r/documents/yjs", 200],
    [2, "PATCH", "/r/json", 204, []],
    [2, "POST", "/r/documents/yjs", 204, file],
    [2, "POST", "/r/events", 204, {}],
    [3, "GET", "", 200],
    [3, "DELETE", "/r/members/999", 404],
    [3, "DELETE", "/r/members", 204],
    [3, "DELETE", "/r", 204],
  ]) {
    const ask = async (headers) =>
      (await call(gateway, method, `/api/rooms${route}`, body, headers)).status;
    assert.equal(await ask({}), 401, `${method} ${route}`);
    for (const [rank, rights] of holders.entries()) {
      const expected = rank < least ? 403 : status;
      assert.equal(await ask(bearing(rights)), expected, `${method} ${route} as ${rank}`);
    }
  }
  await new RoomApi(gateway, "r", bearing(holders[0])).expect(403, "GET", "/events");
});

test("a follower has its subject, sees no addresses, and ends with its token", async (t) => {
  const gateway = await guardedGateway(t);
  const headers = bearing({ read: "r" }, { sub: "ann", seconds: 4 });
  const stream = await new RoomApi(gateway, "r", headers).follow(t);
  const [{ subject, address }] = await stream.latest("members");
  assert.deepEqual([subject, address], ["ann", undefined]);
  assert.match(await stream.ended(), /expired/);
});

test("only a listed origin may send cookies", async (t) => {
  const gateway = await guardedGateway(t);
  for (const [origin, expected] of [
    [PAGE, "true"],
    ["https://other.example", null],
  ]) {
    const { headers } = await call(gateway, "OPTIONS", "/api/rooms/r", undefined, { origin });
    assert.equal(headers.get("access-control-allow-origin"), origin);
    assert.equal(headers.get("access-control-allow-credentials"), expected);
  }
});

test("in a resource, a caller who is no admin has the public's rights", async (t) => {
  const { gateway, owner, drive } = await ownedDrive(t, { flags: ["--allow-anonymous"] });
  const visitor = new RoomApi(gateway, drive.subject, { "x-forwarded-for": "192.0.2.1" });
  for (const route of ["", "/json", "/documents/loro", "/events"]) {
    await visitor.expect(403, "GET", route);
  }
  await owner.save(drive, { read: [PUBLIC] });
  await visitor.json();
  await visitor.expect(403, "PATCH", "/json", [add("/n", 1)]);
  await visitor.expect(403, "POST", "/documents/loro", drive.fork().set({ name: "Taken" }));
  await visitor.expect(403, "POST", "/events", {});

  const streams = [await visitor.follow(t), await new RoomApi(gateway, drive.subject).follow(t)];
  await owner.save(drive, { read: [], name: "Secret" });
  assert.match(await streams[0].ended(), /no right/);
  await streams[1].latest("document", (it) => JSON.stringify(it).includes("Secret"));
  assert.doesNotMatch(JSON.stringify(streams[0].all), /Secret/);
});
