// Who is in a room, put together from two lanes that can overtake each other.

/** How long a datagram waits for its peer's join. One that trails a leave is dropped after this. */
const EARLY_MS = 2000;

export class Roster {
  /** @type {Map<string, unknown>} Each peer's latest state, or null if it has none yet. */
  peers = new Map();
  /** @type {Map<string, { state: unknown, at: number }>} States of unknown peers, oldest first. */
  #early = new Map();
  /** @type {Set<string>} Peers whose states come on the reliable lane, which keeps their order. */
  #reliable = new Set();

  /** Forgets all that the last connection said. */
  clear() {
    this.peers.clear();
    this.#early.clear();
    this.#reliable.clear();
  }

  /**
   * Adds a peer from a snapshot or a join. A datagram that came first is newer than either.
   * @param {string} id
   * @param {unknown} state
   */
  add(id, state) {
    this.#expire();
    const early = this.#early.get(id);
    this.#early.delete(id);
    this.peers.set(id, early ? early.state : state);
  }

  /** @param {string} id */
  remove(id) {
    this.peers.delete(id);
    this.#reliable.delete(id);
  }

  /**
   * Takes in a state, and returns whether it is now the peer's.
   * @param {string} id
   * @param {unknown} state
   * @param {"datagram" | "reliable"} lane
   */
  update(id, state, lane) {
    if (!this.peers.has(id)) {
      this.#expire();
      this.#early.delete(id);
      this.#early.set(id, { state, at: Date.now() });
      return false;
    }
    if (lane === "reliable") this.#reliable.add(id);
    else if (this.#reliable.has(id)) return false;
    this.peers.set(id, state);
    return true;
  }

  #expire() {
    for (const [id, { at }] of this.#early) {
      if (Date.now() - at < EARLY_MS) return;
      this.#early.delete(id);
    }
  }
}
