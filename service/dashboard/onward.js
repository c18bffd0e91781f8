// The jobs that follow from a finished one: its verification, a change to its design, and a plan from its fit.

import { json } from "./api.js";
import { designIn, setChoices } from "./choices.js";
import { setText, startJob } from "./editor.js";
import { labelOf } from "./jobs.js";
import { columnsFor, protocolsIn, rowsFor } from "./rows.js";

/** A job on the same problem. `edit` turns the first one's source into the new one's, for Edit problem. */
async function sibling({ id }, task, schedule, edit) {
  const [stored, source] = await Promise.all([json(`v1/jobs/${id}/problem`), json(`dashboard/jobs/${id}/source`)]);
  const request = { ...stored, task, schedule, start: undefined };
  return json("dashboard/jobs", { body: { request, source: source && { ...source, ...edit(source, stored) } } });
}

export const verify = (job, result) =>
  sibling(job, "verify", designIn(result), ({ choices }) => {
    const plan = job.task === "optimise" ? { schedule: `job/${job.id}`, plan: `Plan of ${labelOf(job)}` } : {};
    return { choices: { ...choices, task: "verify", ...plan } };
  });

export const keepChange = (job, design) =>
  sibling(job, "evaluate", design, ({ choices, tables }, problem) => {
    const rows = rowsFor(protocolsIn(design, "schedule"), "schedule", columnsFor(problem, "schedule"));
    const stated = { ...choices.stated, table: true };
    return { tables: { ...tables, protocol: { rows } }, choices: { ...choices, task: "evaluate", schedule: "table", stated } };
  });

/** The editor gets the fit's own text, with each guess moved to its estimate. */
export async function planFromFit({ id }) {
  const { text, tables, choices } = await json(`dashboard/jobs/${id}/fitted`);
  if (!setText(text, tables)) return null;
  setChoices({ ...choices, task: "optimise" });
  return startJob();
}
