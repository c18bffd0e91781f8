"""Each protocol's readings and controls, over the band that the model predicts for its subjects."""

from oedengine.reports.plots import schedules
from oedengine.reports.plots.style import BLUE, COLOURS, ORANGE, Panel, Trace, axis, label, line
from oedengine.reports.wording import counted
from oedengine.reports.wording.studies import is_timeless, subjects_in
from oedengine.results import Optimisation, PlannedReading, Scored

_MOST_CHANNELS, _MOST_PANELS, _MOST_QUANTITIES, _MOST_MARKS = 3, 12, 24, 60
_LARGEST_SHARE = 1.5
_CONTROL_COLOURS = [colour for colour in COLOURS if colour != ORANGE]


def panels(result: Scored) -> list[Panel]:
    found = _settings(result) if is_timeless(result) else _protocols(result)
    return found + _relative_errors(result)


def _readings(result: Scored, number: int) -> list[PlannedReading]:
    if isinstance(result, Optimisation) and result.plan:
        return result.plan.protocols[number].readings
    return [
        PlannedReading(time=own.time, sensor=own.sensor, count=max(round(own.count), 1), window=(own.time, own.time))
        for own in result.protocols[number].readings
    ]


def _protocols(result: Scored) -> list[Panel]:
    found = []
    for number, protocol in enumerate(result.protocols):
        read = list(dict.fromkeys(own.sensor for own in protocol.readings))[:_MOST_CHANNELS]
        found += [_panel(result, number, name) for name in read if protocol.predicted]
    found = found[:_MOST_PANELS]
    for panel in found:
        panel.wide = len(found) == 1
    if found:
        shown = max(result.protocols[0].predicted.values(), key=lambda own: own.low != own.high, default=None)
        found[-1].caption = f"Dots are the readings. {schedules.about(shown) if shown else ''}"
        if not all(protocol.predicted for protocol in result.protocols):
            found[-1].caption += " Only the first protocols are drawn."
    return found


def _panel(result: Scored, number: int, name: str) -> Panel:
    protocol, traces = result.protocols[number], list[Trace]()
    curve = protocol.predicted.get(name) or protocol.predicted.get(f"{name}.0")
    if curve:
        traces += schedules.curves(curve, name, "Model")
    times = [*(curve.times if curve else []), *result.schedule.times]
    stepped = {key: value for key, value in protocol.controls.items() if isinstance(value, list)}
    for (key, values), colour in zip(stepped.items(), _CONTROL_COLOURS, strict=False):
        edges = [min(times), *result.control_changes[key], max(times)]
        traces.append(line(edges, [*values, values[-1]], key, colour, 1.5, yaxis="y2"))
        traces[-1]["line"]["shape"] = "hv"
    readings = [own for own in _readings(result, number) if own.sensor == name]
    if len(readings) <= _MOST_MARKS or isinstance(result, Optimisation):
        traces.append(schedules.plan_marks(readings, curve) | {"name": "Readings"})
    who = [protocol.group] * (len({own.group for own in result.protocols}) > 1)
    who += [f"n = {protocol.size:,}"] * (subjects_in(result) > 1)
    title = f"Protocol {number}: {name}" if len(result.protocols) > 1 else f"When to read {name}"
    return Panel(
        title + (f" ({', '.join(who)})" if who else ""),
        "",
        traces,
        schedules.spanning(times, result.time_unit),
        axis("Predicted reading"),
        axis(", ".join(stepped)) if stepped else None,
    )


def _settings(result: Scored) -> list[Panel]:
    """Without time, a design is a set of points among the controls."""
    names = [name for name in result.protocols[0].controls if all(name in own.controls for own in result.protocols)]
    varied = [name for name in names if len({str(own.controls[name]) for own in result.protocols}) > 1] or names
    if not varied:
        return []
    x, sizes = [own.controls[varied[0]] for own in result.protocols], [own.size for own in result.protocols]
    y = [own.controls[varied[1]] for own in result.protocols] if len(varied) > 1 else sizes
    points = {
        "type": "scatter",
        "mode": "markers+text",
        "name": "Design",
        "x": x,
        "y": y,
        "text": [f"×{size}" if size > 1 and len(varied) > 1 else "" for size in sizes],
        "textposition": "top center",
        "marker": {"color": ORANGE, "size": 11},
        "cliponaxis": False,
    }
    caption = "Each dot is one setting of the controls."
    caption += f" The table has the {counted(len(varied) - 2, 'further control')}." if len(varied) > 2 else ""
    across = axis(varied[1]) if len(varied) > 1 else axis("Runs", range=[0, 1.2 * max(sizes)])
    return [Panel("Where to run", caption, [points], axis(varied[0]), across, height=340)]


def _relative_errors(result: Scored) -> list[Panel]:
    known = [(name, own.relative) for name, own in result.precision.items() if own.relative is not None]
    if len(shown := known[:_MOST_QUANTITIES]) < 2:
        return []
    places = list(range(len(shown)))
    bars = {"type": "bar", "orientation": "h", "y": places, "x": [share for _, share in shown], "width": 0.6}
    names = [label(name, 20) for name, _ in shown]
    # One quantity near 0 would leave no room for the others.
    cut = max(share for _, share in shown) > _LARGEST_SHARE > min(share for _, share in shown)
    extent = {"range": [0, _LARGEST_SHARE]} if cut else {"rangemode": "tozero"}
    return [
        Panel(
            "Relative standard errors",
            "Each quantity's expected standard error, as a share of its value."
            + f" Bars are cut off at {_LARGEST_SHARE:.0%}." * cut,
            [bars | {"name": "Relative standard error", "marker": {"color": BLUE}}],
            axis("Relative standard error", tickformat=".2~%", **extent),
            {"tickvals": places, "ticktext": names, "range": [len(shown) - 0.5, -0.5], "showgrid": False},
            height=max(200, 90 + 22 * len(shown)),
        )
    ]
