// The picture of what the model predicts, with the user's readings and times on it.

import { json } from "./api.js";
import { byId, entry, latestOnly, without } from "./dom.js";
import { axis, figureTemplate, label } from "./live.js";
import { protocolsIn } from "./rows.js";

const ORANGE = "#c4500f";
const NO_PART = ["task", "schedule", "start", "times", "of", "data", "earlier", "now", "runs", "truth"];
const [plot, shown, logarithmic, note] = ["plot", "name", "log", "note"].map((part) => byId(`preview-${part}`));

let asked; // the model that was last sent, as text
let prediction;
let request = {};
let picked; // the name that the user chose, if any

const sensors = () => Object.keys(entry(request, "sensors") ?? {});
const listAt = (holder, key) => [entry(holder, key)].flat().filter((own) => own && typeof own === "object");

/** The readings of the sensor that is shown, each with its protocol's controls. */
function readingsIn(protocols) {
  const isShown = ({ sensor = sensors()[0] }) =>
    [sensor, `sensors.${sensor}`].includes(shown.value.replace(/ \(.*\)$/, ""));
  return protocols.flatMap((own) =>
    listAt(own, "readings")
      .filter(isShown)
      .map((reading) => ({ ...own.controls, ...reading })),
  );
}

function marks() {
  const across = entry(request, "time") ? "time" : prediction.across;
  const taken = readingsIn([{ readings: listAt(request, "data") }, ...listAt(request, "earlier")]);
  const planned = readingsIn(protocolsIn(request.schedule ?? {}, "schedule").filter(Boolean));
  const [x, y] = [across, "value"].map((key) => taken.map((reading) => reading[key]));
  const times = [...new Set(planned.map((reading) => reading[across]))];
  const onRug = { y: times.map(() => 0), yaxis: "y2", cliponaxis: false, hoverinfo: "x" };
  return [
    { name: "Your readings", mode: "markers", x, y, marker: { color: "#1d2733", size: 5, opacity: 0.6 } },
    {
      name: "Your protocol",
      mode: "markers",
      x: times,
      ...onRug,
      marker: { color: ORANGE, size: 9, symbol: "triangle-up" },
    },
  ].filter((trace) => trace.x.length);
}

async function draw() {
  const template = await figureTemplate();
  if (!prediction || byId("preview").hidden) return;
  const { across, x, groups, paths } = prediction;
  const own = paths[shown.value] ?? [];
  const lines = own.map((y, place) => ({ x, y, mode: "lines", name: own.length > 1 ? label(groups[place]) : "Model" }));
  const data = [...lines, ...marks()];
  const yaxis = axis(shown.value, logarithmic.checked ? { type: "log" } : { type: "linear", rangemode: "tozero" });
  const yaxis2 = { overlaying: "y", range: [0, 1], visible: false };
  const margin = { t: data.length > 1 ? 24 : 8, b: 40 };
  await drawFigure(plot, { data, layout: { template, height: 200, margin, xaxis: axis(across), yaxis, yaxis2 } });
}

function offerNames() {
  const names = Object.keys(prediction.paths);
  const read = names.find((name) =>
    sensors().some((sensor) => name.replace(/^sensors\./, "").split(/[[. ]/)[0] === sensor),
  );
  shown.replaceChildren(...names.map((name) => new Option(name)));
  shown.value = names.includes(picked) ? picked : (read ?? names.at(-1));
}

/** The picture is of an earlier text, until the next one comes. */
export function fadePreview(reason = "") {
  asked = undefined;
  plot.classList.add("stale");
  note.textContent = reason;
}

/** Another problem was opened, whose picture this is not. */
export function clearPreview() {
  [prediction, picked] = [];
  fadePreview();
  Plotly.purge(plot);
  shown.replaceChildren();
}

export const showPreview = latestOnly(async (latest) => {
  request = latest;
  const model = without(request, NO_PART);
  const text = JSON.stringify(model);
  try {
    if (text !== asked) prediction = await json("dashboard/preview", { body: model });
    asked = text;
    offerNames();
    plot.classList.remove("stale");
    note.textContent = `Without noise, at the guesses or the priors' medians${entry(model, "random_effects") ? ", for the typical subject" : ""}.`;
    await draw();
  } catch (error) {
    fadePreview(`No picture yet. ${error.message.split("\n")[0]}`);
  }
});

shown.onchange = () => {
  picked = shown.value;
  draw();
};
logarithmic.onchange = draw;
addEventListener("tab-opened", draw);
