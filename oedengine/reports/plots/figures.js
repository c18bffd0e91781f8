// Draws the figures of a report. Each <figure> holds its own data, beside the place for the plot.

const FIGURE_CONFIG = {
  responsive: true,
  displaylogo: false,
  modeBarButtons: [["toImage", "resetScale2d"]],
  toImageButtonOptions: { format: "svg" },
};

function drawFigure(place, { data, layout }) {
  // On a touch screen a drag must scroll the page, not zoom the plot.
  const touch = matchMedia("(pointer: coarse)").matches;
  place.style.height = `${layout.height}px`;
  const fitted = { ...layout, height: undefined, autosize: true, dragmode: touch ? false : "zoom" };
  return Plotly.react(place, data, fitted, { ...FIGURE_CONFIG, displayModeBar: touch ? false : "hover" });
}

function drawFigures(root) {
  const drawings = [...root.querySelectorAll("figure > script")].map((source) =>
    drawFigure(source.previousElementSibling, JSON.parse(source.textContent)),
  );
  return Promise.all(drawings);
}
