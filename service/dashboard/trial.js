// Try a change: a job's design with handles on it, and what each move costs.

import { text } from "./api.js";
import { byId, element, figure, latestOnly } from "./dom.js";

const [panel, handles, outcome] = ["trial", "trial-design", "trial-outcome"].map(byId);

let trial; // {id, result, original, protocols}

/** The whole readings that a result planned or scored, as protocols; or null if it has none. */
function protocolsOf({ task, plan, protocols, given }) {
  const one = task === "optimise" ? plan : given;
  const found = protocols?.length
    ? protocols
    : one?.readings
      ? [{ controls: one.controls, readings: one.readings }]
      : [];
  const kept = found.map(({ group, size, controls, readings }) => ({
    ...(size ? { group, size } : {}),
    controls: structuredClone(controls ?? {}),
    readings: readings.map(({ time, sensor, count = 1 }) => ({ time, sensor, count })),
  }));
  return kept.length && kept.every(({ readings }) => readings.every(({ count }) => Number.isInteger(count)))
    ? kept
    : null;
}

export const canTry = (result) => Boolean(result.problem && protocolsOf(result));

const designOf = (protocols) => (protocols[0].size === undefined ? protocols[0] : { protocols });

export const changedDesign = () => designOf(trial.protocols);

const score = latestOnly(async (own) => {
  const wrong = handles.querySelector(":invalid");
  try {
    if (wrong) throw new Error(`${wrong.ariaLabel}: ${wrong.validationMessage}`);
    const body = { original: own.original, changed: designOf(own.protocols) };
    // The service writes this from the report's code, which escapes all users' text.
    const article = await text(`dashboard/jobs/${own.id}/change`, { body });
    if (own === trial) outcome.innerHTML = article;
  } catch (error) {
    const message = error.faults?.[0]?.message.replace(
      /^reading this took longer.*/,
      "it takes too long; keep it as a job",
    );
    if (own === trial)
      outcome.replaceChildren(element("p", "notice", message ? `No score: ${message}` : error.message));
  }
});

async function changed() {
  outcome.ariaBusy = "true";
  byId("trial-keep").disabled = false;
  await score(trial);
  outcome.ariaBusy = "false";
}

/** A field for `holder[key]`. Until it is edited, the value keeps the digits that it does not show. */
function field(holder, key, ariaLabel, limits = {}) {
  const input = Object.assign(element("input"), { type: "number", step: "any", required: true, ariaLabel, ...limits });
  input.value = figure(holder[key]);
  input.addEventListener("input", () => {
    holder[key] = input.valueAsNumber;
    changed();
  });
  return input;
}

function redrawing(className, name, action) {
  const button = element("button", className, className === "drop" ? "×" : name);
  button.onclick = () => {
    const place = [...handles.querySelectorAll("button")].indexOf(button);
    action();
    draw();
    // The keyboard goes on from what has taken this button's place: the next row, or the one that was added.
    handles.querySelectorAll("button")[place].focus();
    changed();
  };
  return Object.assign(button, { ariaLabel: name });
}

function timeFields(reading, name) {
  const horizon = trial.result.problem.time;
  if (!horizon) return [];
  const [min, max] = [horizon.start ?? 0, horizon.end];
  const number = field(reading, "time", `Time of ${name}`);
  const step = 10 ** Math.floor(Math.log10((max - min) / 100));
  const slider = Object.assign(element("input"), { type: "range", min, max, step, ariaLabel: `Move ${name}` });
  slider.value = reading.time;
  slider.oninput = () => {
    number.value = slider.value;
    number.dispatchEvent(new Event("input"));
  };
  number.addEventListener("input", () => (slider.value = number.value));
  return [slider, number];
}

const isDevice = (channel = "") => Boolean(trial.result.problem.sensors?.[channel.replace(/\[\d+\]$/, "")]?.permanent);

/** One row: a reading, or all those of a device that stays. */
function readingRow(protocol, readings, index) {
  const [[reading], { problem, schedule }] = [readings, trial.result];
  const device = isDevice(reading.sensor);
  const name = `${device ? "device" : "reading"} ${index + 1}`;
  const channels = schedule.channels.filter((channel) => isDevice(channel) === device);
  const sensor = element("select", "", ...channels.map((own) => new Option(own, own, false, own === reading.sensor)));
  Object.assign(sensor, {
    ariaLabel: `Sensor of ${name}`,
    hidden: schedule.channels.length < 2 && !device && Boolean(problem.time),
  });
  sensor.onchange = () => {
    for (const own of readings) own.sensor = sensor.value;
    changed();
  };
  const drop = redrawing(
    "drop",
    `Drop ${name}`,
    () => (protocol.readings = protocol.readings.filter((own) => !readings.includes(own))),
  );
  if (device) return element("div", "reading", sensor, drop);
  const count = field(reading, "count", `Repeats of ${name}`, { min: 1, step: 1, className: "count" });
  return element("div", "reading", ...timeFields(reading, name), sensor, element("span", "note", "×"), count, drop);
}

function settings(protocol) {
  const labelled = (name, ...rest) => element("label", "", `${name} `, field(...rest, name));
  const found = Object.entries(protocol.controls).flatMap(([name, value]) =>
    Array.isArray(value)
      ? value.map((_, piece) => labelled(`${name}[${piece}]`, value, piece))
      : [labelled(name, protocol.controls, name)],
  );
  if (!trial.result.problem.groups) return found;
  return [element("label", "", "Subjects ", field(protocol, "size", "Subjects", { min: 1, step: 1 })), ...found];
}

function draw() {
  const { protocols, result } = trial;
  const unit = result.time_unit ? `, with times in ${result.time_unit}` : "";
  const grouped = protocols.some(({ group }) => group !== protocols[0].group);
  const fieldsets = protocols.map((protocol, number) => {
    const name = protocols.length > 1 ? `Protocol ${number}` : "Protocol";
    const legend = element("legend", "", `${name}${grouped ? ` of ${protocol.group}` : ""}${unit}`);
    const parts = [...Map.groupBy(protocol.readings, (own) => (isDevice(own.sensor) ? own.sensor : own)).values()];
    const last = parts.at(-1) ?? [{ time: result.schedule.times[0], sensor: result.schedule.channels[0] }];
    const add = redrawing("link", "Add a reading", () => protocol.readings.push({ ...last[0], count: 1 }));
    add.disabled = isDevice(last[0].sensor);
    const rows = parts.map((readings, index) => readingRow(protocol, readings, index));
    return element("fieldset", "", legend, element("div", "bar", ...settings(protocol)), ...rows, add);
  });
  handles.replaceChildren(...fieldsets);
}

export function openTrial(id, result) {
  const original = protocolsOf(result);
  trial = { id, result, original: designOf(original), protocols: structuredClone(original) };
  draw();
  outcome.replaceChildren(element("p", "note", "Move or drop a reading, or change a number, to see what it costs."));
  byId("trial-keep").disabled = true;
  panel.hidden = false;
  handles.scrollTop = 0;
  byId("trial-title").focus();
}

export function closeTrial() {
  trial = undefined;
  panel.hidden = true;
}

byId("trial-reset").onclick = () => openTrial(trial.id, trial.result);
