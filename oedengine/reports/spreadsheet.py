"""A result as a table for a spreadsheet."""

import csv
import io
from collections.abc import Iterator
from typing import Any

from oedengine.files.cells import guard
from oedengine.files.columns import control_cells
from oedengine.results import (
    Fit,
    Optimisation,
    Outcome,
    Plan,
    Prediction,
    Schedule,
    Scored,
    Simulation,
    Tracked,
    Verification,
)


def result_csv(result: Outcome) -> str:
    """The plan if there is one, else the schedule, else the paths. The first two read back as schedules.

    For a fit it is the readings beside the model, and for a verification the quantities.
    """
    if isinstance(result, Scored) and result.protocols:
        rows = _protocols(result)
    elif isinstance(result, Optimisation) and result.plan:
        rows = _plan(result.plan)
    elif isinstance(result, Scored):
        rows = _schedule(result.schedule)
    elif isinstance(result, Prediction):
        rows = _predicted(result)
    elif isinstance(result, Fit):
        rows = _residuals(result)
    elif isinstance(result, Verification):
        rows = _promises(result)
    else:
        assert isinstance(result, Tracked)
        rows = _paths(result)
    if (unit := result.time_unit) and not isinstance(result, Verification):
        # In a column of its own, since programs look the times up under the plain header "time".
        rows = ([*row, unit if index else "time_unit"] for index, row in enumerate(rows))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [guard(cell) if isinstance(cell, str) else cell for cell in row] for row in rows
    )
    return text.getvalue()


def csv_file(result: Outcome) -> bytes:
    """Excel takes a file for UTF-8 only if it has a byte-order mark, which ASCII can do without."""
    text = result_csv(result)
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _plan(plan: Plan) -> Iterator[list[Any]]:
    axes = list(dict.fromkeys(axis for reading in plan.readings for axis in reading.site or ()))
    yield ["time", "sensor", "count", "window_from", "window_to", *(f"site.{axis}" for axis in axes)]
    for reading in plan.readings:
        site = reading.site or {}
        yield [reading.time, reading.sensor, reading.count, *reading.window, *map(site.get, axes)]


def _protocols(result: Scored) -> Iterator[list[Any]]:
    plan = result.plan if isinstance(result, Optimisation) else None
    settings = [control_cells(protocol.controls) for protocol in result.protocols]
    headers = list(dict.fromkeys(header for cells in settings for header in cells))
    yield ["protocol", "group", "size", *headers, "time", "sensor", "count", *["window_from", "window_to"] * bool(plan)]
    for number, (protocol, cells) in enumerate(zip(result.protocols, settings, strict=True)):
        lead = [number, protocol.group, protocol.size, *map(cells.get, headers)]
        if not protocol.readings:
            yield [*lead, result.schedule.times[0], result.schedule.channels[0], 0, *[None, None] * bool(plan)]
        elif plan:
            yield from (
                [*lead, own.time, own.sensor, own.count, *own.window] for own in plan.protocols[number].readings
            )
        else:
            yield from ([*lead, own.time, own.sensor, own.count] for own in protocol.readings)


def _schedule(schedule: Schedule) -> Iterator[list[Any]]:
    stated = {} if schedule.budget is None else {"budget": schedule.budget}
    yield ["time", "sensor", "weight", "gain", *stated]
    for channel, weights, gains in zip(schedule.channels, schedule.weights, schedule.gain, strict=True):
        for time, weight, gain in zip(schedule.times, weights, gains, strict=True):
            yield [time, channel, weight, gain, *stated.values()]


def _predicted(result: Prediction) -> Iterator[list[Any]]:
    several = bool(result.protocols)
    yield [*["protocol"] * several, "time", *result.values]
    for number, values in enumerate(result.protocols or [result.values]):
        yield from ([*[number] * several, *row] for row in zip(result.times, *values.values(), strict=True))


def _residuals(result: Fit) -> Iterator[list[Any]]:
    keys = ("sensor", "value", "beyond", "fitted", "typical", "residual")
    yield ["source", "time", *keys]
    for run in result.runs:
        for own in run.readings:
            yield [run.source, "steady" if own.time is None else own.time, *(getattr(own, key) for key in keys)]


def _promises(result: Verification) -> Iterator[list[Any]]:
    keys = ("promised", "realised", "standard_error", "bias", "coverage")
    yield ["quantity", *keys]
    yield from ([name, *(getattr(own, key) for key in keys)] for name, own in result.quantities.items())


def _paths(result: Tracked) -> Iterator[list[Any]]:
    groups: dict[str, Any] = {"mean": result.mean, "sd": result.sd}
    if isinstance(result, Simulation):
        groups |= {"signal": result.signal, "observations": result.observations}
    columns = {f"{group}.{name}": path for group, paths in groups.items() for name, path in paths.items()}
    yield ["time", *columns]
    yield from map(list, zip(result.times, *columns.values(), strict=True))
