// Edits that came from another editor: they are highlighted for a while, and undo leaves them be.

import { EditorState, Transaction } from "@codemirror/state";
import { Decoration, ViewPlugin } from "@codemirror/view";

/** @import { EditorView, ViewUpdate } from "@codemirror/view" */

/** The highlights go once nothing has arrived for this long. */
const HIGHLIGHT_MS = 2500;
const HIGHLIGHT = Decoration.mark({ class: "arrived" });

/**
 * Each binding marks its own transactions in its own way, but none of them as a user's.
 * @param {Transaction} transaction
 */
const isRemote = (transaction) => !transaction.annotation(Transaction.userEvent);

class Highlights {
  decorations = Decoration.none;
  /** @type {ReturnType<typeof setTimeout> | undefined} */
  #timer;

  /** @param {ViewUpdate} update */
  update({ changes, transactions, view }) {
    this.decorations = this.decorations.map(changes);
    if (!transactions.every(isRemote)) return;
    changes.iterChangedRanges((_fromBefore, _toBefore, from, to) => {
      if (from === to) return;
      this.decorations = this.decorations.update({ add: [HIGHLIGHT.range(from, to)] });
      clearTimeout(this.#timer);
      this.#timer = setTimeout(() => this.#clear(view), HIGHLIGHT_MS);
    });
  }

  destroy() {
    clearTimeout(this.#timer);
  }

  /** @param {EditorView} view */
  #clear(view) {
    this.decorations = Decoration.none;
    view.dispatch({});
  }
}

export const arrivals = [
  ViewPlugin.fromClass(Highlights, { decorations: (plugin) => plugin.decorations }),
  EditorState.transactionExtender.of((transaction) =>
    isRemote(transaction) ? { annotations: Transaction.addToHistory.of(false) } : null,
  ),
];
