// Joins the editor, the list of jobs and the view.

import { hasKey, json, text, useKey } from "./api.js";
import { byId, guarded, memory } from "./dom.js";
import { forgetDrafts, otherDrafts, switchTo } from "./drafts.js";
import { changed, isEmpty, openDraft, openFile, setText, startJob } from "./editor.js";
import { refreshJobs } from "./jobs.js";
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
  if (picker.value === name && !setText(example)) picker.value = "";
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
  const { examples } = await json("v1/examples");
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

const open = guarded(async (file) => {
  picker.value = byId("file").value = ""; // so that the same file can be opened again
  if (file) await (opening = openFile(file));
});

function askForKey(reason) {
  byId("key-reason").textContent = reason;
  if (!byId("key-form").hidden) return;
  byId("key-form").hidden = false;
  byId("key").focus();
}

function signOut() {
  switchTo(null);
  if (otherDrafts().length && confirm("Also remove the texts that you typed from this browser?")) forgetDrafts();
  for (const name of ["key", "draft", "choices"]) memory.remove(name);
  // Loading the page afresh leaves nothing of the key's jobs in it.
  history.replaceState(null, "", location.pathname);
  location.reload();
}

byId("run").onclick = run;
byId("sign-out").onclick = signOut;
byId("problem").addEventListener("input", () => (lastRun = -Infinity));
byId("open").onclick = () => byId("file").click();
byId("file").onchange = ({ target }) => open(target.files[0]);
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
  open(event.dataTransfer.files[0]);
});
start();
