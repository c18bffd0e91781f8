// The list of jobs, and choosing two to compare.

import { json } from "./api.js";
import { offerPlans } from "./choices.js";
import { byId, element, figure, moment, showStatus } from "./dom.js";

const PAGE = 15;
const list = byId("job-list");
const rows = new Map(); // kept between refreshes, so that the keyboard's focus and the ticks stay
const search = byId("search");

let wanted = PAGE;
let latest = 0;
let timer;

export const isActive = (job) => job.status === "queued" || job.status === "running";

export const nameOf = (job) => job.name || "Untitled problem";

export const labelOf = (job) => `${nameOf(job)}, ${moment(job.created_at)}`;

export async function refreshJobs() {
  const turn = ++latest;
  let delay = 10_000;
  clearTimeout(timer);
  try {
    const { jobs, more } = await newest();
    if (turn !== latest) return;
    show(jobs);
    byId("more").hidden = !more;
    if (jobs.some(isActive)) delay = 1500;
  } catch (error) {
    byId("jobs-hint").textContent = error.status === 401 ? "" : error.message;
    if (error.status === 401) return show([]);
    delay = 1500;
  }
  if (turn === latest && !document.hidden) timer = setTimeout(refreshJobs, delay);
}

async function newest() {
  const jobs = [];
  let next = null;
  const query = new URLSearchParams({ limit: PAGE, search: search.value });
  do {
    if (next) query.set("after", next);
    const page = await json(`v1/jobs?${query}`);
    jobs.push(...page.jobs);
    next = page.next;
  } while (next && jobs.length < wanted);
  return { jobs, more: Boolean(next) };
}

function show(jobs) {
  for (const [id, row] of rows) {
    if (jobs.some((job) => job.id === id)) continue;
    row.item.remove();
    rows.delete(id);
  }
  jobs.forEach((job, place) => {
    if (!rows.has(job.id)) rows.set(job.id, rowOf(job));
    const { item, tick, detail, badge } = rows.get(job.id);
    const facts = [moment(job.created_at), job.task, job.value === null ? "" : figure(job.value)];
    detail.textContent = facts.filter(Boolean).join(" · ");
    tick.disabled = job.status !== "succeeded" || !["optimise", "evaluate"].includes(job.task);
    showStatus(badge, job.status);
    if (list.children[place] !== item) list.insertBefore(item, list.children[place] ?? null);
  });
  const planned = jobs.filter((job) => job.status === "succeeded" && job.task === "optimise");
  offerPlans(planned.map((job) => ({ id: job.id, label: labelOf(job) })));
  markChoices();
}

function rowOf(job) {
  const name = nameOf(job);
  const tick = Object.assign(element("input"), { type: "checkbox", ariaLabel: `Compare ${name}` });
  const [detail, badge] = [element("span", "note"), element("span", "status")];
  const link = Object.assign(element("a", "", element("span", "name", name), detail), { href: `#job/${job.id}` });
  return { item: element("li", "", tick, link, badge), tick, link, detail, badge };
}

/** The ticked jobs, oldest first. */
const ticked = () => [...list.querySelectorAll("input:checked + a")].map((link) => link.hash.slice(5)).reverse();

function markChoices() {
  for (const [id, { link }] of rows) link.ariaCurrent = String(location.hash.includes(id));
  byId("compare").disabled = ticked().length !== 2;
  const none = search.value.trim() ? "None found" : "None yet";
  byId("jobs-hint").textContent = rows.size > 1 ? "Tick two to compare" : rows.size ? "" : none;
}

list.onchange = markChoices;
search.oninput = () => {
  wanted = PAGE;
  latest += 1;
  clearTimeout(timer);
  timer = setTimeout(refreshJobs, 200);
};
addEventListener("hashchange", markChoices);
document.addEventListener("visibilitychange", () => document.hidden || refreshJobs());
byId("compare").onclick = () => (location.hash = `compare/${ticked().join("/")}`);
byId("more").onclick = () => {
  wanted += PAGE;
  refreshJobs();
};
