"""A schedule over the model's prediction, and its gain."""

import statistics
from bisect import bisect_left
from itertools import cycle, pairwise
from typing import Any

from oedengine.reports.plots.style import (
    BLUE,
    COLOURS,
    GREY,
    INK,
    ORANGE,
    Panel,
    Trace,
    axis,
    band,
    faded,
    label,
    line,
    time_axis,
)
from oedengine.results import Band, Evaluation, Optimisation, PlannedReading, Schedule, Scored

_MOST_BARS = 600
_RIVAL_COLOURS = [colour for colour in COLOURS if colour not in (BLUE, ORANGE)]
_GIVEN = {
    "data": " They heed your readings.",
    "earlier data": " They heed your readings up to each time.",
    None: " They come from the prior alone, though the scores heed your readings.",
}


def busiest(schedule: Schedule) -> list[int]:
    """The channels' rows, by falling share of the budget."""
    return sorted(range(len(schedule.channels)), key=lambda row: -sum(schedule.weights[row]))


def widest(result: Scored) -> Schedule:
    """The schedule on as many times as the result has."""
    return (isinstance(result, Evaluation) and result.at_all_times) or result.schedule


def planned(result: Scored) -> list[PlannedReading]:
    return result.plan.readings if isinstance(result, Optimisation) and result.plan else []


def pooled(times: list[float], weights: list[float], most: int) -> tuple[list[float], list[float]]:
    """Weights that lie too close to be drawn apart are added up, so that no burst is lost. Each keeps its middle."""
    apart = (times[-1] - times[0]) / most if times else 0
    pools: list[list[float]] = []
    for time, weight in zip(times, weights, strict=True):
        if not pools or time - pools[-1][0] >= apart:
            pools.append([time, time, 0.0])
        pools[-1][1:] = time, pools[-1][2] + weight
    return [(first + last) / 2 for first, last, _ in pools], [total for *_, total in pools]


def bars(times: list[float], weights: list[float], name: str, colour: str, **options: object) -> Trace:
    times, weights = pooled(times, weights, _MOST_BARS)
    span = times[-1] - times[0] if times else 0
    gaps = [later - time for time, later in pairwise(times)]
    width = min(span / 50, statistics.median(gaps or [0])) or 0.02
    floor = 1e-4 * max(weights, default=0)
    kept = [(time, weight) for time, weight in zip(times, weights, strict=True) if weight > floor]
    return {
        "type": "bar",
        "name": label(name),
        "x": [time for time, _ in kept],
        "y": [weight for _, weight in kept],
        "width": max(0.85 * width, span / 300 if len(kept) < 60 else 0),
        "marker": {"color": faded(colour, 0.45), "line": {"width": 0}},
        "hovertemplate": "%{y:.1%} at %{x:.4g}<extra></extra>",
        **options,
    }


def spanning(times: list[float], unit: str | None) -> dict[str, Any]:
    """A time axis over all of these times, whichever of them are drawn."""
    low, high = min(times, default=0), max(times, default=0)
    margin = 0.015 * (high - low) or 0.5
    return {**time_axis(unit), "range": [low - margin, high + margin]}


def _at(prediction: Band, time: float) -> float:
    times, values = prediction.times, prediction.median
    right = min(bisect_left(times, time), len(times) - 1)
    if right == 0 or times[right] <= time:
        return values[right]
    share = (time - times[right - 1]) / (times[right] - times[right - 1])
    return values[right - 1] + share * (values[right] - values[right - 1])


def plan_marks(readings: list[PlannedReading], curve: Band | None) -> Trace:
    # Between rivals, the marks sit on the first one's curve.
    curve = next(iter(curve.models.values()), curve) if curve else None
    heights = [_at(curve, reading.time) if curve else 0.0 for reading in readings]
    rising = [curve and _at(curve, r.window[1]) > _at(curve, r.window[0]) for r in readings]
    windows = {
        "type": "data",
        "array": [reading.window[1] - reading.time for reading in readings],
        "arrayminus": [reading.time - reading.window[0] for reading in readings],
        # Windows that overlap would hide each other; the table has them all.
        "visible": all(one.window[1] <= other.window[0] for one, other in pairwise(readings))
        and any(reading.window[0] < reading.window[1] for reading in readings),
    }
    return {
        "type": "scatter",
        "mode": "markers+text",
        "name": "Plan, with windows" if windows["visible"] else "Plan",
        "x": [reading.time for reading in readings],
        "y": heights,
        "text": [f"×{reading.count}" if reading.count > 1 else "" for reading in readings],
        "textposition": ["top left" if up else "top right" for up in rising],
        "textfont": {"color": ORANGE},
        "marker": {"color": ORANGE, "size": 9 if len(readings) <= 30 else 5, "line": {"color": "white", "width": 1}},
        "error_x": {**windows, "color": ORANGE, "thickness": 1.2, "width": 3},
        "cliponaxis": False,
        "hovertemplate": "%{x:.5g} %{text}<extra></extra>",
    }


def curves(predicted: Band, key: str, name: str, dash: str = "solid", **options: Any) -> list[Trace]:
    """A channel's prediction, or each rival's, with the range of its counts and with its limits."""
    times, traces = predicted.times, []
    if predicted.counts:
        traces.append(band(times, *predicted.counts, "90% of counts", GREY, **options) | {"opacity": 0.6})
    rivals = zip(predicted.models.items(), cycle(_RIVAL_COLOURS))
    for (title, own), colour in list(rivals) or [((name, predicted), INK)]:
        traces.append(
            band(own.times, own.low, own.high, key, GREY if colour == INK else colour, showlegend=False, **options)
        )
        traces.append(line(own.times, own.median, title, colour, 1.5, dash, **options))
    for title, limit in (("Lower limit", predicted.lower_limit), ("Upper limit", predicted.upper_limit)):
        traces += [line(times, limit, title, INK, 1, "dot", **options)] if limit else []
    return traces


def about(predicted: Band) -> str:
    """What `curves` shows, as sentences."""
    what = "the count that {} expects" if predicted.counts else "the reading that {} predicts"
    text = (
        f"Each curve is {what.format('one model')}" if predicted.models else f"The curve is {what.format('the model')}"
    )
    text += ", in a band that holds 90% of its predictions." if predicted.low != predicted.high else "."
    text += " The lightest band holds 90% of the counts themselves." * bool(predicted.counts)
    return text + " Beyond a dotted limit, a reading has no value." * bool(
        predicted.lower_limit or predicted.upper_limit
    )


def _taken(readings: list[tuple[float, float]]) -> Trace:
    return {
        "type": "scatter",
        "mode": "markers",
        "name": "Your readings",
        "x": [time for time, _ in readings],
        "y": [value for _, value in readings],
        "marker": {"color": INK, "symbol": "diamond", "size": 8 if len(readings) <= 30 else 4},
        "yaxis": "y2",
    }


def channel(result: Scored, row: int, explain: bool) -> Panel:
    schedule, name = widest(result), result.schedule.channels[row]
    keys = [name] if name in result.predicted else [f"{name}.{entry}" for entry in range(3)]
    predictions = {key: result.predicted[key] for key in keys if key in result.predicted}
    # The bars take the first axis, which is drawn first, so that the curves and the plan lie on top.
    traces = [bars(schedule.times, schedule.weights[row], "Schedule", BLUE)]
    for (key, predicted), dash in zip(predictions.items(), ("solid", "dash", "dot"), strict=False):
        traces += curves(predicted, key, "Model" if key == name else key, dash, yaxis="y2")
        traces += [_taken(predicted.readings)] if predicted.readings else []
        hollow = {"name": "Beyond a limit", "marker": {"color": INK, "symbol": "diamond-open", "size": 8}}
        traces += [_taken(predicted.beyond) | hollow] if predicted.beyond else []
    first = next(iter(predictions.values()), None)
    if readings := [reading for reading in planned(result) if reading.sensor == name]:
        traces.append(plan_marks(readings, first) | ({"yaxis": "y2"} if first else {}))
    caption = "Bars show how the schedule spends the budget."
    if first:
        caption += f" {about(first)}"
        if first.low != first.high and any(band.readings for band in result.predicted.values()):
            caption += _GIVEN[first.given]
    if planned(result):
        caption += " Dots are the plan's readings."
    tallest = max(max(pooled(schedule.times, weights, _MOST_BARS)[1], default=0) for weights in schedule.weights)
    share = axis("Share of budget", tickformat=".2~%", range=[0, min(1.05, 1.7 * tallest) or 1], showgrid=False)
    return Panel(
        f"When to read {name}" if isinstance(result, Optimisation) else f"The schedule of {name}",
        caption if explain else "",
        traces,
        spanning(schedule.times + (first.times if first else []), result.time_unit),
        share | ({"side": "right"} if first else {}),
        axis("Predicted reading", side="left") if first else None,
        height=340 if len(schedule.channels) == 1 else 260,
    )
