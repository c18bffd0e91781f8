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

// Plotly cannot redraw in time for the printer, so each plot is scaled to the paper. A short problem is printed too.
addEventListener("beforeprint", () => {
  const PAPER = 660; // pixels between the margins of A4
  for (const plot of document.querySelectorAll("figure > .plot")) {
    const room = plot.parentElement.classList.contains("wide") ? PAPER : PAPER / 2 - 10;
    plot.style.setProperty("--print-zoom", Math.min(1, room / plot.querySelector("svg").width.baseVal.value));
  }
  for (const file of document.querySelectorAll("details:has(pre)")) file.open ||= file.textContent.length < 4000;
});
