// Atomic on QUIC and WebTransport, where nothing marks a frame as text.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  blobOf,
  Code,
  expect,
  fingerprint,
  Live,
  ownedDrive,
  property,
  Resource,
  versionsOf,
} from "./support/atomic/index.js";
import { noise, QUIC_TRANSPORTS, QuicSocket, tunnel } from "./support/index.js";

for (const transport of QUIC_TRANSPORTS) {
  for (const revision of ["baseline", "later"]) {
    test(`${transport}, ${revision}: commits, pushes, queries, sync, blobs and drafts`, async (t) => {
      const { gateway, connect, owner, drive } = await ownedDrive(t);
      const url = `${await tunnel(t, gateway, transport)}/atomic`;
      const far = await connect({ url, revision, agent: owner.agent });
      const query = { drive: drive.subject, property: property("status"), value: "open" };
      await far.quietly({ type: "SUBSCRIBE_QUERY", body: query });
      const task = await owner.createBelow(drive, { status: "open" });
      expect(await far.next("*"), "QUERY_UPDATE", { added: [task.subject] });
      await owner.subscribe(task);
      await far.save(task, { name: "from afar" });
      await owner.next("UPDATE", { subject: task.subject });

      const blob = blobOf(noise(300_000));
      const all = [drive, task, Resource.below(owner.agent, drive, blob.fields)];
      await far.upload(drive, all);
      await far.next("BLOB_REQUEST", { hash: blob.hash });
      far.send({ type: "BLOB_RESPONSE", ...blob });
      assert.deepEqual(await far.fetchBlob(blob), blob.bytes);
      expect(await far.compare(drive, all), "SYNC_OK");
      far.send({ type: "RBSR_FP", body: { drive: drive.subject, ranges: [["", null]] } });
      const { fps } = (await far.next("RBSR_FP")).body;
      assert.deepEqual(fps, [fingerprint(versionsOf(all), "", null)]);

      const { subject } = task;
      for (const peer of [far, owner]) {
        await peer.quietly({ type: "LORO_SYNC_SUBSCRIBE", body: { subject } });
      }
      const bytes = Buffer.from(task.fork().set({ name: "draft" }));
      owner.send({ type: "EPHEMERAL", kind: Live.DRAFT, subject, agent: "", bytes });
      const heard = await far.next("EPHEMERAL|LORO_SYNC_UPDATE");
      assert.deepEqual(heard.bytes ?? Buffer.from(heard.body.update, "base64"), bytes);
    });
  }

  test(`${transport}: a stranger, a replayed AUTH and the legacy protocol are refused`, async (t) => {
    const { gateway, connect, owner, drive } = await ownedDrive(t);
    const stranger = await connect({ url: `${await tunnel(t, gateway, transport)}/ws` });
    const replayed = await stranger.authenticate(owner.agent.proof(owner.audience));
    expect(replayed, "ERROR", { code: Code.AUTH_FAILED });
    assert(!(await stranger.canRead(drive)));

    // Its first letter is also the tag of KEEPALIVE.
    const legacy = await QuicSocket.open(t, gateway, transport, "/ws");
    legacy.send("AUTHENTICATE {}");
    assert.match(String(await legacy.next()), /^ERROR .*atomicdata-ws\.v2/);
    await legacy.closed();
  });
}
