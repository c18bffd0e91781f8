// The jobs that follow from a finished one: its verification, a change to its design, and a plan from its fit.

import { json } from "./api.js";
import { designIn, setChoices } from "./choices.js";
import { setText, startJob } from "./editor.js";
import { labelOf } from "./jobs.js";
import { columnsFor, protocolsIn, rowsFor } from "./rows.js";

// Enough to measure each error to 5%. The task menu takes any number.
const RUNS = 200;

/** A job on the same problem. `edit` turns the first one's source into the new one's, for Edit problem. */
async function sibling({ id }, keys, edit) {
  const [stored, source] = await Promise.all([json(`v1/jobs/${id}/problem`), json(`dashboard/jobs/${id}/source`)]);
  const request = { ...stored, ...keys, start: undefined };
  return json("dashboard/jobs", { body: { request, source: source && { ...source, ...edit(source, stored) } } });
}

export const verify = (job, result) =>
  sibling(job, { task: "verify", schedule: designIn(result), runs: RUNS }, ({ choices }) => {
    const plan = job.task === "optimise" ? { schedule: `job/${job.id}`, plan: `Plan of ${labelOf(job)}` } : {};
    return { verifies: job.id, choices: { ...choices, task: "verify", runs: String(RUNS), ...plan } };
  });

export const keepChange = (job, design) =>
  sibling(job, { task: "evaluate", schedule: design }, ({ choices, tables }, problem) => {
    const rows = rowsFor(protocolsIn(design, "schedule"), "schedule", columnsFor(problem, "schedule"));
    const stated = { ...choices.stated, table: true };
    return {
      tables: { ...tables, protocol: { rows } },
      choices: { ...choices, task: "evaluate", schedule: "table", stated },
    };
  });

/** The job whose design this one verifies, if it was started from that one's page, and that is still there. */
export async function verifiedBy({ id }, signal) {
  const source = await json(`dashboard/jobs/${id}/source`, { signal });
  return source?.verifies && json(`v1/jobs/${encodeURIComponent(source.verifies)}`, { signal }).catch(() => null);
}

/** The editor gets the fit's own text, with each guess moved to its estimate. */
export async function planFromFit({ id }) {
  const { text, tables, choices } = await json(`dashboard/jobs/${id}/fitted`);
  if (!setText(text, tables)) return null;
  setChoices({ ...choices, task: "optimise" });
  return startJob();
}
