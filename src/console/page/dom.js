// Builds the page from nodes and text. No string is ever parsed as markup.

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
 * @param {Array<Node | string>} children
 */
export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

/**
 * @param {string} text
 * @param {"" | "good" | "bad"} [tone]
 */
export function badge(text, tone = "") {
  return element("span", { className: `badge ${tone}` }, text);
}

/**
 * Replaces the children only if they would differ, so that focus and selection survive a refresh.
 * @param {HTMLElement} parent
 * @param {Node[]} children
 */
export function show(parent, children) {
  const old = parent.childNodes;
  if (old.length === children.length && children.every((it, at) => it.isEqualNode(old[at]))) return;
  parent.replaceChildren(...children);
}

/**
 * @param {HTMLElement} parent
 * @param {string[]} names
 * @param {string | undefined} chosen
 * @param {(name: string) => void} choose
 */
export function showTabs(parent, names, chosen, choose) {
  const tab = (/** @type {string} */ name) =>
    element("button", { ariaPressed: String(name === chosen), onclick: () => choose(name) }, name);
  parent.replaceChildren(...names.map(tab));
}

/**
 * Calls `task` now, and again each time that it has rested, while the tab is visible.
 * @param {number} restMs
 * @param {() => Promise<void>} task
 */
export async function repeat(restMs, task) {
  for (;;) {
    if (!document.hidden) await task();
    await new Promise((resolve) => setTimeout(resolve, restMs));
  }
}
