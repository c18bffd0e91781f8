// Joins the editor, the list of jobs and the view.

import { hasKey, json, text, useKey } from "./api.js";
import { byId, guarded } from "./dom.js";
import { changed, isEmpty, openFile, setText, submit } from "./editor.js";
import { refreshJobs } from "./jobs.js";
import { route } from "./view.js";

const FIRST_EXAMPLE = "logistic";
const picker = byId("example");
let submitting = false;
let opening; // Run waits for it, so as not to send the text that is about to be replaced

async function openExample(name) {
  const example = await text(`dashboard/examples/${encodeURIComponent(name)}`);
  if (picker.value === name) setText(example);
}

const start = guarded(async () => {
  byId("key-change").hidden = !hasKey();
  route();
  refreshJobs();
  const { examples } = await json("v1/examples");
  picker.replaceChildren(picker.options[0], ...examples.map(({ name, title }) => new Option(title || name, name)));
  if (isEmpty()) await (opening = openExample((picker.value = FIRST_EXAMPLE)));
  else changed(0);
});

const run = guarded(async () => {
  if (submitting) return;
  submitting = true;
  await Promise.allSettled([opening]);
  const job = await submit("v1/jobs").finally(() => (submitting = false));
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

byId("run").onclick = run;
byId("open").onclick = () => byId("file").click();
byId("file").onchange = ({ target }) => open(target.files[0]);
picker.onchange = guarded(() => picker.value && (opening = openExample(picker.value)));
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
addEventListener("hashchange", route);
addEventListener("keydown", (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && run());
addEventListener("dragover", (event) => event.dataTransfer.types.includes("Files") && event.preventDefault());
addEventListener("drop", (event) => {
  if (!event.dataTransfer.files.length) return;
  event.preventDefault();
  open(event.dataTransfer.files[0]);
});
start();
