"""A result in words and small tables. The terminal, the report and the dashboard all say the same."""

import math
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from oedengine.problem.cells import seconds_in
from oedengine.results import Optimisation, Outcome, Plan, Precision, Scored, Simulation, Tracked

_OBJECTIVES = {
    "information": "Expected information",
    "variance": "Expected variance",
    "logdet": "Log det of the covariance",
}
_STOPS = {
    "max_iterations": "It reached solver.max_iterations",
    "stalled": "It could improve no further",
    "time_limit": "It reached solver.time_limit",
    "interrupted": "It was interrupted",
}


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    text_columns: tuple[int, ...]
    """These are set to the left, and numbers to the right."""
    note: str = ""


def printable(text: object) -> str:
    """Users' text without control characters."""
    return "".join(
        letter if letter.isprintable() else " " if letter.isspace() else "?" for letter in str(text)
    )


def counted(count: float, noun: str) -> str:
    return f"{count:,g} {noun}{'' if count == 1 else 's'}"


def listed(words: list[str], most: int = 6) -> str:
    if len(words) > most:
        words = [*words[: most - 1], f"{len(words) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def estimate(value: float, error: float | None) -> str:
    """A value with no more digits than its standard error supports."""
    if not error:
        return f"{value:.6g}"
    places = 1 - math.floor(math.log10(error))
    return f"{value:.{places}f} ± {error:.{places}f}" if 0 <= places <= 8 else f"{value:.5g} ± {error:.2g}"


def setting(result: Outcome, *keys: str) -> Any:
    """A value from the problem that was solved, or None."""
    value: Any = result.problem
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def objective_name(result: Scored) -> str:
    name = _OBJECTIVES[result.objective]
    if setting(result, "objective", "running"):
        return f"{name} over time"
    return f"{name} (nats)" if result.objective == "information" else name


class Clock:
    """Writes times to a five-hundredth of the horizon, and finer where that would merge two of them."""

    def __init__(self, result: Scored) -> None:
        plan = result.plan if isinstance(result, Optimisation) else None
        planned = sorted({reading.time for reading in plan.readings}) if plan else []
        times = [*result.schedule.times, *planned] or [0.0]
        span = max(times) - min(times) or abs(times[0]) or 1
        gaps = [later - time for time, later in pairwise(planned)]
        step = max(min([span / 500, *gaps, *(abs(time) / 10 for time in planned if time)]), span / 1e6)
        self.places = max(0, math.ceil(-math.log10(step) - 1e-9))
        self.in_hours = seconds_in(result.time_unit) == 3600 and span >= 0.5
        self.with_seconds = span < 3 or min(gaps, default=1) < 1 / 60
        self.unit = ("h:mm:ss" if self.with_seconds else "h:mm") if self.in_hours else result.time_unit

    def __call__(self, time: float) -> str:
        if not self.in_hours:
            return f"{time:z.{self.places}f}" if self.places <= 7 and abs(time) < 1e12 else f"{time:.6g}"
        ticks = round(abs(time) * 3600) if self.with_seconds else round(abs(time) * 60) * 60
        text = f"{'-' if time < 0 and ticks else ''}{ticks // 3600}:{ticks // 60 % 60:02}"
        return f"{text}:{ticks % 60:02}" if self.with_seconds else text

    def heading(self, word: str) -> str:
        return f"{word} ({self.unit})" if self.unit else word

    def phrase(self, times: list[float]) -> str:
        if len(times) > 6:
            words = f"{len(times)} times from {self(times[0])} to {self(times[-1])}"
        else:
            words = ("" if self.in_hours else "t = ") + listed([self(time) for time in times])
        return self.heading(words) if self.in_hours else f"{words} {self.unit or ''}".rstrip()


def headline(result: Outcome) -> str:
    """The answer, in one sentence."""
    if isinstance(result, Tracked):
        source = "one simulated experiment" if isinstance(result, Simulation) else "the readings so far"
        return f"This is what can be told from {source}."
    assert isinstance(result, Scored)
    if not isinstance(result, Optimisation):
        value = estimate(result.value, result.standard_error)
        return f"This schedule scores {value}, for a cost of {result.budget:.6g}."
    clock = Clock(result)
    if result.plan:
        return _plan_headline(result, result.plan, clock)
    main = sorted(result.support, key=lambda burst: -burst.share)[:6]
    if not main:
        return "Spread the budget as the schedule shows."
    share = sum(burst.share for burst in main)
    amount = "the budget" if share > 0.995 else f"{share:.0%} of the budget"
    return f"Spend {amount} around {clock.phrase(sorted({burst.time for burst in main}))}."


def _is_device(result: Outcome, channel: str) -> bool:
    return any(
        setting(result, "sensors", name, "permanent") for name in (channel, channel.rpartition("[")[0])
    )


def _plan_headline(result: Optimisation, plan: Plan, clock: Clock) -> str:
    devices = list(dict.fromkeys(r.sensor for r in plan.readings if _is_device(result, r.sensor)))
    readings = [reading for reading in plan.readings if reading.sensor not in devices]
    parts = [f"Install {counted(len(devices), 'device')}: {listed(devices)}."] if devices else []
    if readings:
        sensors = list(dict.fromkeys(reading.sensor for reading in readings))
        what = counted(sum(reading.count for reading in readings), "reading")
        parts.append(
            f"Take {what} of {listed(sensors, 3)}, at {clock.phrase(sorted({r.time for r in readings}))}."
        )
    return " ".join(parts) or "The plan holds no readings."


def findings(result: Outcome) -> list[str]:
    """What the answer buys, and how far to trust it."""
    if not isinstance(result, Optimisation):
        return []
    sentences = (
        _reach(result),
        _uniform(result),
        _rounding(result),
        _comparison(result),
        _replicates(result),
        _optimality(result),
    )
    return [sentence for sentence in sentences if sentence]


def _reach(result: Optimisation) -> str:
    if result.reached is None:
        return ""
    target = setting(result, "budget", "reach")
    goal = "the target" if target is None else f"the target of {target:g}"
    cost, value = (result.plan.cost, result.plan.value) if result.plan else (result.budget, result.value)
    if result.reached:
        return f"The least budget that reaches {goal} is {cost:.4g}."
    return f"No budget reaches {goal}. The best that is possible is about {value:.4g}, shown here."


def _uniform(result: Optimisation) -> str:
    multiple = result.budget_multiple
    if multiple is None:
        return "A schedule spread evenly over time cannot match this one, whatever it spends."
    if multiple < 1.005:
        return "A schedule spread evenly over time does about as well."
    return f"A schedule spread evenly over time would need {multiple:.3g} times the budget."


def _rounding(result: Optimisation) -> str:
    if not result.plan or result.uniform is None:
        return ""
    behind = (result.uniform - result.plan.value) * (1 if result.objective == "information" else -1)
    if behind <= max(4 * result.plan.standard_error, 1e-3 * abs(result.uniform)):
        return ""
    return (
        "The plan scores worse than the even schedule, which can split its readings finely. To compare like "
        "with like, give your own list of readings as the schedule."
    )


def _comparison(result: Optimisation) -> str:
    if (comparison := result.comparison) is None:
        return ""
    ours, error = "plan" if result.plan else "best schedule", comparison.standard_error
    difference = estimate(abs(comparison.advantage), error)
    if abs(comparison.advantage) <= max(2 * error, 1e-9 * abs(comparison.value)):
        return f"Your schedule does as well as the {ours}, within the accuracy of the comparison."
    if comparison.advantage > 0:
        return f"The {ours} beats your schedule by {difference}."
    return f"Your schedule beats the {ours} by {difference}; check that it keeps the same budget and limits."


def _replicates(result: Optimisation) -> str:
    if not result.plan or all(r.count == 1 or _is_device(result, r.sensor) for r in result.plan.readings):
        return ""
    return (
        "Several readings at one time are replicates: independent repeats, which average out the noise "
        "where a reading tells most. To spread them, which also lets you check the model, set plan.min_gap, "
        "or set plan.replicates to false."
    )


def _optimality(result: Optimisation) -> str:
    certificate = result.certificate
    stop = (
        ""
        if result.converged
        else f"The optimiser did not converge. {_STOPS.get(result.stop_reason, 'It stopped')}. "
    )
    if certificate.global_:
        about = "about " if result.standard_error else ""
        if certificate.gap <= 1e-12 * abs(result.value):
            return f"{stop}No schedule on these candidate times is better."
        return (
            f"{stop}No schedule on these candidate times is better by more than {about}{certificate.gap:.2g}."
        )
    if result.converged:
        return "No small change improves the schedule, though a quite different one cannot be ruled out."
    return f"{stop}This is the best schedule so far; its relative gap is {certificate.relative_gap:.2g}."


def _channel(name: str, site: dict[str, float] | None) -> str:
    return f"{name} at {', '.join(f'{axis} = {value:.4g}' for axis, value in site.items())}" if site else name


def answer_table(result: Outcome) -> Table | None:
    """The plan; or else the schedule's bursts; or the estimates of a filter."""
    if isinstance(result, Tracked):
        return _estimates(result)
    if not isinstance(result, Optimisation):
        return None
    clock = Clock(result)
    if result.plan:
        return _plan_table(result, result.plan, clock)
    rows = [
        [clock(burst.time), _channel(burst.sensor, burst.site), f"{burst.share:.1%}"]
        for burst in sorted(result.support, key=lambda burst: burst.time)
    ]
    return Table("Schedule", [clock.heading("Around time"), "Sensor", "Share of budget"], rows, (1,))


def _plan_table(result: Optimisation, plan: Plan, clock: Clock) -> Table:
    totals: Counter[str] = Counter()
    for reading in plan.readings:
        totals[reading.sensor] += reading.count
    rows, note = [], ""
    for reading in plan.readings:
        channel = _channel(reading.sensor, reading.site)
        if not _is_device(result, reading.sensor):
            early, late = map(clock, reading.window)
            rows.append(
                [
                    clock(reading.time),
                    channel,
                    str(reading.count),
                    f"{early} to {late}" if early != late else "on time",
                ]
            )
            note = "Moving one reading within its window loses less than cutting the budget by 1%."
        elif reading.sensor in totals:
            rows.append(["throughout", channel, str(totals.pop(reading.sensor)), "installed"])
    return Table("Plan", [clock.heading("Time"), "Sensor", "Readings", "Window"], rows, (1, 3), note)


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


def precision_of(result: Scored) -> dict[str, Precision]:
    """The plan's, since that is what will be carried out; or else the schedule's."""
    plan = result.plan if isinstance(result, Optimisation) else None
    return plan.precision if plan and plan.precision else result.precision


def precision_table(result: Outcome) -> Table | None:
    if not isinstance(result, Scored) or not precision_of(result):
        return None
    rows = [
        [
            name,
            _sd(sd.before),
            _sd(sd.after),
            f"{1 - sd.after / sd.before:z.0%}" if sd.before and sd.after is not None else "",
        ]
        for name, sd in precision_of(result).items()
    ]
    return Table("What it buys", ["Quantity", "sd before", "sd after", "Narrower by"], rows, (0,))


def score_table(result: Outcome) -> Table | None:
    if not isinstance(result, Scored):
        return None
    value = estimate(result.value, result.standard_error)
    rows = [["This schedule", value]]
    note = ""
    if isinstance(result, Optimisation):
        rows = [
            ["Schedule", value],
            ["Even schedule", "unbounded" if result.uniform is None else _like(result.uniform, result)],
        ]
        if result.plan:
            rows.insert(0, ["Plan", estimate(result.plan.value, result.plan.standard_error)])
            note = "A schedule spends fractions of readings on a grid; a plan takes whole ones."
        if result.comparison:
            rows.append(["Your schedule", _like(result.comparison.baseline, result)])
    sense = "higher" if result.objective == "information" else "lower"
    return Table(f"Score ({sense} is better)", ["Design", objective_name(result)], rows, (0, 1), note)


def _like(value: float, result: Scored) -> str:
    """To as many digits as the result's own value."""
    return estimate(value, result.standard_error).partition(" ±")[0]


def provenance(result: Outcome) -> str:
    steps = (
        f", {result.optimiser}, {counted(result.iterations, 'iteration')}"
        if isinstance(result, Optimisation)
        else ""
    )
    seconds = f"{result.seconds:.2g}" if result.seconds < 10 else f"{result.seconds:.0f}"
    return f"Method {result.method}{steps}, seed {result.seed}, {seconds} s."
