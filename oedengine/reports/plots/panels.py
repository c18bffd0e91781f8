"""The figures of a result, in the order in which the report shows them."""

import math

from oedengine.reports.plots import fits, gains, paths, protocols, schedules, space
from oedengine.reports.plots.style import BLUE, GREY, ORANGE, PALE, Panel, axis, band, label, line
from oedengine.reports.wording import objective_name, precision_of
from oedengine.results import Fit, Optimisation, Outcome, Prediction, Scored, Tracked, Verification

_MOST_CHANNELS = 4
_MOST_QUANTITIES = 16


def panels_of(result: Outcome) -> list[Panel]:
    if isinstance(result, Tracked):
        return paths.panels(result)
    if isinstance(result, Prediction):
        return paths.predicted(result)
    if isinstance(result, Fit):
        return fits.fitted(result)
    if isinstance(result, Verification):
        return fits.verified(result)
    assert isinstance(result, Scored)
    if result.protocols:
        return protocols.panels(result)
    many = bool(result.sites) or len(result.schedule.channels) > _MOST_CHANNELS
    panels = [*space.sites(result), space.timetable(result)] if many else []
    in_plan = {reading.sensor for reading in schedules.planned(result)}
    order = sorted(schedules.busiest(result.schedule), key=lambda row: result.schedule.channels[row] not in in_plan)
    shown = sorted(order[: 2 if many else _MOST_CHANNELS])
    panels += [schedules.channel(result, row, explain=row == shown[-1]) for row in shown]
    pair = [panel for panel in (_convergence(result), _precision(result)) if panel]
    for panel in pair:
        panel.wide = len(pair) == 1
    return [*panels, gains.gain(result), *pair]


def _convergence(result: Scored) -> Panel | None:
    if not isinstance(result, Optimisation) or len(result.history) < 2:
        return None
    steps = result.history
    x = [float(step.iteration) for step in steps]
    traces = [line(x, [step.value for step in steps], "Value", BLUE)]
    if any(step.standard_error for step in steps):
        low, high = ([s.value + sign * 2 * (s.standard_error or 0) for s in steps] for sign in (-1, 1))
        traces.insert(0, band(x, low, high, "± 2 standard errors", BLUE, showlegend=False))
    if result.uniform is not None:
        traces.append(line([x[0], x[-1]], [result.uniform] * 2, "Even schedule", GREY, 1.2, "dash"))
    gaps = [step.relative_gap if step.relative_gap > 0 else None for step in steps]
    known = [gap for gap in gaps if gap] or [1]
    decades = 1 + int(math.log10(max(known)) - math.log10(min(known))) // 7
    traces.append(line(x, gaps, "Gap", ORANGE, 1.2, yaxis="y2"))
    caption = (
        "The value at each iteration. The relative gap falls to zero near an optimum, and rises if times are added."
    )
    across = axis("Iteration", dtick=1) if x[-1] < 6 else axis("Iteration")
    second = axis("Relative gap", type="log", tickmode="linear", dtick=decades, tickformat=".0e")
    return Panel("Convergence", caption, traces, across, axis(objective_name(result)), second)


def _precision(result: Scored) -> Panel | None:
    known = [
        (name, sd.before, sd.after) for name, sd in precision_of(result).items() if sd.before and sd.after is not None
    ]
    if not known:
        return None
    shown = known[:: -(-len(known) // _MOST_QUANTITIES)]
    bar = {"type": "bar", "orientation": "h", "y": list(range(len(shown))), "width": min(0.6, 0.2 * len(shown))}
    shares = [after / before for _, before, after in shown]
    return Panel(
        "Precision",
        "Each quantity's expected sd with the readings, as a share of its sd without them."
        + (f" {len(shown)} of {len(known)} are shown." if len(shown) < len(known) else ""),
        [
            {**bar, "name": "Before", "x": [1] * len(shown), "marker": {"color": PALE, "opacity": 0.55}},
            {**bar, "name": "After", "x": shares, "marker": {"color": BLUE}},
        ],
        axis("Share of the sd before", tickformat=".0%", rangemode="tozero"),
        {
            "tickvals": bar["y"],
            "ticktext": [label(name if len(name) < 20 else name[:18] + "…") for name, _, _ in shown],
            "range": [len(shown) - 0.5, -0.5],
            "showgrid": False,
        },
        layout={"barmode": "overlay"},
    )
