// An SBML model or a PEtab problem, with a dialogue in which to tick its unknowns.

import { json } from "./api.js";
import { base64Of, byId, element, figure } from "./dom.js";

const dialog = byId("import");
const [unknowns, sensors, end, budget, fault] = ["unknowns", "sensors", "end", "budget", "fault"].map((part) =>
  byId(`import-${part}`),
);

/** Whether these files are a model to import, and not a problem in our own format. */
export async function isModel(files) {
  if (files.length > 1 || /\.(xml|sbml|zip|omex)$/i.test(files[0].name)) return true;
  return /^\s*<|^\W*format_version\b/m.test((await files[0].slice(0, 4000).text()).replace(/^\uFEFF/, ""));
}

/** The files of a dropped entry, each named by its path. */
async function filesUnder(entry) {
  if (entry.isFile) return [new File([await new Promise((...ends) => entry.file(...ends))], entry.fullPath.slice(1))];
  const [reader, found] = [entry.createReader(), []];
  for (let batch; (batch = await new Promise((...ends) => reader.readEntries(...ends))).length;) found.push(...batch);
  return (await Promise.all(found.filter(({ name }) => name[0] !== ".").map(filesUnder))).flat();
}

/** What was dropped, with folders opened. */
export async function droppedFiles({ items, files }) {
  const entries = [...items].map((item) => item.webkitGetAsEntry()).filter(Boolean);
  return entries.some((entry) => entry.isDirectory) ? (await Promise.all(entries.map(filesUnder))).flat() : [...files];
}

async function packed(files) {
  const sent = await Promise.all(files.map(async (file) => ({ name: file.name, base64: await base64Of(file) })));
  return sent.length === 1
    ? sent[0]
    : { name: "files.zip", ...(await json("dashboard/zip", { body: { files: sent } })) };
}

function tick(name, checked, detail) {
  const box = Object.assign(element("input"), { type: "checkbox", value: name, checked });
  return element("label", "", box, element("span", "name", name), element("span", "note", detail));
}

const ticked = (list) => [...list.querySelectorAll(":checked")].map((box) => box.value);
const valueOf = (parameter) => parameter.guess ?? parameter;

function ask(title, { problem, warnings }) {
  const parameters = Object.entries(problem.parameters ?? {}).filter(([, own]) => typeof valueOf(own) === "number");
  byId("import-title").textContent = `Import ${title}`;
  unknowns.replaceChildren(
    ...parameters.map(([name, own]) => tick(name, own.guess !== undefined, figure(valueOf(own)))),
  );
  sensors.replaceChildren(...Object.keys(problem.sensors ?? {}).map((name) => tick(name, true, "")));
  byId("import-notes").replaceChildren(...warnings.map(({ message }) => element("p", "note", message)));
  byId("import-unit").textContent = problem.time?.unit ?? "";
  [end.value, budget.value, fault.textContent] = [problem.time?.end ?? "", "", ""];
  budget.placeholder = "as suggested";
  dialog.showModal();
}

/** The ticks as the import's own terms: only what differs from its first reading. */
function choices({ parameters = {}, time, total_budget: total }) {
  const chosen = ticked(unknowns);
  const keys = { parameters: {} };
  for (const { value: name } of unknowns.querySelectorAll("input")) {
    const [own, wanted] = [parameters[name], chosen.includes(name)];
    if (wanted !== (own.guess !== undefined)) keys.parameters[name] = wanted ? { guess: own } : own.guess;
  }
  if (Number(end.value) !== time?.end) keys.time = { ...time, end: Number(end.value) };
  if (budget.value) keys[total ? "total_budget" : "budget"] = Number(budget.value);
  else if (!total && chosen.length > 5) keys.budget = 2 * chosen.length;
  return { keys, observe: ticked(sensors) };
}

/** Hands the problem's text to `open`, once the user has ticked what to learn. */
export async function importModel(files, open) {
  const file = await packed(files);
  const first = await json("v1/problems/import", { body: file }).catch((error) => {
    error.message = error.message.replace(
      /send a zip that holds .*/,
      "open all the files together, or drop their folder or a zip",
    );
    throw error;
  });
  ask(first.problem.name ?? file.name, first);
  dialog.querySelector("form").onsubmit = async (event) => {
    event.preventDefault();
    try {
      if (unknowns.children.length && !ticked(unknowns).length)
        throw new Error("Tick at least one parameter to learn.");
      if (sensors.children.length && !ticked(sensors).length)
        throw new Error("Tick at least one thing that you can read.");
      const { text } = await json("v1/problems/import", { body: { ...file, ...choices(first.problem) } });
      dialog.close();
      open(text);
    } catch (error) {
      fault.textContent = error.message;
    }
  };
}

byId("import-cancel").onclick = () => dialog.close();
for (const button of dialog.querySelectorAll("[data-ticks]")) {
  button.onclick = () => {
    const boxes = [...byId(button.dataset.ticks).querySelectorAll("input")];
    const all = boxes.every((box) => box.checked);
    for (const box of boxes) box.checked = !all;
  };
}
