"""What every figure shares. Figures are plain dicts in Plotly's format, so a report never imports Plotly."""

import html
import math
from dataclasses import dataclass, field
from typing import Any

from oedengine.reports.wording import printable

Trace = dict[str, Any]

INK, GREY, PALE, BLUE, ORANGE = "#1d2733", "#66717f", "#c5ccd4", "#1f5fa8", "#c4500f"
COLOURS = [BLUE, ORANGE, "#12805c", "#8a4fa8", "#a67c00", "#2b93b8"]
MOST_POINTS = 1500

_AXIS = {
    "gridcolor": "#edf0f3",
    "linecolor": PALE,
    "showline": True,
    "zeroline": False,
    "ticks": "outside",
    "tickcolor": PALE,
    "ticklen": 4,
    "automargin": True,
    "exponentformat": "power",
    "title": {"standoff": 8, "font": {"size": 12, "color": GREY}},
}
_LEGEND = {"orientation": "h", "x": 0, "xanchor": "left", "y": 1.01, "yanchor": "bottom", "traceorder": "normal"}
TEMPLATE = {
    "layout": {
        "font": {"family": '-apple-system, "Segoe UI", Roboto, Arial, sans-serif', "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "colorway": COLOURS,
        "margin": {"l": 56, "r": 16, "t": 30, "b": 44},
        "legend": {**_LEGEND, "bgcolor": "rgba(0,0,0,0)"},
        "hoverlabel": {"namelength": -1},
        "xaxis": {**_AXIS, "showgrid": False},
        "yaxis": _AXIS,
    }
}


@dataclass
class Panel:
    """One figure, with the axes x, y and perhaps y2. Its title and caption are plain text."""

    title: str
    caption: str
    traces: list[Trace]
    x: dict[str, Any]
    y: dict[str, Any]
    y2: dict[str, Any] | None = None
    height: int = 300
    wide: bool = True
    layout: dict[str, Any] = field(default_factory=dict)

    def figure(self) -> dict[str, Any]:
        layout = {"template": TEMPLATE, "height": self.height, "xaxis": self.x, "yaxis": self.y, **self.layout}
        if self.y2:
            layout["yaxis2"] = _second(self.y2, "y")
        return {"data": self.traces, "layout": layout}


def _second(axis: dict[str, Any], over: str) -> dict[str, Any]:
    return {"overlaying": over, "side": "right", "showgrid": False, "tickmode": "auto", **axis}


def label(text: object, most: int = 60) -> str:
    """Users' text for Plotly, which would follow links in it, and typeset what stands between dollars."""
    text = printable(text)
    escaped = html.escape(text if len(text) <= most else text[: most - 1] + "…", quote=False)
    return escaped.replace("$", "&#36;").replace("%{", "&#37;{")


def axis(title: str, **options: Any) -> dict[str, Any]:
    return {"title": {"text": label(title)}, **options}


def time_axis(unit: str | None) -> dict[str, Any]:
    return axis(f"Time ({unit})" if unit else "Time")


def faded(colour: str, opacity: float) -> str:
    return f"rgba({int(colour[1:3], 16)},{int(colour[3:5], 16)},{int(colour[5:7], 16)},{opacity})"


def thinned(values: list[Any]) -> list[Any]:
    """Few enough points to draw, with both ends."""
    stride = math.ceil(len(values) / MOST_POINTS)
    return values if stride <= 1 else [*values[:-1:stride], values[-1]]


def line(
    x: list[Any], y: list[Any], name: str, colour: str, width: float = 2, dash: str = "solid", **options: Any
) -> Trace:
    return {
        "type": "scatter",
        "mode": "lines" if len(x) > 1 else "markers",
        "x": thinned(x),
        "y": thinned(y),
        "name": label(name),
        "line": {"color": colour, "width": width, "dash": dash},
        **options,
    }


def band(x: list[float], low: list[Any], high: list[Any], name: str, colour: str, **options: Any) -> Trace:
    """The area between two curves, wherever both are known."""
    known = thinned([point for point in zip(x, low, high, strict=True) if None not in point])
    return {
        "type": "scatter",
        "mode": "none",
        "x": [point[0] for point in known + known[::-1]],
        "y": [point[1] for point in known] + [point[2] for point in known[::-1]],
        "fill": "toself",
        "fillcolor": faded(colour, 0.16),
        "hoverinfo": "skip",
        "name": label(name),
        **options,
    }


def combine(panels: list[Panel], title: str) -> dict[str, Any]:
    """Panels one above the other, as one figure. Each keeps its own title and legend."""
    total = sum(panel.height + 50 for panel in panels) or 100
    layout: dict[str, Any] = {"template": TEMPLATE, "annotations": [], "barmode": "overlay", "showlegend": True}
    layout |= {"height": total + 60, "margin": {"t": 50, "b": 10, "r": 60}}
    layout["title"] = {"text": label(title, 110), "x": 0, "xref": "paper", "font": {"size": 15}}
    traces, top = [], total
    for index, panel in enumerate(panels):
        # Pixels are kept for the title and legend above each plot, and for its axis below.
        traces += _place(panel, layout, 2 * index + 1, [(top - panel.height + 6) / total, (top - 60) / total])
        top -= panel.height + 50
    return {"data": traces, "layout": layout}


def _place(panel: Panel, layout: dict[str, Any], number: int, up: list[float]) -> list[Trace]:
    first, second = str(number) if number > 1 else "", str(number + 1)
    layout[f"xaxis{first}"] = {**panel.x, "anchor": f"y{first}"}
    layout[f"yaxis{first}"] = {**panel.y, "domain": up, "anchor": f"x{first}"}
    if panel.y2:
        layout[f"yaxis{second}"] = {**_second(panel.y2, f"y{first}"), "anchor": f"x{first}"}
    layout[f"legend{first}"] = {**_LEGEND, "x": 0, "y": up[1]}
    place = {"x": 0, "y": up[1], "xref": "paper", "yref": "paper", "xanchor": "left", "yanchor": "bottom"}
    heading = {"text": f"<b>{label(panel.title)}</b>", "showarrow": False, "yshift": 28, "font": {"size": 13}}
    layout["annotations"].append(place | heading)
    upward = (f"y{second if trace.get('yaxis') == 'y2' else first}" for trace in panel.traces)
    shared = {"xaxis": f"x{first}", "legend": f"legend{first}"}
    return [trace | shared | {"yaxis": name} for trace, name in zip(panel.traces, upward, strict=True)]
