// Completion and explanations in the editor: keys and keywords from the schema, and names from the text.

import { json } from "./api.js";
import * as cm from "./codemirror.js";
import { byId, element } from "./dom.js";
import { outline, placeAfter } from "./locate.js";
import { keysAt, loadSchema, meaningOf, takesNames, wordsAt } from "./schema.js";

const LARGE = 200_000; // characters; further into a text, finding the place would slow each key stroke
const WORD = /[\p{L}_][\p{L}\p{N}_]*$/u;
const SECTIONS = {
  parameters: "parameter",
  definitions: "definition",
  states: "state",
  controls: "control",
  random_effects: "random effect",
  curves: "curve",
  sensors: "sensor",
  groups: "group",
};
// The keys whose values name an entry of one section.
const NAMING = { state: "states", sensor: "sensors", sensors: "sensors", group: "groups" };

let functions = [];

export async function loadHints() {
  [functions] = await Promise.all([json("static/functions.json"), loadSchema()]);
}

const joined = (path, key) => (path ? `${path}.${key}` : key);

/** The keys of the mapping at a path, as they are spelt. */
function keysIn(spellings, path) {
  const depth = path ? path.length + 1 : 0;
  const isChild = (spelt) => spelt.toLowerCase().startsWith(joined(path, "")) && /^[^.[]+$/.test(spelt.slice(depth));
  return spellings.filter(isChild).map((spelt) => spelt.slice(depth));
}

function keyOptions({ path, quoted }, text, line) {
  const present = keysIn(outline(text).spellings, path).map((key) => key.toLowerCase());
  const distribution = present.includes("distribution") && line.match(/distribution\W+(\w+)/)?.[1];
  return keysAt(path, { distribution })
    .filter((key) => !present.includes(key))
    .map((key) => ({ label: key, apply: quoted ? key : `${key}: `, info: meaningOf(joined(path, key)) || undefined }));
}

function valueOptions({ path }, text) {
  const options = wordsAt(path).map((label) => ({ label, boost: 2 }));
  if (!takesNames(path)) return options;
  const { spellings } = outline(text);
  const only = NAMING[path.match(/(\w+)(\[\d+\])?$/)?.[1]];
  for (const section of only ? [only] : Object.keys(SECTIONS).filter((name) => !["sensors", "groups"].includes(name))) {
    options.push(...keysIn(spellings, section).map((label) => ({ label, detail: SECTIONS[section], boost: 1 })));
  }
  return only ? options : [...options, ...functions.map((label) => ({ label, detail: "function" }))];
}

function complete(context) {
  const { state, pos, explicit } = context;
  const word = context.matchBefore(WORD);
  if ((!word && !explicit) || state.doc.length > LARGE) return null;
  const from = word?.from ?? pos;
  const place = placeAfter(state.sliceDoc(0, from));
  if (!place) return null;
  const rest = state.sliceDoc(0, from) + state.sliceDoc(pos);
  const options = place.isKey ? keyOptions(place, rest, state.doc.lineAt(pos).text) : valueOptions(place, rest);
  return { from, options, validFor: /^[\p{L}\p{N}_]*$/u };
}

/** The key at a position, or the one whose value is there, with its meaning. */
function explanationAt(state, position) {
  if (position > LARGE) return null;
  const word = state.wordAt(position) ?? { from: position, to: position };
  const before = state.sliceDoc(0, word.from).replace(/[ \t]#.*$/, " ");
  const place = placeAfter(before);
  if (!place) return null;
  const named = place.isKey && word.from < word.to;
  const path = named ? joined(place.path, state.sliceDoc(word.from, word.to).toLowerCase()) : place.path;
  const meaning = meaningOf(path.replace(/(\[\d+\])+$/, ""));
  return meaning ? { ...word, named, meaning, key: named ? state.sliceDoc(word.from, word.to) : place.key } : null;
}

function hover({ state }, position) {
  const found = explanationAt(state, position);
  if (!found?.named) return null;
  return {
    pos: found.from,
    end: found.to,
    above: true,
    create: () => ({ dom: element("div", "hint", found.meaning) }),
  };
}

/** The same under the editor, for the caret, since a keyboard or a finger cannot hover. */
function explain({ state, selectionSet, docChanged }) {
  if (!selectionSet && !docChanged) return;
  const found = explanationAt(state, state.selection.main.head);
  byId("explanation").replaceChildren(...(found ? [element("code", "", found.key), " ", found.meaning] : []));
}

export const hints = [
  // Nothing is chosen at first, so that Enter after a whole word starts a new line.
  cm.autocompletion({ override: [complete], icons: false, selectOnOpen: false }),
  cm.hoverTooltip(hover),
  cm.EditorView.updateListener.of(explain),
];
