// The problem as the user has it, in text and tables: kept, checked as it is typed, and sent.

import { json } from "./api.js";
import { choices, forgetStated, requestFor, usesProtocol } from "./choices.js";
import { Code } from "./code.js";
import { base64Of, byId, counted, element, memory, moment, saveFile } from "./dom.js";
import { atRisk, otherDrafts, saveDraft, switchTo } from "./drafts.js";
import { lineOf, outline } from "./locate.js";
import { clearPreview, fadePreview, showPreview } from "./preview.js";
import { claimed, data, fitTables, protocol, setTables, tablesState } from "./tables.js";

const code = new Code(byId("editor"), edited);
const verdict = byId("verdict");

let timer;
let checking;

export const isEmpty = () => !code.text.trim();

export function focusEditor() {
  code.view.focus();
  byId("problem").scrollIntoView({ block: "nearest" });
}

/** Open a text with its tables, or one of the user's drafts. Returns false if the user would rather keep what is there. */
export function setText(text, tables = null, draft = null) {
  if (atRisk() && !confirm("This browser cannot keep your text. Replace it all the same?")) return false;
  switchTo(draft);
  forgetStated();
  setTables(tables);
  clearPreview();
  code.text = text;
  byId("explanation").replaceChildren();
  offerDrafts();
  changed(0);
  return true;
}

function edited() {
  byId("example").value = "";
  byId("problem").dispatchEvent(new Event("edited"));
  saveDraft(code.text, tablesState());
  offerDrafts();
  changed();
}

function offerDrafts() {
  const drafts = otherDrafts();
  const title = (text) => text.match(/^\W*name"? *[:=] *"?([^"\n]+)/im)?.[1] ?? "Untitled problem";
  const options = drafts.map(({ id, text, at }) => new Option(`${title(text)}, ${moment(at)}`, `draft/${id}`));
  byId("drafts").replaceChildren(...options);
  byId("drafts").hidden = byId("restore").hidden = !drafts.length;
}

/** The draft of this id, or else the newest. Returns whether there was one. */
export function openDraft(id) {
  const draft = otherDrafts().find((other) => !id || other.id === id);
  return Boolean(draft) && setText(draft.text, draft.tables, draft);
}

export async function openFile(file) {
  // Only decoded here, so that a file with a mistake still opens, to be mended.
  setText((await json("dashboard/text", { body: { name: file.name, base64: await base64Of(file) } })).text);
}

/** What `send` makes of the request and its source, or null after showing what is wrong. */
async function submit(send, signal) {
  const [text, tables] = [code.text, structuredClone(tablesState())];
  try {
    const { problem } = await json("v1/problems/parse", { body: { name: "", text }, signal });
    fitTables(problem);
    const request = await requestFor(problem, signal);
    return await send(request, { text, tables, choices: choices() });
  } catch (error) {
    if (!error.faults?.length) throw error;
    showFaults(error.faults.map((fault) => claimed(fault, usesProtocol())));
    return null;
  }
}

/** The job keeps its text, its tables and the menus' choices, for editing it later. */
export const startJob = () => submit((request, source) => json("dashboard/jobs", { body: { request, source } }));

export function changed(delay = 400) {
  memory.set("draft", code.text);
  memory.set("tables", JSON.stringify(tablesState()));
  for (const table of [protocol, data]) {
    for (const button of byId(table.id).querySelectorAll("[data-task], [id$=clear]")) button.disabled = table.isEmpty;
  }
  clearTimeout(timer);
  checking?.abort();
  timer = setTimeout(check, delay);
}

async function check() {
  if (isEmpty()) {
    fadePreview();
    return verdict.replaceChildren();
  }
  const { signal } = (checking = new AbortController());
  let request;
  try {
    const description = await submit(
      (body) => json("v1/problems/validate", { body: (request = body), signal }),
      signal,
    );
    if (description) showDescription(description);
    // A model may be drawn though its study cannot be planned yet.
    if (request) showPreview(request);
    else fadePreview();
  } catch (error) {
    if (error.name !== "AbortError") verdict.textContent = `Not checked. ${error.message}`;
  }
}

/** The estimate is rough, so only a long wait is worth a word. */
const wait = (seconds) => (seconds > 90 ? " It may take minutes." : seconds > 20 ? " It may take a minute." : "");

function showDescription({ task, objective, of, channels, method, method_reason: reason, expected_seconds, warnings }) {
  const names = of.length > 8 ? `${of.length} quantities` : of.join(", ");
  const aim = `${task === "fit" ? "to fit" : objective ? "to learn" : "to predict"} ${names}, from ${counted(channels.length, "channel")}`;
  code.mark([]);
  verdict.replaceChildren(
    Object.assign(element("p", "", `✓ Valid: ${aim}.${method ? ` Method ${method}.` : ""}${wait(expected_seconds)}`), {
      title: reason,
    }),
    ...warnings.map((warning) => element("p", "notice", warning.message)),
  );
}

function showFaults(faults) {
  const places = outline(code.text);
  const located = faults.map((fault) => (fault.table ? fault : { ...fault, line: lineOf(fault.path, places) }));
  code.mark(located.filter(({ line }) => line));
  for (const table of [protocol, data])
    table.grid.mark(faults.filter((own) => own.table === table).map(({ row }) => row));
  verdict.replaceChildren(...located.map(faultEntry));
}

function faultEntry({ path, message, line, table, row }) {
  const entry = element("p", "fault", path && !/^line \d+$/.test(path) ? `${path}: ${message}` : message);
  const link = (words, onclick) => entry.prepend(Object.assign(element("button", "link", words), { onclick }));
  if (table) link(row === undefined ? table.title : `${table.title}, row ${row + 1}`, () => table.goTo(row));
  else if (line) link(`Line ${line}`, () => code.goTo(line));
  return entry;
}

function save() {
  const first = code.text.replace(/^\s*#.*$/gm, "").trimStart();
  const suffix = first.startsWith("{") ? "json" : /^(\[|[\w."'-]+\s*=)/.test(first) ? "toml" : "yaml";
  saveFile(new Blob([code.text]), `problem.${suffix}`);
}

code.text = memory.get("draft") ?? "";
setTables(JSON.parse(memory.get("tables")));
offerDrafts();
byId("problem").addEventListener("tables", edited);
for (const part of ["task", "options"]) byId(part).addEventListener("input", () => changed());
byId("save").onclick = save;
byId("restore").onclick = () => {
  openDraft();
  byId("example").value = "";
  focusEditor();
};
