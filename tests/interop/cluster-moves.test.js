// A room that keeps changing its host while it is written to and joined through every node.

import assert from "node:assert/strict";
import { connect } from "node:net";
import { after, test } from "node:test";
import { decode, encode } from "cbor-x";

import { add, call, RoomApi } from "./support/api.js";
import { acquainted, clusterOn, hostAmong, startNats, startNodes } from "./support/cluster.js";
import { defer, until, within, YjsPeer } from "./support/index.js";
import { measured } from "./support/operations.js";

const ROOM = "ledger";
const STOPS = 4;

const nats = await startNats({ after });

/** Appends numbers to a list, and remembers which were acknowledged. */
class Ledger {
  acknowledged = [];
  #count = 0;

  static async create(node) {
    await new RoomApi(node, ROOM).patch([add("/list", [])], "?document=yjs");
    return new Ledger();
  }

  async append(node) {
    const number = this.#count++;
    const written = call(node, "PATCH", `/api/rooms/${ROOM}/json`, [add("/list/-", number)]);
    const { status, body } = await within(written, `an answer to write ${number}`);
    assert.equal(status, 204, body.error);
    this.acknowledged.push(number);
  }

  /** Joins, and must be shown all that was acknowledged before. */
  async inspect(t, node) {
    const earlier = [...this.acknowledged];
    const peer = await YjsPeer.open(t, node.url, ROOM);
    const seen = new Set(peer.doc.getArray("list").toArray());
    const missing = earlier.filter((number) => !seen.has(number));
    assert.deepEqual({ missing, closures: peer.closures }, { missing: [], closures: [] });
    await peer.close();
  }

  /** Writes through these nodes, and repeats `chores`, from before `event` until after it. */
  async amid(nodes, chores, event) {
    let isBusy = true;
    const repeat = async (chore) => {
      while (isBusy) await chore();
    };
    const writesGoOn = () => {
      const goal = this.acknowledged.length + 20;
      return until(() => this.acknowledged.length >= goal, "writes to go on");
    };
    const happening = writesGoOn().then(event).then(writesGoOn);
    const all = [...nodes.map((node) => () => this.append(node)), ...chores];
    await Promise.all([...all.map(repeat), happening.finally(() => (isBusy = false))]);
  }

  async assertEachOnce(node) {
    const { list } = await new RoomApi(node, ROOM).json();
    const rising = (a, b) => a - b;
    assert.deepEqual(list.toSorted(rising), this.acknowledged.toSorted(rising));
  }
}

test("no write or join fails, is lost or is doubled while one host after another stops", async (t) => {
  const nodes = await startNodes(t, clusterOn(nats), 3);
  const ledger = await Ledger.create(nodes[0]);
  for (let move = 0; move < STOPS; move++) {
    const resident = await YjsPeer.open(t, nodes[move % nodes.length].url, ROOM);
    const host = await hostAmong(nodes);
    const others = nodes.filter((node) => node !== host);
    await resident.close();
    const joins = others.map((node) => () => ledger.inspect(t, node));
    await ledger.amid([...others, ...others], joins, () => host.stop());
    await host.start();
    await acquainted(nodes);
  }
  await ledger.assertEachOnce(nodes[0]);
});

test("a room that is written to through every node still follows its only member", async (t) => {
  const nodes = await startNodes(t, clusterOn(nats), 3);
  const first = await YjsPeer.open(t, nodes[0].url, ROOM);
  const ledger = await Ledger.create(nodes[0]);
  const last = await YjsPeer.open(t, nodes[1].url, ROOM);
  await first.close();
  await ledger.amid(nodes, [], () => measured(nodes[1], "cluster_rooms_hosted", 1));

  await ledger.assertEachOnce(nodes[2]);
  await until(() => last.doc.getArray("list").length === ledger.acknowledged.length);
  assert.deepEqual(last.closures, []);
});

test("two nodes that have each given the other up for dead do not stay so", async (t) => {
  const cluster = clusterOn(nats);
  const [node] = await startNodes(t, cluster, 1);

  // The other one is played here, in the protocol of NATS.
  const { hostname, port } = new URL(nats.url);
  const socket = connect(Number(port), hostname).setEncoding("latin1");
  defer(t, () => socket.destroy());
  let heard = "";
  socket.on("data", (text) => (heard += text));
  const subject = `${cluster.name}.nodes`;
  socket.write(`CONNECT {"verbose":false}\r\nSUB ${subject} 1\r\n`);
  // A bulletin is a CBOR list, and its sender's id has at most nine bytes.
  const [, head] = await until(() => heard.match(/MSG \S+ 1 \d+\r\n.(.{9})/s), "a heartbeat");
  const id = decode(Buffer.from(head, "latin1"));
  const sayDead = (dead) => {
    const bytes = [[0x82, 1, 0xa1], encode("Dead"), encode(dead)].map((it) => Buffer.from(it));
    const bulletin = Buffer.concat(bytes);
    socket.write(
      `PUB ${subject} ${bulletin.length}\r\n${bulletin.toString("latin1")}\r\n`,
      "latin1",
    );
  };
  sayDead(1);
  sayDead(id);
  await measured(node, "cluster_restarts_total", 1);
});
