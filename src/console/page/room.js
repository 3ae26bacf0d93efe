// One room: its state, its members, its live document and its events.

import { call, causeOf, follow, read, roomPath } from "./api.js";
import { badge, byId, element, show, showTabs } from "./dom.js";
import { showSnippets } from "./snippets.js";

/**
 * @typedef {object} Member
 * @property {number | string} id
 * @property {string} protocol
 * @property {string} transport
 * @property {string | null} [identity]
 * @property {string | null} [subject]
 * @property {string} [address]
 * @property {string} permission
 */

const CRDTS = ["loro", "yjs", "automerge"];
const SHOWN_EVENTS = 50;
/** A browser takes seconds to lay out much more. */
const SHOWN_CHARACTERS = 100_000;

/** @type {RoomView | undefined} */
let current;

/** @param {string | null} name */
export function openRoom(name) {
  current?.close();
  current = name === null ? undefined : new RoomView(name);
  byId("room").hidden = !current;
  showSnippets();
  return refreshRoom();
}

export async function refreshRoom() {
  await current?.refresh();
}

class RoomView {
  #path;
  #life = new AbortController();
  /** @type {AbortController | undefined} Of the stream, while there is one. */
  #following;
  /** @type {string | undefined} The CRDT whose document is shown. */
  #chosen;

  /** @param {string} name */
  constructor(name) {
    this.#path = roomPath(name);
    byId("name").textContent = name;
    const parts = ["badges", "fault", "untranslated", "members", "documents", "document", "events"];
    parts.forEach((id) => byId(id).replaceChildren());
    byId("delete").onclick = async () => {
      if (!confirm(`Delete ${JSON.stringify(name)} and all that is stored for it?`)) return;
      if (await this.#attempt(() => call(this.#path, { method: "DELETE" }))) location.hash = "";
    };
  }

  close() {
    this.#life.abort();
    this.#following?.abort();
  }

  /** Also takes up the stream again if it has ended. */
  refresh() {
    return this.#attempt(async () => {
      const { bridged, translation, documents, members, addresses } = await read(
        this.#path,
        this.#life.signal,
      );
      byId("fault").textContent = translation.reason ? `Not translated: ${translation.reason}` : "";
      this.#showState(bridged, translation, documents);
      this.#showMembers(members);
      showSnippets(addresses);
      const stored = CRDTS.filter((crdt) => crdt in documents);
      if (!this.#following || (this.#chosen === undefined && stored.length > 0)) {
        this.#follow(stored, this.#chosen ?? stored[0]);
      } else if (byId("documents").childElementCount !== stored.length) {
        this.#showTabs(stored);
      }
    });
  }

  /**
   * @param {string[]} stored
   * @param {string | undefined} crdt
   */
  async #follow(stored, crdt) {
    this.#following?.abort();
    const following = (this.#following = new AbortController());
    this.#chosen = crdt;
    this.#showTabs(stored);
    await this.#attempt(async () => {
      const path = `${this.#path}/events${crdt ? `?document=${crdt}` : ""}`;
      for await (const { type, data } of follow(path, following.signal)) {
        if (type === "document") byId("document").textContent = cut(JSON.stringify(data, null, 2));
        if (type === "members") this.#showMembers(data);
        if (type === "event") showEvent(data);
      }
    });
    if (this.#following === following) this.#following = undefined;
  }

  /** @param {string[]} stored */
  #showTabs(stored) {
    showTabs(byId("documents"), stored, this.#chosen, (crdt) => this.#follow(stored, crdt));
  }

  /**
   * @param {boolean} bridged
   * @param {{ state: string, repairs: number, untranslated: Array<Record<string, string>> }} translation
   * @param {Record<string, { bytes: number }>} documents
   */
  #showState(bridged, { state, repairs, untranslated }, documents) {
    const bytes = Object.values(documents).reduce((sum, stored) => sum + stored.bytes, 0);
    show(byId("badges"), [
      badge(bridged ? "bridged" : ""),
      badge(state === "on" ? "translating" : "", "good"),
      badge(state === "elsewhere" ? "translated elsewhere" : ""),
      badge(repairs > 0 ? `repairs: ${repairs}` : ""),
      badge(`${bytes.toLocaleString("en")} bytes stored`),
    ]);
    const note = (/** @type {Record<string, string>} */ it) =>
      element("li", {}, `Only in ${it.document}: ${it.what} at `, element("code", {}, it.path));
    show(byId("untranslated"), untranslated.map(note));
  }

  /** @param {Member[]} members */
  #showMembers(members) {
    const row = (/** @type {Member} */ it) => {
      const kick = () =>
        this.#attempt(() => call(`${this.#path}/members/${it.id}`, { method: "DELETE" }));
      const cells = [it.protocol, it.transport, it.identity, it.subject, it.address, it.permission];
      return element(
        "tr",
        { id: `member-${it.id}` },
        ...cells.map((text) => element("td", { title: text ?? "" }, text ?? "–")),
        element("td", {}, element("button", { className: "danger", onclick: kick }, "Kick")),
      );
    };
    show(byId("members"), members.map(row));
  }

  /**
   * Shows why `task` failed, if it did.
   * @param {() => Promise<unknown>} task
   */
  async #attempt(task) {
    try {
      await task();
      return true;
    } catch (error) {
      const isAborted = error instanceof DOMException && error.name === "AbortError";
      if (!isAborted && !this.#life.signal.aborted) byId("fault").textContent = causeOf(error);
      return false;
    }
  }
}

/** @param {{ from: string, event: unknown }} news */
function showEvent({ from, event }) {
  const events = byId("events");
  const sender = element("bdi", { className: "first" }, from);
  events.prepend(element("li", {}, sender, ` ${cut(JSON.stringify(event))}`));
  events.children[SHOWN_EVENTS]?.remove();
}

/** @param {string} text */
function cut(text) {
  const more = text.length - SHOWN_CHARACTERS;
  return more > 0 ? `${text.slice(0, SHOWN_CHARACTERS)}\n… and ${more} more characters` : text;
}
