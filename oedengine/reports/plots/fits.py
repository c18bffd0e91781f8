"""The data over the fitted curves, with residuals; and a verification's errors beside its promise."""

import math
from collections.abc import Sequence
from itertools import cycle
from typing import Any

from oedengine.reports.plots.style import BLUE, COLOURS, GREY, ORANGE, PALE, Panel, Trace, axis, label, line, time_axis
from oedengine.results import Fit, FittedReading, FittedRun, Verification, Verified

_MOST_CHANNELS, _MOST_QUANTITIES, _MOST_HISTOGRAMS, _MOST_MARKS = 6, 16, 8, 4000
_MOST_IN_A_LEGEND = 6
_SYMBOLS = {None: "circle", "below": "triangle-down-open", "above": "triangle-up-open"}
Mark = tuple[FittedRun, FittedReading]


def _marks(x: Sequence[Any], y: Sequence[Any], marks: Sequence[Mark], name: str, colour: str, **options: Any) -> Trace:
    kept = slice(None, None, 1 + len(marks) // _MOST_MARKS)
    return {
        "type": "scatter",
        "mode": "markers",
        "x": list(x[kept]),
        "y": list(y[kept]),
        "text": [label(run.source) for run, _ in marks[kept]],
        "name": label(name),
        "marker": {
            "color": colour,
            "size": 6,
            "opacity": 0.8,
            "symbol": [_SYMBOLS[own.beyond] for _, own in marks[kept]],
        },
        "showlegend": False,
        **options,
    }


def _across(result: Fit, marks: Sequence[Mark]) -> tuple[list[Any], dict[str, Any]]:
    """Time; or if all readings are at one, the first control that differs; or else the run's number."""
    if len({own.time for _, own in marks}) > 1 or any(run.curves for run, _ in marks):
        return [own.time for _, own in marks], time_axis(result.time_unit)
    for name in marks[0][0].controls:
        values = [run.controls.get(name) for run, _ in marks]
        if all(isinstance(value, float) for value in values) and len(set(values)) > 1:
            return values, axis(name)
    return list(range(len(marks))), axis("Reading")


def _channel(result: Fit, channel: str) -> list[Panel]:
    marks = [(run, own) for run in result.runs for own in run.readings if own.sensor == channel]
    (x, across), drawn, traces = _across(result, marks), [run for run in result.runs if channel in run.curves], []
    for run, colour in zip(drawn, cycle(COLOURS)):
        mine = [(run, own) for own in run.readings if own.sensor == channel]
        group = {"legendgroup": run.source}
        named = 1 < len(drawn) <= _MOST_IN_A_LEGEND
        traces.append(line(run.times, run.curves[channel], run.source, colour, 1.5, showlegend=named, **group))
        traces.append(
            _marks([own.time for _, own in mine], [own.value for _, own in mine], mine, run.source, colour, **group)
        )
    if rest := [place for place, (run, _) in enumerate(marks) if channel not in run.curves]:
        others, at = [marks[place] for place in rest], [x[place] for place in rest]
        traces.insert(0, _marks(at, [own.value for _, own in others], others, "Read", PALE if drawn else BLUE))
    caption = (
        "Points are readings, and lines the fitted model"
        + ", with each subject's own effects" * any(run.effects for run in drawn)
        + "."
    )
    caption += f" The first {len(drawn)} have lines; the others' readings are grey." if drawn and rest else ""
    if not drawn:
        traces.append(_marks(x, [own.fitted for _, own in marks], marks, "Fitted", ORANGE))
        traces[-1]["marker"]["symbol"], caption = "x-thin-open", "Points are readings, and crosses the fitted values."
    caption += " A triangle marks a limit that a reading lay beyond." * any(own.beyond for _, own in marks)
    known = [place for place in x if place is not None] or [0]
    guides = [
        line(
            [min(known), max(known)],
            [level] * 2,
            "",
            GREY,
            1,
            "dot" if level else "solid",
            showlegend=False,
            hoverinfo="skip",
        )
        for level in (-2, 0, 2)
    ]
    residuals = [*guides, _marks(x, [own.residual for _, own in marks], marks, "Residual", BLUE)]
    advice = "In sds of the noise. They should show no pattern, and about 19 in 20 should lie between the dotted lines."
    return [
        Panel(f"Fit of {channel}", caption, traces, across, axis(channel), wide=False),
        Panel(f"Residuals of {channel}", advice, residuals, dict(across), axis("Residual"), wide=False),
    ]


def fitted(result: Fit) -> list[Panel]:
    channels = list(dict.fromkeys(own.sensor for run in result.runs for own in run.readings))
    panels = [panel for channel in channels[:_MOST_CHANNELS] for panel in _channel(result, channel)]
    if len(channels) > _MOST_CHANNELS:
        panels[-1].caption += f" {_MOST_CHANNELS} of {len(channels)} channels are shown; the CSV holds them all."
    return panels


def _histogram(name: str, own: Verified) -> Panel:
    assert own.promised
    errors = sorted(own.errors)
    reach = max(4 * own.promised, -errors[len(errors) // 100], errors[-1 - len(errors) // 100])
    bins, counts = 31, [0] * 31
    width = 2 * reach / bins
    for error in errors:
        counts[min(max(int((error + reach) / width), 0), bins - 1)] += 1
    centres = [(place + 0.5) * width - reach for place in range(bins)]
    bars = {
        "type": "bar",
        "x": centres,
        "y": counts,
        "width": 0.92 * width,
        "name": "Realised",
        "marker": {"color": PALE},
    }
    x = [own.promised * step / 10 for step in range(-40, 41)]
    height = len(errors) * width / own.promised / math.sqrt(2 * math.pi)
    promise = line(x, [height * math.exp(-((place / own.promised) ** 2) / 2) for place in x], "Promised", BLUE)
    beyond = "The outermost bars also hold the errors beyond them." * (max(-errors[0], errors[-1]) > reach)
    return Panel(
        f"Errors of {name}",
        beyond,
        [bars, promise],
        axis("Estimate less truth"),
        axis("Studies"),
        height=240,
        wide=False,
    )


def verified(result: Verification) -> list[Panel]:
    known = {name: own for name, own in result.quantities.items() if own.promised and own.realised is not None}
    ratios = {name: (own.realised or 0) / (own.promised or 1) for name, own in known.items()}
    worst = set(sorted(ratios, key=lambda name: -ratios[name])[:_MOST_QUANTITIES])
    if not (shown := [name for name in known if name in worst]):
        return []
    rows = list(range(len(shown)))
    errors = [2 * (known[name].standard_error or 0) / (known[name].promised or 1) for name in shown]
    points: Trace = {
        "type": "scatter",
        "mode": "markers",
        "x": [ratios[name] for name in shown],
        "y": rows,
        "name": "Realised",
    }
    points |= {"marker": {"color": BLUE, "size": 9}, "error_x": {"array": errors, "color": BLUE, "thickness": 1.5}}
    summary = Panel(
        "Realised error over the promised one",
        "Bars reach two standard errors. A design that delivers lies on the dashed line, or to its left."
        + (f" The worst {len(shown)} of {len(known)} are shown." if len(shown) < len(known) else ""),
        [line([1, 1], [-0.5, len(shown) - 0.5], "Promised", GREY, 1.2, "dash"), points],
        axis("Realised ÷ promised", rangemode="tozero"),
        {"tickvals": rows, "ticktext": [label(name, 20) for name in shown], "range": [len(shown) - 0.5, -0.5]},
        height=max(130 + 26 * len(shown), 180),
    )
    return [summary, *[_histogram(name, own) for name, own in known.items() if own.errors][:_MOST_HISTOGRAMS]]
