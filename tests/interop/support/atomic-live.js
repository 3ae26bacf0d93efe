// Atomic's live channels, wired to a store as its web app wires them.

import { atomicBundle } from "./atomic-bundle.js";
import { defer } from "./scope.js";

/** @import { LoroDoc } from "loro-crdt" */
/** @import { AtomicPeer } from "./atomic-peer.js" */
/** @import { Scope } from "./scope.js" */

/** The app's editor forgets a cursor after this long. */
const CURSOR_TIMEOUT_MS = 30_000;

/**
 * Joins the presence of the peer's drive.
 * @param {Scope} t
 * @param {AtomicPeer} peer
 * @param {Record<string, unknown>} state
 */
export async function joinPresence(t, peer, state) {
  const presence = peer.store.getPresence(peer.subject);
  const leave = presence.subscribe(() => {});
  defer(t, leave);
  // The client subscribes a turn later, and the gateway answers a subscription with silence.
  await peer.sync();
  presence.setLocal(state);
  return {
    /** @type {string} */
    id: presence.sessionId,
    /** @returns {Array<Record<string, any>>} The others that the app would list. */
    others: () =>
      presence.getSnapshot().filter((/** @type {any} */ it) => it.sessionId !== presence.sessionId),
    /** @returns {Record<string, any>} Every entry, also those that the app passes over. */
    entries: () => presence.ephemeral.getAllStates(),
    /** @param {Record<string, unknown>} next */
    set: (next) => presence.setLocal(next),
    leave,
  };
}

/**
 * Opens a resource as the app's editor does: each operation goes out at once, unsaved.
 * @param {Scope} t
 * @param {AtomicPeer} peer
 * @param {string} subject
 */
export async function openEditor(t, peer, subject) {
  const { store } = peer;
  const resource = peer.holds(subject) ? peer.held(subject) : await peer.get(subject);
  /** @type {LoroDoc} */
  const doc = resource.getLoroDoc();
  const cursors = new (await atomicBundle()).Loro.EphemeralStore(CURSOR_TIMEOUT_MS);
  /** @type {Record<string, (bytes: Uint8Array) => void>} */
  const on = {
    theirEdit: (bytes) => doc.import(bytes),
    theirCursor: (bytes) => cursors.apply(bytes),
    ourEdit: (bytes) => store.broadcastLoroSyncUpdate(subject, bytes),
    ourCursor: (bytes) => store.broadcastLoroEphemeralUpdate(subject, bytes),
  };
  const stops = [
    store.subscribeLoroSync(subject, on.theirEdit),
    store.subscribeLoroEphemeral(subject, on.theirCursor),
    doc.subscribeLocalUpdates(on.ourEdit),
    cursors.subscribeLocalUpdates(on.ourCursor),
  ];
  const close = () => stops.splice(0).forEach((stop) => stop());
  defer(t, () => (close(), cursors.destroy()));
  await peer.sync();

  const text = doc.getText("text");
  return {
    doc,
    /** @type {import("loro-crdt").EphemeralStore} */
    cursors,
    text: () => text.toString(),
    /** @param {string} inserted Under this origin the store does not save by itself. */
    type(inserted) {
      text.insert(text.length, inserted);
      doc.commit({ origin: "atomic:system" });
    },
    save: () => (resource.markDirty(), resource.save()),
    close,
  };
}
