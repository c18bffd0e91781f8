// The problem's text: colours, checking as the user types, and each fault beside its line.

import { json } from "./api.js";
import { choices, forgetStated, requestFor } from "./choices.js";
import { byId, element, memory, moment, saveFile } from "./dom.js";
import { atRisk, otherDrafts, saveDraft, switchTo } from "./drafts.js";
import { lineOf, outline } from "./locate.js";

const LARGE = 100_000; // characters; above this the text is shown plain
const area = byId("text");
const mirror = byId("mirror");
const verdict = byId("verdict");

let timer;
let checking;

export const isEmpty = () => !area.value.trim();

/** Open a text, or one of the user's drafts. Returns false if the user would rather keep what is there. */
export function setText(text, draft = null) {
  if (atRisk() && !confirm("This browser cannot keep your text. Replace it all the same?")) return false;
  switchTo(draft);
  forgetStated();
  area.value = text;
  area.setSelectionRange(0, 0);
  byId("editor").scrollTop = 0;
  offerDrafts();
  changed(0);
  return true;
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
  return Boolean(draft) && setText(draft.text, draft);
}

export async function openFile(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  const base64 = btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
  // Only decoded here, so that a file with a mistake still opens, to be mended.
  setText((await json("dashboard/text", { body: { name: file.name, base64 } })).text);
}

/** What `send` makes of the request and its text, or null after showing what is wrong. */
async function submit(send, signal) {
  const text = area.value;
  try {
    const { problem } = await json("v1/problems/parse", { body: { name: "", text }, signal });
    return await send(await requestFor(problem, signal), text);
  } catch (error) {
    if (!error.faults?.length) throw error;
    showFaults(error.faults);
    return null;
  }
}

/** The job keeps its text and the menus' choices, for editing it later. */
export const startJob = () =>
  submit((request, text) => json("dashboard/jobs", { body: { request, source: { text, choices: choices() } } }));

export function changed(delay = 400) {
  memory.set("draft", area.value);
  paint();
  clearTimeout(timer);
  checking?.abort();
  timer = setTimeout(check, delay);
}

async function check() {
  if (isEmpty()) return verdict.replaceChildren();
  const { signal } = (checking = new AbortController());
  try {
    const description = await submit((body) => json("v1/problems/validate", { body, signal }), signal);
    if (description) showDescription(description);
  } catch (error) {
    if (error.name !== "AbortError") verdict.textContent = `Not checked. ${error.message}`;
  }
}

function showDescription({ objective, of, channels, times, method, method_reason: reason, warnings }) {
  const names = of.length > 6 ? `${of.length} quantities` : of.join(", ");
  const count = (items, noun) => `${items.length} ${noun}${items.length === 1 ? "" : "s"}`;
  const size = `${count(channels, "channel")} and ${count(times, "candidate time")}`;
  area.removeAttribute("aria-invalid");
  verdict.replaceChildren(
    element("p", "", `✓ Valid: ${objective ?? "a prediction"} of ${names}, from ${size}.`),
    element("p", "", `Method ${method ?? "none"}: ${reason}`),
    ...warnings.map((warning) => element("p", "notice", warning.message)),
  );
}

function showFaults(faults) {
  const lines = outline(area.value);
  paint();
  area.setAttribute("aria-invalid", "true");
  verdict.replaceChildren();
  for (const { path, message } of faults) {
    const line = lineOf(path, lines);
    const entry = element("p", "fault", path && !/^line \d+$/.test(path) ? `${path}: ${message}` : message);
    verdict.append(entry);
    if (!line) continue;
    entry.prepend(Object.assign(element("button", "link", `Line ${line}`), { onclick: () => goTo(line) }));
    const row = mirror.children[line - 1];
    const subject = /^(must|is|needs) /.test(message) ? `${path.split(".").at(-1)} ` : "";
    if (row && !row.classList.contains("faulty")) row.append(element("span", "bubble", subject + message));
    row?.classList.add("faulty");
  }
  arrangeBubbles();
}

/** A bubble covers the lines below its own, so it gives way to the caret and to the bubble above. */
function arrangeBubbles() {
  const bubbles = mirror.querySelectorAll(".bubble");
  if (!bubbles.length) return;
  const row = mirror.children[area.value.slice(0, area.selectionStart).split("\n").length - 1];
  const caret = document.activeElement === area ? row.getBoundingClientRect() : null;
  let taken = -Infinity;
  for (const bubble of bubbles) {
    const { top, bottom } = bubble.getBoundingClientRect();
    const inTheWay = top < taken || (caret && caret.top < bottom && caret.bottom > top + 1);
    bubble.style.visibility = inTheWay ? "hidden" : "";
    if (!inTheWay) taken = bottom;
  }
}

function goTo(line) {
  const end = area.value.split("\n", line).join("\n").length;
  area.setSelectionRange(end, end);
  area.focus({ preventScroll: true });
  mirror.children[line - 1]?.scrollIntoView({ block: "center" });
}

function paint() {
  const large = area.value.length > LARGE;
  byId("editor").classList.toggle("large", large);
  mirror.replaceChildren(...(large ? [] : area.value.split("\n").map(painted)));
}

function painted(line) {
  // With one capturing group, the odd parts are the keys and comments.
  const parts = line.split(/((?<!\S)#.*|(?<=^|[\s{,])"?[\p{L}\p{N}_-]+"?(?=:(?:\s|$)| = ))/u);
  const coloured = (part, index) => (index % 2 ? element("span", part[0] === "#" ? "comment" : "key", part) : part);
  return element("div", "line", ...parts.map(coloured));
}

function keepIndentation(event) {
  if (event.key !== "Enter" || event.ctrlKey || event.metaKey || event.isComposing) return;
  const before = area.value.slice(0, area.selectionStart);
  const line = before.slice(before.lastIndexOf("\n") + 1);
  // execCommand is the one way to insert text that the user can undo.
  if (document.execCommand("insertText", false, `\n${line.match(/^ */)[0]}`)) event.preventDefault();
}

function save() {
  const first = area.value.replace(/^\s*#.*$/gm, "").trimStart();
  const suffix = first.startsWith("{") ? "json" : /^(\[|[\w."'-]+\s*=)/.test(first) ? "toml" : "yaml";
  saveFile(new Blob([area.value]), `problem.${suffix}`);
}

area.value = memory.get("draft") ?? "";
paint();
offerDrafts();
area.addEventListener("input", () => {
  byId("example").value = "";
  saveDraft(area.value);
  offerDrafts();
  changed();
});
area.addEventListener("keydown", keepIndentation);
document.addEventListener("selectionchange", arrangeBubbles);
for (const part of ["task", "options"]) byId(part).addEventListener("input", () => changed());
byId("save").onclick = save;
byId("restore").onclick = () => {
  openDraft();
  byId("example").value = "";
  area.focus();
};
