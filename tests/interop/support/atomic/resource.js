// A client's copy of one resource.

import { blake3 } from "@noble/hashes/blake3";
import { LoroDoc, LoroList, VersionVector } from "loro-crdt";

import { classNamed, property } from "./vocabulary.js";

/** @import { Agent } from "./agent.js" */
/** @import { Version } from "./versions.js" */
/** @typedef {Record<string, unknown>} Fields Keyed by short name. `undefined` removes a field. */

export class Resource {
  /**
   * A new drive with a certified subject.
   * @param {Agent} creator
   * @param {Fields} [fields]
   */
  static drive(creator, fields) {
    const { subject, genesis } = creator.certify();
    const own = { genesis, isA: [classNamed("Drive")], write: [creator.subject] };
    return Resource.named(subject, { ...own, ...fields });
  }

  /**
   * A new resource with a certified subject.
   * @param {Agent} creator
   * @param {Resource} parent
   * @param {Fields} [fields]
   */
  static below(creator, parent, fields) {
    const drive = String(parent.get("drive") ?? parent.subject);
    const { subject, genesis } = creator.certify(parent.subject, drive);
    return Resource.named(subject, { genesis, parent: parent.subject, drive, ...fields });
  }

  /**
   * A new resource with no certificate.
   * @param {string} subject
   * @param {Fields} fields
   */
  static named(subject, fields) {
    const resource = new Resource(subject);
    resource.set(fields);
    return resource;
  }

  /**
   * @param {string} subject
   * @param {Uint8Array} snapshot
   */
  static from(subject, snapshot) {
    const resource = new Resource(subject);
    resource.doc.import(snapshot);
    return resource;
  }

  /** @param {string} subject */
  constructor(subject, doc = new LoroDoc()) {
    this.subject = subject;
    this.doc = doc;
  }

  /** @param {string} name */
  get(name) {
    return this.doc.getMap("properties").toJSON()[property(name)];
  }

  /**
   * Makes one edit, and returns it as a Loro update.
   * @param {Fields} fields
   */
  set(fields) {
    const from = this.doc.oplogVersion();
    const properties = this.doc.getMap("properties");
    for (const [name, value] of Object.entries(fields)) {
      if (value === undefined) {
        properties.delete(property(name));
      } else if (Array.isArray(value)) {
        const list = properties.setContainer(property(name), new LoroList());
        for (const item of value) list.push(item);
      } else {
        properties.set(property(name), value);
      }
    }
    this.doc.commit();
    return this.doc.export({ mode: "update", from });
  }

  /** A copy that edits as another Loro peer, so that a refused edit leaves this one clean. */
  fork() {
    return new Resource(this.subject, this.doc.fork());
  }

  /** @returns {Version} */
  version() {
    return Object.fromEntries(this.doc.oplogVersion().toJSON());
  }

  snapshot() {
    return this.doc.export({ mode: "snapshot" });
  }

  /** @param {Version} version */
  since(version) {
    const counters = /** @type {Array<[`${number}`, number]>} */ (Object.entries(version));
    return this.doc.export({ mode: "update", from: new VersionVector(new Map(counters)) });
  }

  /**
   * The signed commit that creates it.
   * @param {Agent} signer
   */
  genesis(signer) {
    return signer.commit({ subject: this.subject, isGenesis: true, loroUpdate: this.snapshot() });
  }

  /**
   * Makes one edit, and returns it as a signed commit.
   * @param {Agent} signer
   * @param {Fields} fields
   */
  edit(signer, fields) {
    return signer.commit({ subject: this.subject, loroUpdate: this.set(fields) });
  }
}

/**
 * Some bytes, with their hash and the fields of a File that names them.
 * @param {string | Uint8Array} content
 */
export function blobOf(content) {
  const bytes = Buffer.from(content);
  const hash = Buffer.from(blake3(bytes)).toString("hex");
  const fields = { isA: [classNamed("File")], blob: `did:ad:blob:${hash}`, internalId: hash };
  return { bytes, hash, fields };
}
