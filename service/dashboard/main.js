// Joins the editor, the list of jobs and the view.

import { hasKey, json, text, useKey } from "./api.js";
import { chooseTask } from "./choices.js";
import { byId, guarded, memory } from "./dom.js";
import { forgetDrafts, otherDrafts, switchTo } from "./drafts.js";
import { changed, focusEditor, isEmpty, openDraft, openFile, setText, startJob } from "./editor.js";
import { showTemplates } from "./gallery.js";
import { loadHints } from "./hints.js";
import { droppedFiles, importModel, isModel } from "./importing.js";
import { refreshJobs } from "./jobs.js";
import { data, protocol } from "./tables.js";
import { currentTab } from "./tabs.js";
import { route } from "./view.js";

const FIRST_EXAMPLE = "logistic";
const picker = byId("example");
// Milliseconds. A double tap may come as two single clicks.
const DOUBLE_TAP = 500;
let submitting = false;
let lastRun = -Infinity;
let started = false;
let opening; // Run waits for it, so as not to send the text that is about to be replaced

async function openExample(name) {
  const example = await text(`dashboard/examples/${encodeURIComponent(name)}`);
  if (picker.value !== name) return;
  if (setText(example)) chooseTask("optimise");
  else picker.value = "";
}

/** A text that starts a new study: the next thing to do is to plan it. */
function begin(words) {
  if (!setText(words)) return;
  picker.value = "";
  chooseTask("optimise");
  focusEditor();
}

async function openTemplate(name, population) {
  begin(await text(`dashboard/templates/${name}?population=${population}`));
}

function pick() {
  const [name, draft] = picker.value.split("/");
  if (!draft) return name && (opening = openExample(name));
  openDraft(draft);
  picker.value = "";
}

const start = guarded(async () => {
  byId("key-change").hidden = byId("sign-out").hidden = !hasKey();
  route();
  refreshJobs();
  const choose = (...choice) => guarded(() => (opening = openTemplate(...choice)))();
  const [{ examples }] = await Promise.all([json("v1/examples"), showTemplates(choose), loadHints()]);
  byId("examples").replaceChildren(...examples.map(({ name, title }) => new Option(title || name, name)));
  started = true;
  if (isEmpty() && !openDraft()) await (opening = openExample((picker.value = FIRST_EXAMPLE)));
  else changed(0);
});

const run = guarded(async () => {
  if (submitting || performance.now() - lastRun < DOUBLE_TAP) return;
  [submitting, lastRun] = [true, performance.now()];
  await Promise.allSettled([opening]);
  const job = await startJob().finally(() => (submitting = false));
  if (!job) return byId("verdict").querySelector("button")?.click();
  location.hash = `job/${job.id}`;
  await refreshJobs();
});

const open = guarded(async (files) => {
  byId("file").value = ""; // so that the same file can be opened again
  if (!files.length) return;
  if (await isModel(files)) return importModel(files, begin);
  if (/\.(csv|tsv|xlsx)$/i.test(files[0].name)) return (currentTab() === "protocol" ? protocol : data).upload(files[0]);
  picker.value = "";
  await (opening = openFile(files[0]));
});

function showLibrary() {
  // Setting the hash would announce it too late for the focus to move.
  if (location.hash) history.pushState(null, "", location.pathname);
  dispatchEvent(new Event("hashchange"));
  byId("templates-title").focus();
  byId("view").scrollIntoView();
}

function askForKey(reason) {
  byId("key-reason").textContent = reason;
  if (!byId("key-form").hidden) return;
  byId("key-form").hidden = false;
  byId("key").focus();
}

function signOut() {
  switchTo(null);
  if (otherDrafts().length && confirm("Also remove the texts that you typed from this browser?")) forgetDrafts();
  for (const name of ["key", "draft", "tables", "choices"]) memory.remove(name);
  // Loading the page afresh leaves nothing of the key's jobs in it.
  history.replaceState(null, "", location.pathname);
  location.reload();
}

byId("run").onclick = run;
byId("sign-out").onclick = signOut;
for (const type of ["input", "edited"]) byId("problem").addEventListener(type, () => (lastRun = -Infinity));
for (const id of ["open", "open-model"]) byId(id).onclick = () => byId("file").click();
byId("new").onclick = showLibrary;
for (const button of document.querySelectorAll("[data-task]")) {
  button.onclick = () => {
    chooseTask(button.dataset.task);
    changed();
    run();
  };
}
byId("file").onchange = ({ target }) => open([...target.files]);
picker.onchange = guarded(pick);
byId("to-jobs").onclick = () => byId("jobs-title").focus();
byId("key-change").onclick = () => askForKey("");
byId("key-form").onsubmit = (event) => {
  event.preventDefault();
  const key = byId("key").value.trim();
  if (!/^[ -~]+$/.test(key)) return askForKey("A key holds plain letters, digits and punctuation only.");
  useKey(key);
  byId("key").value = "";
  byId("key-form").hidden = true;
  start();
};

addEventListener("needs-key", () => askForKey(hasKey() ? "That key was refused." : "This service needs a key."));
addEventListener("service-back", () => (started ? changed(0) : start()));
addEventListener("hashchange", route);
addEventListener("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && run());
addEventListener("dragover", (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
addEventListener("drop", (event) => {
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  guarded(async () => open(await droppedFiles(event.dataTransfer)))();
});
start();
