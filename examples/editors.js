// Serves a page on loopback with three editors, on Yjs, Loro and Automerge, that share one text.
// It installs the npm packages if they are missing, and starts a gateway if none is running.
//
//     node examples/editors.js [URL] [PORT]

import { spawn, spawnSync } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { basename, extname, join } from "node:path";
import { createInterface } from "node:readline";

import { DEFAULT_GATEWAY, DEFAULT_ROOM, findRoom, NoGateway } from "./editors/room.js";

const [gateway = DEFAULT_GATEWAY, port = "8080"] = process.argv.slice(2);

const ROOT = join(import.meta.dirname, "..");
/** @type {Record<string, string>} */
const TYPES = { ".html": "text/html", ".css": "text/css", ".js": "text/javascript" };

try {
  installPackages();
  // The page comes first, so that a taken port is known before a build of some minutes.
  const site = await serve(await bundle());
  await findRoom(gateway, DEFAULT_ROOM).catch(async (error) => {
    if (!(error instanceof NoGateway && isLocal(gateway))) throw error;
    await startGateway();
    await findRoom(gateway, DEFAULT_ROOM);
  });
  console.log(`Open ${site}${gateway === DEFAULT_GATEWAY ? "" : `?gateway=${gateway}`}`);
} catch (error) {
  console.error(/** @type {Error} */ (error).message);
  process.exit(1);
}

function installPackages() {
  const { devDependencies } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  const names = Object.keys(devDependencies);
  if (names.every((name) => existsSync(join(ROOT, "node_modules", name)))) return;
  console.log("Installing the npm packages");
  const { status } = spawnSync("npm ci --include=dev", {
    cwd: ROOT,
    shell: true,
    stdio: "inherit",
  });
  if (status !== 0) throw new Error(`The packages are missing, and \`npm ci\` failed in ${ROOT}`);
}

/** The page's files, by path. */
async function bundle() {
  const { build } = await import("esbuild");
  const { outputFiles } = await build({
    absWorkingDir: ROOT,
    entryPoints: ["index.html", "style.css", "main.js"].map((name) => `examples/editors/${name}`),
    loader: { ".html": "copy" },
    bundle: true,
    format: "esm",
    // These choose the builds of Loro and Automerge that have their WebAssembly inline.
    alias: { "loro-crdt": "loro-crdt/base64" },
    conditions: ["webpack"],
    outdir: "site",
    write: false,
  });
  return new Map(outputFiles.map(({ path, contents }) => [`/${basename(path)}`, contents]));
}

/**
 * Returns the page's address.
 * @param {Map<string, Uint8Array>} files
 */
async function serve(files) {
  const server = createServer(({ url = "/" }, response) => {
    const [path] = url.split("?");
    const file = path === "/" ? "/index.html" : path;
    if (!files.has(file)) return response.writeHead(404).end("not found\n");
    response.writeHead(200, { "content-type": `${TYPES[extname(file)]}; charset=utf-8` });
    response.end(files.get(file));
  });
  await once(server.listen(Number(port), "127.0.0.1"), "listening").catch(({ message }) => {
    throw new Error(`${message}\nChoose another port: node examples/editors.js ${gateway} PORT`);
  });
  const address = /** @type {import("node:net").AddressInfo} */ (server.address());
  return `http://127.0.0.1:${address.port}/`;
}

/**
 * Whether a gateway started here would have this address.
 * @param {string} url
 */
function isLocal(url) {
  return /^(?:ws|http):\/\/(?:127\.0\.0\.1|localhost):\d+\/?$/.test(url);
}

/** Runs a gateway that bridges every room. It ends with this process, and this process with it. */
async function startGateway() {
  const { SYNCMUX_BIN, SYNCMUX_DATA } = process.env;
  // Not a temporary directory: a page left open must find the same documents after a restart.
  const data = SYNCMUX_DATA ?? join(ROOT, "target", "editors-data");
  const [command, ...args] = [
    ...(SYNCMUX_BIN ? [SYNCMUX_BIN] : ["cargo", "run", "--release", "--"]),
    ...["serve", "--bridge", "*", "--listen", `127.0.0.1:${new URL(gateway).port}`, "--data", data],
  ];
  console.log(`No gateway is running at ${gateway}. Starting one with ${command}`);
  const child = spawn(command, args, { cwd: ROOT, stdio: ["ignore", "pipe", "inherit"] });
  await once(child, "spawn").catch(({ message }) => {
    throw new Error(`Cannot start it (${message}). Install Rust, or set SYNCMUX_BIN to the binary`);
  });

  process.on("exit", () => child.kill());
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.on(signal, () => child.kill());
  child.on("exit", (code) => {
    console.log("The gateway has stopped");
    process.exit(code ?? 1);
  });
  // It prints nothing to stdout until it is listening.
  await once(createInterface(child.stdout), "line");
}
