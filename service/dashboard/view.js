// The right-hand side: a job as it runs and when it has ended, or two jobs side by side.

import { json, request, text } from "./api.js";
import { setChoices } from "./choices.js";
import { byId, guarded, pause, saveFile, showStatus, warn } from "./dom.js";
import { focusEditor, setText } from "./editor.js";
import { isActive, nameOf, refreshJobs } from "./jobs.js";
import { LiveFigures } from "./live.js";
import { keepChange, planFromFit, verifiedBy, verify } from "./onward.js";
import { canTry, changedDesign, closeTrial, openTrial } from "./trial.js";

const VERIFYING = " A population may take minutes; Finish now judges by the studies done so far.";

let showing; // aborts whatever fills the view
let job;
let result;
let verified; // the job whose design the one in view verifies

/** Show what the address names: #job/ID, #compare/ID/ID, or nothing. */
export async function route() {
  const [kind, ...ids] = location.hash.slice(1).split("/").map(encodeURIComponent);
  showing?.abort();
  const { signal } = (showing = new AbortController());
  clear();
  try {
    if (kind === "job") await showJob(ids[0], signal);
    else if (kind === "compare") await showComparison(ids, signal);
    else byId("welcome").hidden = false;
  } catch (error) {
    if (signal.aborted || error.status === 401) return;
    byId("failure").textContent = error.message;
    byId("failure").hidden = false;
  }
}

function clear() {
  job = result = verified = null;
  closeTrial();
  for (const plot of byId("view").querySelectorAll(".js-plotly-plot")) Plotly.purge(plot);
  for (const part of document.querySelectorAll("#heading button, #actions button, #welcome, #failure, #live, #waiting"))
    part.hidden = true;
  byId("article").replaceChildren();
  byId("view-title").textContent = "";
  showStatus(byId("view-status"), "");
}

function showHeading(latest) {
  job = latest;
  byId("view-title").textContent = nameOf(job);
  showStatus(byId("view-status"), job.status);
  byId("cancel").hidden = !isActive(job);
  byId("interrupt").hidden = job.status !== "running" || !["optimise", "verify"].includes(job.task);
  const stage = job.status === "queued" ? "waiting for a worker" : (job.stage ?? "working");
  const doing = `${stage[0].toUpperCase()}${stage.slice(1)}…${job.task === "verify" ? VERIFYING : ""}`;
  Object.assign(byId("waiting"), { hidden: !isActive(job), textContent: doing });
  byId("delete").hidden = isActive(job);
  byId("edit").hidden = false;
  for (const button of document.querySelectorAll("[id^=download-]")) button.hidden = job.status !== "succeeded";
  byId("failure").textContent = job.error ?? "";
  byId("failure").hidden = !job.error;
}

async function showJob(id, signal) {
  const read = () => patiently(() => json(`v1/jobs/${id}`, { signal }));
  showHeading(await read());
  takeFocus();
  if (job.status !== "succeeded") {
    await follow(id, signal);
    showHeading(await read());
    refreshJobs();
  }
  if (job.status !== "succeeded") return;
  await Promise.all([showArticle(`dashboard/jobs/${id}`, signal), offerNextSteps(id, signal)]);
}

async function offerNextSteps(id, signal) {
  byId("replan").hidden = job.task !== "fit";
  if (job.task === "verify") verified = await patiently(() => verifiedBy(job, signal));
  byId("back").hidden = !verified;
  if (!["optimise", "evaluate"].includes(job.task)) return;
  result = await patiently(() => json(`v1/jobs/${id}/result`, { signal }));
  byId("try").hidden = byId("verify").hidden = !canTry(result);
}

async function follow(id, signal) {
  const figures = await patiently(() => LiveFigures.open(id, signal));
  let after = "";
  do {
    // The wait is short, since a new stage brings no iterate.
    const { iterates, status } = await patiently(() => json(`v1/jobs/${id}/iterates?wait=1${after}`, { signal }));
    if (status !== job.status) refreshJobs();
    const { stage } = await patiently(() => json(`v1/jobs/${id}`, { signal }));
    showHeading({ ...job, status, stage });
    if (!iterates.length) continue;
    figures.add(iterates);
    after = `&after=${iterates.at(-1).iteration}`;
    await pause(100);
    signal.throwIfAborted();
  } while (isActive(job));
}

/** Jobs outlive a restart of the service, so the page waits for it to return. */
async function patiently(ask) {
  for (;;) {
    try {
      return await ask();
    } catch (error) {
      if (!error.passing) throw error;
      warn(`${error.message} Trying again…`, true);
      await pause(1000);
    }
  }
}

async function showComparison([first, second], signal) {
  byId("view-title").textContent = "Two jobs compared";
  takeFocus();
  await showArticle(`dashboard/jobs/${first}/beside/${second}`, signal);
}

async function showArticle(path, signal) {
  // The service writes this from the report's code, which escapes all users' text.
  byId("article").innerHTML = await patiently(() => text(path, { signal }));
  byId("live").hidden = true;
  await drawFigures(byId("article"));
}

/** Lead the keyboard here, and the eye too where the view is out of sight, as on a phone. */
function takeFocus() {
  const title = byId("view-title");
  const { top } = title.getBoundingClientRect();
  const stacked = byId("view").offsetTop > byId("problem").offsetTop;
  if (!byId("editor").contains(document.activeElement)) title.focus({ preventScroll: true });
  if (stacked || top < 0) (stacked ? byId("view") : document.body).scrollIntoView();
}

function download(path, suffix) {
  return guarded(async () => {
    const stem = (job.name ?? "")
      .toLowerCase()
      .replace(/[^\p{L}\p{N}]+/gu, "-")
      .replace(/^-|-$/g, "");
    const response = await request(path());
    saveFile(await response.blob(), `${stem.slice(0, 60) || "result"}.${suffix}`);
  });
}

byId("download-plan").onclick = download(() => `v1/jobs/${job.id}/plan.csv`, "csv");
// A verification is sent as part of its plan's report.
byId("download-report").onclick = download(() => `dashboard/jobs/${(verified || job).id}/report.html`, "html");
byId("download-result").onclick = download(() => `v1/jobs/${job.id}/result`, "json");
for (const action of ["cancel", "interrupt"]) {
  byId(action).onclick = guarded(async () => {
    await request(`v1/jobs/${job.id}/${action}`, { body: {} });
    byId("view-title").focus();
  });
}
byId("edit").onclick = guarded(async () => {
  const { id, task } = job;
  const source = await json(`dashboard/jobs/${id}/source`);
  // A job that a program sent has no text of its own.
  if (!setText(source?.text ?? (await text(`dashboard/jobs/${id}/problem.yaml`)), source?.tables)) return;
  setChoices(source?.choices ?? { task });
  byId("example").value = "";
  focusEditor();
});

/** A button that starts another job from the one in view, and shows it. */
function leadsOn(id, start) {
  byId(id).onclick = guarded(async () => {
    byId(id).disabled = true;
    const next = await start().finally(() => (byId(id).disabled = false));
    if (next) location.hash = `job/${next.id}`;
    await refreshJobs();
  });
}

leadsOn("verify", () => verify(job, result));
leadsOn("trial-keep", () => keepChange(job, changedDesign()));
leadsOn("replan", () => planFromFit(job));
byId("back").onclick = () => (location.hash = `job/${verified.id}`);
byId("try").onclick = () => openTrial(job.id, result);
byId("trial-close").onclick = () => {
  closeTrial();
  byId("try").focus();
};

function askToDelete(asking) {
  byId("delete").hidden = asking;
  byId("delete-for-good").hidden = byId("delete-not").hidden = !asking;
  byId(asking ? "delete-not" : "delete").focus();
}

byId("delete").onclick = () => askToDelete(true);
byId("delete-not").onclick = () => askToDelete(false);
byId("delete-for-good").onclick = guarded(async () => {
  await request(`v1/jobs/${job.id}`, { method: "DELETE" });
  location.hash = "";
  await refreshJobs();
});
