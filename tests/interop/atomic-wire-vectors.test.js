// Our Atomic client against bytes that Atomic's own client has produced, so that the gateway and
// its tests cannot agree on a mistake.

import assert from "node:assert/strict";
import { test } from "node:test";

import {
  Agent,
  blobOf,
  decode,
  denseHash,
  denseState,
  encode,
  property,
  sparseHash,
} from "./support/atomic/index.js";

const agent = new Agent(Buffer.alloc(32, 1));
const EMPTY_HASH = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

const FRAMES = [
  [
    "37 0012 40746f6d69632f6c69622062726f77736572 5b22636f6d6d69742d6f6b2d736c696d225d",
    { type: "HELLO", name: "@tomic/lib browser", capabilities: ["commit-ok-slim"] },
  ],
  ["10 0001 6469643a61643a6e6f7065", { type: "GET", id: 1, subject: "did:ad:nope" }],
  ["20 6469643a61643a78", { type: "SUB", subject: "did:ad:x" }],
  [
    "40 02 0008 6469643a61643a78 0000 0102",
    { type: "EPHEMERAL", kind: 2, subject: "did:ad:x", agent: "", bytes: Buffer.of(1, 2) },
  ],
  [
    `30 0008 6469643a61643a78 0040 ${Buffer.from(EMPTY_HASH).toString("hex")}
     7b227065657273223a5b5d2c227265736f7572636573223a7b7d2c2270726f6265223a747275657d`,
    {
      type: "SYNC",
      drive: "did:ad:x",
      hash: denseHash({}),
      state: { ...denseState({}), probe: true },
    },
  ],
];

test("frames", () => {
  for (const [hex, frame] of FRAMES) {
    const bytes = Buffer.from(hex.replace(/\s/g, ""), "hex");
    assert.deepEqual(encode(frame), bytes);
    assert.deepEqual(decode(bytes), frame);
  }
});

test("only the later revision's ERROR has a code", () => {
  const error = { type: "ERROR", id: 1, code: 7, message: "no" };
  assert.equal(encode(error, "later").toString("hex"), "03000100076e6f");
  assert.equal(encode(error, "baseline").toString("hex"), "0300016e6f");
});

test("both drive hashes sort peers as strings", () => {
  const versions = { "did:ad:b": { 9: 1 }, "did:ad:a": { 9: 2, 10: 5 } };
  assert.deepEqual(denseState(versions), {
    peers: ["10", "9"],
    resources: { "did:ad:a": [5, 2], "did:ad:b": [0, 1] },
  });
  assert.equal(
    denseHash(versions),
    "232944ba89fabcabf235853c1724696284f8c4d17907a375493e51c6d5866504",
  );
  // This one follows from the rule in Atomic's Rust library; its JavaScript client has no such hash.
  assert.equal(
    sparseHash(versions),
    "4a83c15aa7ca7f2ce8a290f67830933a6c0a934804f234e020c2f38b69665bff",
  );
});

test("the key, and the signatures of an AUTH and a commit", () => {
  assert.equal(agent.publicKey, "iojj3XQJ8ZX9UtstPLpdcspnCb8dlBIb83SIAbQPb1w");
  assert.equal(
    agent.proof("http://127.0.0.1:9883#00ff", 1700000000000)[property("auth/signature")],
    "uZcA_fEpbIYoBzC1X6LozbxymjA0GeZtzLRg_gfp36rzPNiiO1BmFDu0Aq6DQnhQ_gfMuLQrT1iHvzy67c1_Dw",
  );
  const commit = agent.commit({ subject: "did:ad:x", destroy: true, createdAt: 1700000000000 });
  assert.equal(
    commit[property("signature")],
    "haVAk7WaYGidWbKK8hsYs9Ye2KtUfJTVQVxXpMUcu1DkuHNSy1YpnNj39AlCEt3hytn6-fQM0riypGAAc0ZSCg",
  );
});

test("a blob is named by its BLAKE3 hash", () => {
  assert.equal(blobOf("").hash, "af1349b9f5f9a1a6a0404dea36dcc9499bcb25c9adc112b7cc9a93cae41f3262");
});
