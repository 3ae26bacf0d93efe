// One editor with its status and its switch. It knows nothing of any CRDT.

import { defaultKeymap, history, historyKeymap } from "@codemirror/commands";
import { EditorState } from "@codemirror/state";
import { EditorView, keymap, placeholder } from "@codemirror/view";

import { arrivals } from "./arrivals.js";

/** @import { Extension } from "@codemirror/state" */
/** @typedef {{ connect(): void, disconnect(): void }} Client */

const LABELS = { connecting: "Connecting", online: "Online", offline: "Offline" };

export class Pane {
  #section;
  #switch;
  #common;
  #onChange;

  /**
   * @param {HTMLElement} section
   * @param {() => void} onChange Called when the text has changed.
   */
  constructor(section, onChange) {
    this.#section = section;
    this.#switch = /** @type {HTMLInputElement} */ (section.querySelector("input"));
    this.#common = [
      EditorView.lineWrapping,
      EditorView.contentAttributes.of({ "aria-label": `${this.#part("h2").textContent} editor` }),
      EditorView.updateListener.of(({ docChanged }) => docChanged && onChange()),
      // By default "\r\n" counts as one position, and the CRDTs count two.
      EditorState.lineSeparator.of("\n"),
      EditorView.clipboardInputFilter.of((text) => text.replace(/\r\n?/g, "\n")),
    ];
    this.#onChange = onChange;
    this.view = new EditorView({ parent: this.#part(".editor") });
    this.wait("");
  }

  get text() {
    return this.view.state.doc.toString();
  }

  /** @param {boolean} connected */
  set connected(connected) {
    const status = !this.#switch.checked ? "offline" : connected ? "online" : "connecting";
    this.#section.dataset.status = status;
    this.#part(".status").textContent = LABELS[status];
  }

  /**
   * Connects the client, and puts it under the switch.
   * @param {Client} client
   * @param {string} url
   */
  start(client, url) {
    this.#part(".address").textContent = url;
    const follow = () => {
      if (this.#switch.checked) client.connect();
      else client.disconnect();
      this.connected = false;
    };
    this.#switch.addEventListener("change", follow);
    this.#switch.disabled = false;
    follow();
  }

  /**
   * Shows a reason in place of the text, and takes no input.
   * @param {string} reason
   */
  wait(reason) {
    this.#show("", [EditorView.editable.of(false), placeholder(reason)]);
  }

  /**
   * @param {string} text What the binding's document holds now.
   * @param {Extension} binding
   */
  edit(text, binding) {
    const keys = keymap.of([...defaultKeymap, ...historyKeymap]);
    this.#show(text, [binding, arrivals, history(), keys, placeholder("Type here")]);
    this.#onChange();
  }

  /**
   * @param {string} doc
   * @param {Extension} extensions
   */
  #show(doc, extensions) {
    this.view.setState(EditorState.create({ doc, extensions: [this.#common, extensions] }));
  }

  /** @param {string} selector */
  #part(selector) {
    return /** @type {HTMLElement} */ (this.#section.querySelector(selector));
  }
}
