// The OpenAPI description, against the routes and what they really answer.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import { test } from "node:test";

import { add, call, RoomApi } from "./support/api.js";
import { SiltPeer, startGateway } from "./support/index.js";
import { TcpProxy } from "./support/proxy.js";
import { linkIs, route, uplink } from "./support/routes.js";

const METHODS = ["get", "post", "put", "patch", "delete"];
const SOURCES = new URL("../../src/", import.meta.url);

const typeOf = (it) => (it === null ? "null" : Array.isArray(it) ? "array" : typeof it);

/** Checks a value by the keywords that the description uses. A field that it omits is a fault. */
function check(description, schema, value, where) {
  const { type, required = [], properties, additionalProperties, items, ...rest } = schema;
  if (rest.$ref) return check(description, resolve(description, schema), value, where);
  const actual = [typeOf(value), Number.isInteger(value) && "integer"];
  assert.ok(!type || [type].flat().some((it) => actual.includes(it)), `${where} is no ${type}`);
  assert.ok(rest.enum?.includes(value) ?? true, `${where} is ${value}`);
  for (const key of required) assert.ok(key in value, `${where} lacks ${key}`);
  if (!items && !properties && !additionalProperties) return;
  for (const [key, part] of Object.entries(value)) {
    const inner = items ?? properties?.[key] ?? additionalProperties;
    check(description, inner ?? assert.fail(`${where} has ${key}`), part, `${where}/${key}`);
  }
}

function resolve(description, node) {
  const steps = node.$ref?.split("/").slice(1);
  return steps ? steps.reduce((above, key) => above[key] ?? assert.fail(key), description) : node;
}

async function described(t) {
  const gateway = await startGateway(t, { flags: ["--bridge", "*"] });
  return { gateway, description: (await call(gateway, "GET", "/api/openapi.json")).body };
}

test("it has every route under /api, its references resolve, and its version is ours", async (t) => {
  const { gateway, description } = await described(t);
  const shape = (path) => path.replaceAll(/{\w+}/g, "{}");
  const files = readdirSync(SOURCES, { recursive: true }).filter((it) => it.endsWith(".rs"));
  const source = files.map((it) => readFileSync(new URL(it, SOURCES), "utf8")).join("");
  const routed = [...source.matchAll(/(?:\.route\(\s*|_PATH: &str = )"(\/api\/[^"]+)"/g)];
  const paths = Object.keys(description.paths).filter((path) => path.startsWith("/api/"));
  assert.deepEqual(new Set(paths.map(shape)), new Set(routed.map(([, path]) => shape(path))));

  JSON.stringify(description, (_, node) => (resolve(description, node ?? {}), node));
  assert.equal(description.openapi, "3.1.0");
  assert.equal(description.info.version, (await call(gateway, "GET", "/api/stats")).body.version);
});

test("each operation answers as described, and no other method is served", async (t) => {
  const { gateway, description } = await described(t);
  const api = new RoomApi(gateway, "a/b");
  const schema = (name) => description.components.schemas[name];

  for (const [template, item] of Object.entries(description.paths)) {
    for (const method of METHODS) {
      await api.patch([add("/n", 1)], "?document=loro");
      const member = await SiltPeer.open(t, gateway.url, "a/b");
      const { id } = (await api.status()).members.find((it) => it.identity === member.id);
      const values = { name: "a%2Fb", kind: "loro", id };
      const path = template.replaceAll(/{(\w+)}/g, (_, name) => values[name]);
      const operation = item[method];
      const where = `${method} ${template}`;

      if (operation?.operationId === "followRoom") {
        const stream = await api.follow(t);
        member.emit(1);
        check(description, schema("Event"), await stream.latest("event"), where);
        check(description, { items: schema("Member") }, await stream.latest("members"), where);
        await api.expect(204, "DELETE", "/members");
        check(description, schema("End"), await stream.latest("end"), where);
        continue;
      }
      const body = {
        patchJson: [add("/n", 2)],
        importDocument: await api.expect(200, "GET", "/documents/loro"),
        publishEvent: {},
      }[operation?.operationId];
      assert.equal(body !== undefined, operation?.requestBody !== undefined, where);
      const answer = await call(gateway, method.toUpperCase(), path, body);
      await member.drop();
      if (!operation) {
        assert.equal(answer.status, 405, where);
        continue;
      }
      const { content } = operation.responses[answer.status] ?? assert.fail(`${where} is refused`);
      const type = answer.headers.get("content-type")?.split(";")[0];
      assert.ok(content ? type in content : !type, `${where} answers ${type}`);
      check(description, content?.[type].schema ?? {}, answer.body, where);
    }
  }
});

test("links are as described, between rooms and to an upstream that is down", async (t) => {
  const { gateway: origin, description } = await described(t);
  const proxy = await TcpProxy.start(t, origin);
  proxy.cut();
  const link = uplink(proxy.url, "silt", { from: "a", join_time: "10ms" });
  const edge = await startGateway(t, { config: route({ from: "a", to: "b" }) + link });
  await SiltPeer.open(t, edge.url, "a");
  await linkIs(edge, "a", "down");

  for (const template of ["/api/links", "/api/rooms/{name}"]) {
    const { body } = await call(edge, "GET", template.replace("{name}", "a"));
    const { schema } = description.paths[template].get.responses[200].content["application/json"];
    assert.equal(body.links.length, 2);
    check(description, schema, body, template);
  }
});

test("every fault is an Error in JSON", async (t) => {
  const { gateway, description } = await described(t);
  for (const [status, method, path] of [
    [400, "GET", "/api/rooms/%ff"],
    [400, "GET", "/api/rooms/r/documents/word"],
    [400, "POST", "/api/rooms/r/documents/encrypted"],
    [400, "PATCH", "/api/rooms/r/json"],
    [404, "GET", "/api/rooms/docs/plan"],
    [404, "GET", "/api/rooms/r/json"],
    [405, "PUT", "/api/rooms/r"],
  ]) {
    const answer = await call(gateway, method, path);
    assert.equal(answer.status, status, path);
    check(description, description.components.schemas.Error, answer.body, path);
  }
});
