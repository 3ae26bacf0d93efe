// Serves the shared-cursors page on loopback.
//
//     node examples/cursors.js [URL] [PORT]

import { readFile } from "node:fs/promises";
import { createServer } from "node:http";

const [gateway, port = "8080"] = process.argv.slice(2);

/** The page and the client, and nothing else. */
const SERVED = /^\/(?:cursors|silt)\/[\w-]+\.(html|css|js)$/;
/** @type {Record<string, string>} */
const TYPES = { html: "text/html", css: "text/css", js: "text/javascript" };

const server = createServer(async ({ url = "/" }, response) => {
  const [path] = url.split("?");
  const file = path === "/" ? "/cursors/index.html" : path;
  const extension = SERVED.exec(file)?.[1];
  const body = extension && (await readFile(import.meta.dirname + file).catch(() => undefined));
  if (!body) return response.writeHead(404).end("not found\n");
  response.writeHead(200, { "content-type": `${TYPES[extension]}; charset=utf-8` }).end(body);
});

server.on("error", ({ message }) => {
  console.error(`${message}\nChoose another port: node examples/cursors.js URL PORT`);
  process.exitCode = 1;
});
server.listen(Number(port), "127.0.0.1", () => {
  const { port } = /** @type {import("node:net").AddressInfo} */ (server.address());
  const query = gateway ? `?${new URLSearchParams({ gateway })}` : "";
  console.log(`Open http://127.0.0.1:${port}/${query} in two windows`);
});
