"""Numbers, times and lists as a reader would write them."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

from oedengine.files.cells import seconds_in
from oedengine.objectives import objective_class
from oedengine.results import Burst, Optimisation, Outcome, Plan, PlannedReading, Precision, Scored, Side

# No time is written to a smaller share of the horizon.
_FINEST = 1e-9
# A reading without a window is written to this share of its time since the start.
_DIGITS = 1e-4


def printable(text: object) -> str:
    """Users' text without control characters."""
    return "".join(letter if letter.isprintable() else " " if letter.isspace() else "?" for letter in str(text))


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


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 9.995 else "over 1000%"


def uncertainty(scored: Scored | Plan) -> float:
    return math.hypot(scored.standard_error, scored.discretisation_error)


def score(scored: Scored | Plan) -> str:
    return estimate(scored.value, uncertainty(scored))


def setting(result: Outcome, *keys: str) -> Any:
    """A value from the problem that was solved, or None."""
    value: Any = result.problem
    for key in keys:
        value = value.get(key) if isinstance(value, dict) else None
    return value


def sensor_setting(result: Outcome, channel: str, key: str) -> Any:
    return setting(result, "sensors", channel, key) or setting(result, "sensors", sensor_of(channel), key)


def sensor_of(channel: str) -> str:
    return re.sub(r"\[\d+\]$", "", channel)


def is_device(result: Outcome, channel: str) -> bool:
    return bool(sensor_setting(result, channel, "permanent"))


def cut_short(result: Optimisation) -> bool:
    """Whether the run ended before it had measured everything."""
    return result.stop_reason in ("time_limit", "interrupted")


def precision_of(result: Scored) -> dict[str, Precision]:
    """The plan's, since that is what will be carried out; or else the schedule's."""
    plan = result.plan if isinstance(result, Optimisation) else None
    found = plan.precision if plan and plan.precision else result.precision
    # The sd of a model's number means nothing to a reader.
    return {name: own for name, own in found.items() if not (result.models and name == "model")}


def objective_name(result: Scored) -> str:
    objective = objective_class(result.objective)
    if setting(result, "objective", "running"):
        return f"{objective.label} over time"
    return f"{objective.label} ({objective.unit})" if objective.unit else objective.label


def _fits(windows: list[tuple[float, float, float]], unit: float) -> bool:
    """Whether each (time, early, late) stays in its window when it is rounded to this unit."""
    return all(early / unit - 1e-6 <= round(time / unit) <= late / unit + 1e-6 for time, early, late in windows)


class Clock:
    """Writes times to a five-hundredth of the horizon, and finer where that would merge two or leave a window."""

    def __init__(self, result: Scored) -> None:
        plan = result.plan if isinstance(result, Optimisation) else None
        planned = sorted({reading.time for reading in plan.readings}) if plan else []
        # A study's schedule holds only the times that are read, so its bands show the horizon.
        horizon = [time for own in result.protocols[:1] for band in own.predicted.values() for time in band.times]
        changes = [time for own in result.control_changes.values() for time in own]
        times = sorted([*result.schedule.times, *planned, *horizon]) or [0.0]
        span = max(times) - min(times) or abs(times[0]) or 1
        each = [sorted({one.time for one in own.readings}) for own in result.protocols] or [planned]
        gaps = [later - time for own in each for time, later in pairwise(own)]
        bursts = [burst.time for burst in result.support] if isinstance(result, Optimisation) and not plan else []
        windows = [
            (reading.time, min(reading.window[0], reading.time - near), max(reading.window[1], reading.time + near))
            for reading in (plan.readings if plan else [])
            for near in [_DIGITS * (reading.time - min(times))]
            if not is_device(result, reading.sensor)
        ]
        windows += [(time, time - _DIGITS * span / 10, time + _DIGITS * span / 10) for time in changes]
        wide = [late - early for time, early, late in windows if late - early > 3 * _DIGITS * (time - min(times))]
        sizes = [*gaps, *(abs(time - times[0]) / 10 for time in (*planned, *bursts))]
        step = min([span / 500, *(size for size in sizes if size > span * _FINEST)])
        self.in_hours = seconds_in(result.time_unit) == 3600 and span >= 0.5 and _fits(windows, 1 / 3600)
        self.in_hours &= min(gaps, default=1) >= 1 / 3600
        self.with_seconds = span < 3 or min(gaps, default=1) < 1 / 60 or not _fits(windows, 1 / 60)
        step = min([step, *(width for width in wide if width > span * _FINEST)])
        self.places = max(0, math.ceil(-math.log10(step) - 1e-9))
        while not _fits(windows, 10.0**-self.places) and 10.0**-self.places > span * _FINEST:
            self.places += 1
        self.unit = ("h:mm:ss" if self.with_seconds else "h:mm") if self.in_hours else result.time_unit

    def __call__(self, time: float) -> str:
        if not self.in_hours:
            return f"{time:z.{self.places}f}" if self.places <= 7 and abs(time) < 1e12 else f"{time:.6g}"
        ticks = round(abs(time) * 3600) if self.with_seconds else round(abs(time) * 60) * 60
        text = f"{'-' if time < 0 and ticks else ''}{ticks // 3600}:{ticks // 60 % 60:02}"
        return f"{text}:{ticks % 60:02}" if self.with_seconds else text

    def inward(self, early: float, late: float) -> tuple[float, float]:
        """The ends of a window, rounded so that every time between them lies in it."""
        unit = (1 / 3600 if self.with_seconds else 1 / 60) if self.in_hours else 10.0**-self.places
        first, last = math.ceil(early / unit - 1e-6) * unit, math.floor(late / unit + 1e-6) * unit
        return (first, last) if first <= last else (early, late)

    def heading(self, word: str) -> str:
        return f"{word} ({self.unit})" if self.unit else word

    def when(self, time: float, side: Side | None) -> str:
        return f"just {side} {self(time)}" if side else self(time)

    def phrase(self, moments: Sequence[PlannedReading | Burst]) -> str:
        sides = {own.time: own.side if isinstance(own, PlannedReading) else None for own in moments}
        if len(times := sorted(sides)) > 6:
            words = f"{len(times)} times from {self(times[0])} to {self(times[-1])}"
        else:
            words = listed([self.when(time, sides[time]) for time in times])
            words = words if self.in_hours else re.sub(r"^(just \w+ )?", r"\1t = ", words)
        return self.heading(words) if self.in_hours else f"{words} {self.unit or ''}".rstrip()
