// The figures that move while a job runs.

import { json } from "./api.js";
import { byId, figure } from "./dom.js";

const MOST_LINES = 6;
const MOST_POINTS = 600;
const OBJECTIVES = {
  information: "Expected information",
  variance: "Expected variance",
  logdet: "Log det",
  eigenvalue: "Largest eigenvalue",
};

// Plotly would read tags in a name.
export const label = (text) => text.replace(/[&<>]/g, (mark) => `&#${mark.charCodeAt(0)};`);
export const axis = (text, options) => ({ title: { text: label(text) }, ...options });

let template;
export const figureTemplate = async () => (template ??= await json("static/template.json"));

/** Neighbouring values combined, so that no burst is lost between the points that are drawn. */
function pooled(values, combine) {
  const size = Math.ceil(values.length / MOST_POINTS);
  return Array.from({ length: Math.ceil(values.length / size) }, (_, index) =>
    values.slice(index * size, (index + 1) * size).reduce(combine),
  );
}

function scheduleTraces({ times, channels }, weights) {
  const x = pooled(times, (first) => first);
  const rows = weights.map((row) => pooled(row, (sum, weight) => sum + weight));
  if (rows.length > MOST_LINES) {
    const colorscale = [
      [0, "#f6f8fa"],
      [0.1, "#b9d0ea"],
      [1, "#123f73"],
    ];
    return [{ type: "heatmap", x, y: channels.map(label), z: rows, zmin: 0, colorscale, showscale: false }];
  }
  const look = x.length > 20 ? { mode: "lines", fill: "tozeroy", line: { shape: "hvh", width: 1.5 } } : { type: "bar" };
  return rows.map((y, row) => ({ ...look, x, y, name: label(channels[row]), showlegend: true }));
}

export class LiveFigures {
  static async open(id, signal) {
    await figureTemplate();
    return new LiveFigures(await json(`v1/jobs/${id}/description`, { signal }));
  }

  constructor(description) {
    Object.assign(this, { description, iterations: [], values: [], weights: null });
  }

  add(iterates) {
    for (const { iteration, value, weights } of iterates) {
      this.iterations.push(iteration);
      this.values.push(value);
      this.weights = weights ?? this.weights;
    }
    const { iteration, value, relative_gap: gap } = iterates.at(-1);
    byId("progress").textContent = `Iteration ${iteration}: ${figure(value)}, gap ${gap.toPrecision(2)}`;
    byId("live").hidden = false;
    this.draw();
  }

  draw() {
    const { description, weights } = this;
    const unit = description.time_unit;
    if (weights) {
      const share = axis("Share of budget", { tickformat: ".2~%", rangemode: "tozero" });
      const yaxis = weights.length > MOST_LINES ? { type: "category" } : share;
      drawFigure(byId("live-schedule"), {
        data: scheduleTraces(description, weights),
        layout: { template, height: 300, xaxis: axis(unit ? `Time (${unit})` : "Time"), yaxis },
      });
    }
    const mode = this.values.length > 60 ? "lines" : "lines+markers";
    drawFigure(byId("live-value"), {
      data: [{ x: [...this.iterations], y: [...this.values], mode, name: "Value" }],
      layout: {
        template,
        height: 220,
        xaxis: axis("Iteration"),
        yaxis: axis(OBJECTIVES[description.objective] ?? description.objective),
      },
    });
  }
}
