// What to do with the problem: the task, the schedule and the seed. What the menus show is what runs.

import { json } from "./api.js";
import { byId, counted, entry, memory, number, refusal, spelling, without } from "./dom.js";
import { data, protocol, withData } from "./tables.js";

const [task, schedule, times, seed, runs] = ["task", "schedule", "times", "seed", "runs"].map(byId);
const [inText, inTable] = ["text", "table"].map((value) => schedule.querySelector(`[value=${value}]`));

// A text's keys for its own task go with that task, when the menu overrides it.
const OWN_KEYS = { predict: ["times", "of"], verify: ["runs", "truth"], optimise: ["start"] };

let stated = {}; // the task, the schedule and the seed that the text had when it was last read

const followsSchedule = () => ["evaluate", "simulate", "verify"].includes(task.value);

/** Whether the request holds the table's protocol: to follow, or for the plan to be compared with. */
export const usesProtocol = () =>
  !protocol.isEmpty && (followsSchedule() ? schedule.value === "table" : task.value === "optimise");

const optionOf = (menu, value) => [...menu.options].find((option) => option.value === value);
const taskIn = (problem) => optionOf(task, String(problem.task).toLowerCase().replace("optimize", "optimise"))?.value;

export const choices = () => ({
  task: task.value,
  schedule: schedule.value,
  plan: schedule.selectedOptions[0]?.text,
  times: times.value,
  seed: seed.value,
  runs: runs.value,
  stated,
});

export function setChoices(chosen) {
  if (chosen.schedule?.startsWith("job/")) offer(chosen.schedule, chosen.plan);
  task.value = chosen.task;
  schedule.value = chosen.schedule ?? "uniform";
  [times.value, seed.value, runs.value] = [chosen.times ?? "", chosen.seed ?? "", chosen.runs ?? ""];
  stated = chosen.stated ?? {};
  show();
}

/** For the buttons beside the tables. */
export function chooseTask(name) {
  task.value = name;
  if (!protocol.isEmpty) schedule.value = "table";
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
  const now = {
    task: taskIn(problem),
    schedule: JSON.stringify(problem.schedule ?? undefined),
    seed: entry(entry(problem, "solver"), "seed"),
    table: !protocol.isEmpty,
  };
  if (now.task && now.task !== stated.task) task.value = now.task;
  if (now.schedule && now.schedule !== stated.schedule) schedule.value = "text";
  if (now.table && !stated.table) schedule.value = "table";
  if ((!now.schedule && schedule.value === "text") || (!now.table && schedule.value === "table"))
    schedule.value = "uniform";
  stated = now;
  show();
}

function show() {
  byId("options").hidden = !followsSchedule();
  inText.hidden = inText.disabled = !stated.schedule;
  inTable.hidden = inTable.disabled = !stated.table;
  runs.parentElement.hidden = task.value !== "verify";
  times.hidden = schedule.value !== "times";
  seed.placeholder = stated.seed ?? (task.value === "simulate" ? "new" : "0");
  const notes = [
    stated.task && stated.task !== task.value && `The menu overrides "task: ${stated.task}" in the text.`,
    usesProtocol() && task.value === "optimise" && "Compares with your protocol.",
    !data.isEmpty && `Uses ${counted(data.size, "row")} of your data.`,
  ];
  byId("task-note").textContent = notes.filter(Boolean).join(" ");
  memory.set("choices", JSON.stringify(choices()));
}

async function chosenSchedule(problem, signal) {
  if (schedule.value === "text") return problem.schedule;
  if (schedule.value === "table") return protocol.read(signal);
  if (schedule.value === "uniform") return "uniform";
  if (schedule.value === "times") {
    const listed = times.value.split(/[\s,;]+/).filter(Boolean);
    const wrong = listed.find((word) => !Number.isFinite(number(word)));
    if (wrong) throw mistake("Schedule", `"${wrong}" is not a number`);
    if (!listed.length) throw mistake("Schedule", "list the times, such as 0.5, 2, 8");
    const sensors = Object.keys(entry(problem, "sensors") ?? {});
    return { readings: listed.flatMap((time) => sensors.map((sensor) => ({ time: number(time), sensor }))) };
  }
  return designIn(await json(`v1/jobs/${schedule.value.slice(4)}/result`, { signal }));
}

/** What a result planned or scored. */
export const designIn = (result) => (result.task === "optimise" ? result.plan : result.given) ?? result.schedule;

const mistake = (path, message) => refusal([{ path, message }]);

function wholeNumber(field, name) {
  if (!/^\d{0,15}$/.test(field.value.trim())) throw mistake(name, "must be a whole number, or empty");
  return field.value.trim() ? Number(field.value) : undefined;
}

/** The request for a problem, as the menus have it. A task that is none of theirs is left for the service to name. */
export async function requestFor(problem, signal) {
  follow(problem);
  const request = {
    ...without(await withData(problem, signal), (stated.task !== task.value && OWN_KEYS[stated.task]) || []),
    task: problem.task && !taskIn(problem) ? problem.task : task.value,
  };
  if (!followsSchedule()) return usesProtocol() ? { ...request, schedule: await protocol.read(signal) } : request;
  request.schedule = await chosenSchedule(problem, signal);
  if (task.value === "verify") request.runs = wholeNumber(runs, "Simulated studies") ?? problem.runs;
  const key = spelling(problem, "solver");
  const solver = problem[key] ?? {};
  const own = spelling(solver, "seed");
  const fresh = task.value === "simulate" && stated.seed === undefined ? Math.floor(Math.random() * 1e6) : undefined;
  const chosen = wholeNumber(seed, "Seed") ?? fresh;
  if (chosen !== undefined && typeof solver === "object") request[key] = { ...solver, [own]: chosen };
  return request;
}

for (const field of [task, schedule, times, seed, runs]) field.addEventListener("input", show);
setChoices(JSON.parse(memory.get("choices") ?? '{"task": "optimise"}'));
