// Sends one's own state, latest-wins: a state that has to wait is replaced, never queued.

/** @import { Link } from "./links.js" */

/** Twenty states a second. */
const INTERVAL_MS = 50;

/**
 * A state that rests for this long is repeated once on the reliable lane. Its datagram may have
 * been lost, or have passed an oversized state on the way.
 */
const REST_MS = 250;

const encoder = new TextEncoder();

/** Serves one connection. */
export class PresenceSender {
  #link;
  #json = "null";
  #isSent = true;
  #needsRepeat = false;
  /** @type {ReturnType<typeof setTimeout> | undefined} Set while the next state has to wait. */
  #pause;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #rest;

  /** @param {Link} link */
  constructor(link) {
    this.#link = link;
  }

  /** @param {string} json */
  set(json) {
    this.#json = json;
    this.#isSent = false;
    clearTimeout(this.#rest);
    if (this.#pause === undefined) this.#flush();
  }

  stop() {
    clearTimeout(this.#pause);
    clearTimeout(this.#rest);
  }

  #flush() {
    this.#pause = undefined;
    if (this.#isSent) return;
    this.#pause = setTimeout(() => this.#flush(), INTERVAL_MS);

    if (this.#link.sendDatagram(encoder.encode(`\x01{"state":${this.#json}}`))) {
      this.#needsRepeat = true;
    } else if (this.#link.isBusy()) {
      return;
    } else {
      this.#sendReliably();
    }
    this.#isSent = true;
    if (this.#needsRepeat) this.#rest = setTimeout(() => this.#repeat(), REST_MS);
  }

  #repeat() {
    if (this.#link.isBusy()) {
      this.#rest = setTimeout(() => this.#repeat(), REST_MS);
      return;
    }
    this.#sendReliably();
    this.#needsRepeat = false;
  }

  #sendReliably() {
    this.#link.sendFrame(`{"t":"presence","state":${this.#json}}`);
  }
}
