// What to do with the problem: the task, the schedule and the seed. What the menus show is what runs.

import { json } from "./api.js";
import { byId, memory } from "./dom.js";

const [task, schedule, times, seed] = ["task", "schedule", "times", "seed"].map(byId);
const inText = schedule.querySelector("[value=text]");

let stated = {}; // the task, the schedule and the seed that the text had when it was last read

const spelling = (keys, wanted) => Object.keys(keys ?? {}).find((key) => key.toLowerCase() === wanted) ?? wanted;
const followsSchedule = () => ["evaluate", "simulate"].includes(task.value);
const optionOf = (menu, value) => [...menu.options].find((option) => option.value === value);
const taskIn = (problem) => optionOf(task, String(problem.task).toLowerCase().replace("optimize", "optimise"))?.value;

export const choices = () => ({
  task: task.value,
  schedule: schedule.value,
  plan: schedule.selectedOptions[0]?.text,
  times: times.value,
  seed: seed.value,
  stated,
});

export function setChoices(chosen) {
  if (chosen.schedule?.startsWith("job/")) offer(chosen.schedule, chosen.plan);
  task.value = chosen.task;
  schedule.value = chosen.schedule ?? "uniform";
  [times.value, seed.value, stated] = [chosen.times ?? "", chosen.seed ?? "", chosen.stated ?? {}];
  show();
}

/** Another text was opened, so whatever it states is news. */
export function forgetStated() {
  stated = {};
}

function offer(value, label) {
  if (!optionOf(schedule, value)) schedule.append(new Option(label, value));
}

/** The plans of these jobs can be chosen, beside the one that is. */
export function offerPlans(jobs) {
  const values = jobs.map(({ id }) => `job/${id}`);
  for (const option of [...schedule.options]) {
    if (option.value.startsWith("job/") && !option.selected && !values.includes(option.value)) option.remove();
  }
  jobs.forEach(({ label }, place) => offer(values[place], `Plan of ${label}`));
}

/** A task or a schedule that has just appeared in the text moves its menu. */
function follow(problem) {
  const solver = problem[spelling(problem, "solver")];
  const now = {
    task: taskIn(problem),
    schedule: JSON.stringify(problem.schedule ?? undefined),
    seed: solver?.[spelling(solver, "seed")],
  };
  if (now.task && now.task !== stated.task) task.value = now.task;
  if (now.schedule && now.schedule !== stated.schedule) schedule.value = "text";
  if (!now.schedule && schedule.value === "text") schedule.value = "uniform";
  stated = now;
  show();
}

function show() {
  byId("options").hidden = !followsSchedule();
  inText.hidden = inText.disabled = !stated.schedule;
  times.hidden = schedule.value !== "times";
  seed.placeholder = stated.seed ?? (task.value === "simulate" ? "new" : "0");
  const overridden = stated.task && stated.task !== task.value;
  byId("task-note").textContent = overridden ? `The menu overrides "task: ${stated.task}" in the text.` : "";
  memory.set("choices", JSON.stringify(choices()));
}

async function chosenSchedule(problem, signal) {
  if (schedule.value === "text") return problem.schedule;
  if (schedule.value === "uniform") return "uniform";
  if (schedule.value === "times") {
    const listed = times.value.split(/[\s,;]+/).filter(Boolean);
    const wrong = listed.find((word) => !Number.isFinite(Number(word)));
    if (wrong) throw refusal(`"${wrong}" is not a number`);
    if (!listed.length) throw refusal("list the times, such as 0.5, 2, 8");
    const sensors = Object.keys(problem[spelling(problem, "sensors")] ?? {});
    return { readings: listed.flatMap((time) => sensors.map((sensor) => ({ time: Number(time), sensor }))) };
  }
  const result = await json(`v1/jobs/${schedule.value.slice(4)}/result`, { signal });
  return result.plan ?? result.schedule;
}

const refusal = (message, path = "Schedule") => Object.assign(new Error(message), { faults: [{ path, message }] });

/** The request for a problem, as the menus have it. A task that is none of theirs is left for the service to name. */
export async function requestFor(problem, signal) {
  follow(problem);
  const request = { ...problem, task: problem.task && !taskIn(problem) ? problem.task : task.value };
  if (!followsSchedule()) return request;
  request.schedule = await chosenSchedule(problem, signal);
  const key = spelling(problem, "solver");
  const solver = problem[key] ?? {};
  const own = spelling(solver, "seed");
  if (!/^\d{0,15}$/.test(seed.value.trim())) throw refusal("must be a whole number, or empty", "Seed");
  const fresh = task.value === "simulate" && stated.seed === undefined ? Math.floor(Math.random() * 1e6) : undefined;
  const chosen = seed.value.trim() ? Number(seed.value) : fresh;
  if (chosen !== undefined && typeof solver === "object") request[key] = { ...solver, [own]: chosen };
  return request;
}

for (const field of [task, schedule, times, seed]) field.addEventListener("input", show);
setChoices(JSON.parse(memory.get("choices") ?? '{"task": "optimise"}'));
