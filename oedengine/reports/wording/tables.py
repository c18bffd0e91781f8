"""The small tables of a result."""

from collections import Counter
from dataclasses import dataclass

from oedengine.objectives import objective_class
from oedengine.reports.wording.terms import (
    Clock,
    cut_short,
    estimate,
    is_device,
    objective_name,
    precision_of,
    score,
    uncertainty,
)
from oedengine.results import (
    Burst,
    Optimisation,
    Outcome,
    Plan,
    PlannedReading,
    Prediction,
    Schedule,
    Scored,
    Simulation,
    Tracked,
)

_SHOWN = 0.01  # A sampled sd shows its standard error from this share of it.
_MOST_PREDICTED_NAMES, _MOST_PREDICTED_TIMES = 6, 12
_NEARLY_ALL = 0.99


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: tuple[int, ...]
    """These are set to the left, and numbers to the right."""
    note: str = ""


def channel_name(name: str, site: dict[str, float] | None) -> str:
    return f"{name} at {', '.join(f'{axis} = {value:.4g}' for axis, value in site.items())}" if site else name


def answer_table(result: Outcome) -> Table | None:
    """The plan; or else the schedule's bursts; or the estimates of a filter."""
    if isinstance(result, Tracked):
        return _estimates(result)
    if isinstance(result, Prediction):
        return _predicted(result)
    if not isinstance(result, Optimisation):
        return None
    clock = Clock(result)
    if result.plan:
        return _plan_table(result, result.plan, clock)
    rows = [
        [
            clock(burst.time),
            channel_name(burst.sensor, burst.site),
            f"{burst.share:.1%}",
            _span(clock, *_extent(result.schedule, burst)),
        ]
        for burst in sorted(result.support, key=lambda burst: burst.time)
    ]
    return Table("Schedule", [clock.heading("Time"), "Sensor", "Share of budget", "Spent over"], rows, (1, 3))


def _extent(schedule: Schedule, burst: Burst) -> tuple[float, float]:
    """The span of the weighted times nearest to a burst's centre that hold nearly all of its share."""
    weights, held, times = schedule.weights[schedule.channels.index(burst.sensor)], 0.0, [burst.time]
    for time, weight in sorted(zip(schedule.times, weights, strict=True), key=lambda pair: abs(pair[0] - burst.time)):
        if held >= _NEARLY_ALL * burst.share:
            break
        held, times = held + weight, [*times, time] if weight else times
    return min(times), max(times)


def _span(clock: Clock, start: float, end: float) -> str:
    return f"{clock(start)} to {clock(end)}" if clock(start) != clock(end) else f"{clock(start)} only"


def window_of(result: Optimisation, clock: Clock, reading: PlannedReading) -> str:
    early, late = reading.window
    if early == late and cut_short(result):
        return "not worked out"
    # A reading at its window's edge may be written just outside the rounded window.
    first, last = clock.inward(early, late)
    return _span(clock, min(first, reading.time), max(last, reading.time))


def sides_note(plan: Plan) -> str:
    sides = " or ".join(
        f"just {side}" for side in ("before", "after") if any(own.side == side for own in plan.readings)
    )
    return sides and f" A reading {sides} a time must keep to that side of the input or switch there."


def _plan_table(result: Optimisation, plan: Plan, clock: Clock) -> Table:
    totals: Counter[str] = Counter()
    for reading in plan.readings:
        totals[reading.sensor] += reading.count
    rows, note = [], ""
    for reading in plan.readings:
        channel = channel_name(reading.sensor, reading.site)
        if not is_device(result, reading.sensor):
            rows.append(
                [clock.when(reading.time, reading.side), channel, str(reading.count), window_of(result, clock, reading)]
            )
            note = "Moving one reading within its window loses less than cutting the budget by 1%."
        elif reading.sensor in totals:
            rows.append(["throughout", channel, str(totals.pop(reading.sensor)), "installed"])
    return Table("Plan", [clock.heading("Time"), "Sensor", "Readings", "Window"], rows, (1, 3), note + sides_note(plan))


def _sd(value: float | None) -> str:
    return "unbounded" if value is None else f"{value:.3g}"


def _estimates(result: Tracked) -> Table:
    truth = result.signal if isinstance(result, Simulation) else {}
    rows = [
        [name, f"{path[-1]:.5g}", _sd(result.sd[name][-1])]
        + ([f"{truth[name][-1]:.5g}" if name in truth else ""] if truth else [])
        for name, path in result.mean.items()
    ]
    title = f"Estimates at time {result.times[-1]:g} {result.time_unit or ''}".strip()
    return Table(title, ["Quantity", "Mean", "sd", *(["True value"] if truth else [])], rows, (0,))


def _predicted(result: Prediction) -> Table:
    """A few times and the last names, which are the channels. The CSV and the JSON hold them all."""
    names = list(result.values)[-_MOST_PREDICTED_NAMES:]
    stride = -(-(len(result.times) - 1) // _MOST_PREDICTED_TIMES) or 1
    shown = sorted({*range(0, len(result.times), stride), len(result.times) - 1})
    several = bool(result.protocols)
    rows = [
        [*[str(number)] * several, f"{result.times[index]:.6g}", *(_figure(values[name][index]) for name in names)]
        for number, values in enumerate(result.protocols or [result.values])
        for index in shown
    ]
    whole = len(shown) == len(result.times) and len(names) == len(result.values)
    header = [*["Protocol"] * several, f"Time ({result.time_unit})" if result.time_unit else "Time", *names]
    return Table("Prediction", header, rows, (), "" if whole else "The CSV and the JSON hold every time and name.")


def _figure(value: float | None) -> str:
    return "none" if value is None else f"{value:.5g}"


def precision_table(result: Outcome) -> Table | None:
    if not isinstance(result, Scored) or not precision_of(result):
        return None
    rows = [
        [
            name,
            _sd(sd.before),
            _sd(sd.after)
            + (f" ± {sd.standard_error:.2g}" if (sd.standard_error or 0) > _SHOWN * (sd.after or 0) else ""),
            f"{1 - sd.after / sd.before:z.0%}" if sd.before and sd.after is not None else "",
        ]
        for name, sd in precision_of(result).items()
    ]
    width = 4 if any(row[3] for row in rows) else 3
    header = ["Quantity", "sd before", "sd after", "Narrower by"][:width]
    return Table("What it buys", header, [row[:width] for row in rows], (0,))


def models_table(result: Outcome) -> Table | None:
    if not isinstance(result, Scored) or not result.models:
        return None
    rows = [[true, *(f"{chance:.0%}" for chance in row.values())] for true, row in result.models.items()]
    note = "How often each model would be the most probable one after the readings."
    return Table(
        "Which model would be chosen", ["True model", *(f"{own} chosen" for own in result.models)], rows, (0,), note
    )


def score_table(result: Outcome) -> Table | None:
    if not isinstance(result, Scored):
        return None
    value = score(result)
    rows = [["This schedule", value]]
    note = ""
    if isinstance(result, Optimisation):
        rows = [
            ["Schedule", value],
            ["Even schedule", "unbounded" if result.uniform is None else like(result.uniform, result)],
        ]
        if result.plan:
            rows.insert(0, ["Plan", score(result.plan)])
            note = "A schedule spends fractions of readings on a grid; a plan takes whole ones."
        if result.comparison:
            rows.append(["Your schedule", like(result.comparison.baseline, result)])
    sense = "higher" if objective_class(result.objective).sense > 0 else "lower"
    return Table(f"Score ({sense} is better)", ["Design", objective_name(result)], rows, (0, 1), note)


def like(value: float, result: Scored) -> str:
    """To as many digits as the result's own value."""
    return estimate(value, uncertainty(result)).partition(" ±")[0]
