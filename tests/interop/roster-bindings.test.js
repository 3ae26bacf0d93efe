// Foreign states in the stock editor bindings and the React hooks, on a simulated page.

import "./support/page.js";

import assert from "node:assert/strict";
import { test } from "node:test";
import { useLocalAwareness, useRemoteAwareness } from "@automerge/automerge-repo-react-hooks";
import * as codemirrorState from "@codemirror/state";
import * as codemirror from "@codemirror/view";
import { LoroEphemeralPlugin } from "loro-codemirror";
import { EphemeralStore, LoroDoc } from "loro-crdt";
import { CursorEphemeralStore } from "loro-prosemirror";
import { Schema } from "prosemirror-model";
import * as prosemirrorState from "prosemirror-state";
import * as prosemirror from "prosemirror-view";
import { createElement } from "react";
import { createRoot } from "react-dom/client";
import { yCollab } from "y-codemirror.next";
import { createDecorations, yCursorPlugin, ySyncPlugin } from "y-prosemirror";

import { AutomergePeer, defer, SiltPeer, startGateway, until, YjsPeer } from "./support/index.js";
import { commonRoom, joinEphemeral } from "./support/roster.js";

/** By Silt id. The first of them would make each binding throw. */
const STATES = {
  "1-cm-cursor": { cursor: { anchor: 1, head: 2 }, anchor: [9, 9], focus: 3, user: 7 },
  "2-cm-user": { cursor: { x: 1, y: 2 } },
  null: { cursor: null, anchor: null },
  scalar: 5,
  list: [1],
  unset: undefined,
};
const IDS = Object.keys(STATES);
const HARMFUL = STATES[IDS[0]];

async function foreignRoom(t) {
  const gateway = await startGateway(t, { flags: ["--bridge", "room"] });
  const arrive = () =>
    IDS.map((id) => new SiltPeer(t, gateway.url, "room", { id, state: STATES[id] }));
  return { base: gateway.url, arrive };
}

/** An editor, and what its plugins have thrown. */
function codeMirror(t, extensions) {
  const errors = [];
  const sink = codemirror.EditorView.exceptionSink.of((error) => errors.push(error));
  const state = codemirrorState.EditorState.create({ extensions: [sink, extensions] });
  const view = new codemirror.EditorView({ state, parent: globalThis.document.body });
  defer(t, () => view.destroy());
  return errors;
}

test("y-codemirror.next and y-prosemirror take any foreign state", async (t) => {
  const { base, arrive } = await foreignRoom(t);
  const { doc, awareness } = await YjsPeer.open(t, base, "room");
  const errors = codeMirror(t, yCollab(doc.getText("text"), awareness));
  const schema = new Schema({
    nodes: { doc: { content: "p+" }, p: { content: "text*", toDOM: () => ["p", 0] }, text: {} },
  });
  const plugins = [ySyncPlugin(doc.getXmlFragment("xml")), yCursorPlugin(awareness)];
  const state = prosemirrorState.EditorState.create({ schema, plugins });
  const view = new prosemirror.EditorView(globalThis.document.body, { state });
  view.dispatch(view.state.tr.insertText("hello"));
  const decorate = (from) => createDecorations(view.state, from, () => true);

  arrive();
  const states = () => [...awareness.getStates().values()];
  await until(() => states().filter((it) => it.syncmux).length === 2 && states().includes(5));
  await until(() => states().length === IDS.length + 1);
  decorate(awareness);
  assert.deepEqual(errors, []);
  assert.deepEqual(states().find((it) => it.user === 7).syncmux, HARMFUL);

  assert.throws(() => decorate({ getStates: () => new Map([[1, STATES[IDS[1]]]]) }));
  awareness.states.set(1, HARMFUL);
  awareness.emit("change", [{ added: [1], updated: [], removed: [] }, "test"]);
  awareness.states.delete(1);
  assert.equal(errors.length, 1, "the binding would not have noticed");
});

test("loro-codemirror and loro-prosemirror take any foreign state", async (t) => {
  const { base, arrive } = await foreignRoom(t);
  const [plain, cursors] = [new EphemeralStore(), new CursorEphemeralStore("7")];
  const thrown = [];
  const subscribe = plain.subscribe.bind(plain);
  plain.subscribe = (listener) =>
    subscribe((event) => {
      try {
        listener(event);
      } catch (error) {
        thrown.push(error);
      }
    });
  codeMirror(t, LoroEphemeralPlugin(new LoroDoc(), plain, { name: "me", colorClassName: "" }));
  for (const store of [plain, cursors]) await joinEphemeral(t, base, "room", store);

  arrive();
  const hasAll = (store) =>
    store.keys().filter((key) => key.startsWith("syncmux:")).length === IDS.length &&
    store.get(`syncmux:${IDS[0]}:`).syncmux;
  await until(() => hasAll(plain) && hasAll(cursors));
  cursors.getAll();
  assert.deepEqual(thrown, []);
  assert.deepEqual(cursors.get(`syncmux:${IDS[0]}:`).syncmux, HARMFUL);

  cursors.set(IDS[0], HARMFUL);
  assert.throws(() => cursors.getAll());
  await until(() => thrown.length > 0, "the binding to throw on a native state");
});

test("the React hooks share a roster where a rule asks for their shape", async (t) => {
  const config = '[[bridge]]\nrooms = "*"\nautomerge_presence = "hooks"';
  const gateway = await startGateway(t, { config });
  const room = await commonRoom(t, gateway.url);
  const silt = await SiltPeer.open(t, gateway.url, room, { id: "sam", state: { x: 1 } });
  const { handle } = await AutomergePeer.open(t, gateway.url, room);
  let setOwn, others;
  function Page() {
    [, setOwn] = useLocalAwareness({ handle, userId: "amy", initialState: { x: 2 } });
    [others] = useRemoteAwareness({ handle, localUserId: "amy" });
    return null;
  }
  const root = createRoot(globalThis.document.createElement("div"));
  root.render(createElement(Page));
  defer(t, () => root.unmount());

  await until(() => others?.sam?.x === 1 && silt.peers.get("amy")?.x === 2);
  setOwn({ x: 3 });
  silt.setState({ x: 4 });
  await until(() => others.sam.x === 4 && silt.peers.get("amy").x === 3);
  await silt.close();
  await until(() => others.sam.x === undefined);
  assert.deepEqual([others, silt.events], [{ sam: {} }, []]);
});
