// An Ed25519 key, and everything that Atomic has it sign.

import { createPrivateKey, createPublicKey, randomBytes, sign } from "node:crypto";

import { classNamed, property, spelledOut } from "./vocabulary.js";

/** What PKCS #8 puts before an Ed25519 seed. */
const SEED_HEADER = Buffer.from("302e020100300506032b657004220420", "hex");

export class Agent {
  #key;

  /** @param {Uint8Array} [seed] */
  constructor(seed = randomBytes(32)) {
    const key = Buffer.concat([SEED_HEADER, seed]);
    this.#key = createPrivateKey({ key, format: "der", type: "pkcs8" });
    this.publicKey = String(createPublicKey(this.#key).export({ format: "jwk" }).x);
    this.subject = `did:ad:agent:${this.publicKey}`;
  }

  /** @param {Uint8Array | string} message */
  sign(message) {
    return sign(null, Buffer.from(message), this.#key).toString("base64url");
  }

  /**
   * The JSON of an AUTH frame.
   * @param {string} requestedSubject
   */
  proof(requestedSubject, timestamp = Date.now()) {
    return spelledOut({
      "auth/agent": this.subject,
      "auth/publicKey": this.publicKey,
      "auth/requestedSubject": requestedSubject,
      "auth/signature": this.sign(`${requestedSubject} ${timestamp}`),
      "auth/timestamp": timestamp,
    });
  }

  /**
   * The headers that identify the agent in one HTTP request.
   * @param {string} url
   */
  headers(url, timestamp = Date.now()) {
    return {
      "x-atomic-agent": this.subject,
      "x-atomic-public-key": this.publicKey,
      "x-atomic-signature": this.sign(`${url} ${timestamp}`),
      "x-atomic-timestamp": String(timestamp),
    };
  }

  /**
   * The JSON of a signed commit.
   * @param {{ subject: string, loroUpdate?: Uint8Array } & Record<string, unknown>} fields
   */
  commit({ loroUpdate, ...fields }) {
    const commit = spelledOut({
      createdAt: Date.now(),
      isA: [classNamed("Commit")],
      signer: this.subject,
      ...(loroUpdate && { loroUpdate: Buffer.from(loroUpdate).toString("base64") }),
      ...fields,
    });
    // No value is an object, so listing the keys in order makes this RFC 8785.
    const isSigned = (/** @type {string} */ key) =>
      !(fields.isGenesis && key === property("subject"));
    const signed = JSON.stringify(commit, Object.keys(commit).filter(isSigned).sort());
    commit[property("signature")] = this.sign(signed);
    return commit;
  }

  /** A new genesis certificate, and the subject that it certifies. */
  certify(parent = "", drive = "") {
    const createdAt = Buffer.alloc(8);
    createdAt.writeBigInt64LE(BigInt(Date.now()));
    const bytes = Buffer.concat([
      Buffer.of(1, 0),
      Buffer.from(this.publicKey, "base64url"),
      createdAt,
      randomBytes(16),
      ...[parent, drive].map(littleEndianString),
    ]);
    return { genesis: bytes.toString("base64url"), subject: `did:ad:${this.sign(bytes)}` };
  }
}

/** @param {Record<string, any>} commit */
export function commitId(commit) {
  return `did:ad:commit:${commit[property("signature")]}`;
}

/** @param {string} text */
function littleEndianString(text) {
  const length = Buffer.alloc(2);
  length.writeUInt16LE(Buffer.byteLength(text));
  return Buffer.concat([length, Buffer.from(text)]);
}
