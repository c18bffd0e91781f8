// The texts and tables that the user has typed. They outlast an example opened over them, a reload and the tab itself.

import { keep, memory } from "./dom.js";

const MOST = 20;
const PREFIX = "oed.draft.";

let id = memory.get("draft-id"); // of the text in the editor; null while it is as it was opened
let saved = id && read(id)?.text;
let unsaved = false;

function read(name) {
  try {
    return { id: name, ...JSON.parse(keep.get(PREFIX + name) ?? "") };
  } catch {
    return null;
  }
}

function all() {
  const ids = keep.names().filter((name) => name.startsWith(PREFIX));
  return ids
    .map((name) => read(name.slice(PREFIX.length)))
    .filter(Boolean)
    .sort((a, b) => b.at - a.at);
}

/** Newest first, without the one in the editor. */
export const otherDrafts = () => all().filter((draft) => draft.id !== id);

/** Whether replacing the editor's text would lose it, because the browser would not keep it. */
export const atRisk = () => unsaved;

/** The editor now holds this draft, or with null, a text that can be opened again. */
export function switchTo(draft) {
  [id, saved, unsaved] = [draft?.id ?? null, draft?.text, false];
  memory.set("draft-id", id ?? "");
}

export function saveDraft(text, tables) {
  // An emptied editor begins another text. So does one whose draft another tab has changed.
  if (!text.trim() && !tables) return switchTo(null);
  if (!id || read(id)?.text !== saved || replaces(text)) switchTo({ id: `${Date.now()}-${Math.random()}` });
  unsaved = !keep.set(PREFIX + id, JSON.stringify({ text, tables, at: Date.now() }));
  if (!unsaved) saved = text;
  for (const old of all().slice(MOST)) keep.remove(PREFIX + old.id);
}

/** Whether most of the draft went at one stroke, as when a text is pasted over it. */
function replaces(text) {
  const kept = new Set(text.split("\n"));
  const lines = saved?.split("\n") ?? [];
  return lines.length > 3 && lines.filter((line) => kept.has(line)).length < lines.length / 2;
}

export function forgetDrafts() {
  for (const draft of all()) keep.remove(PREFIX + draft.id);
  switchTo(null);
}

addEventListener("beforeunload", (event) => unsaved && event.preventDefault());
