"""The values that are reported: at the resolution that each design needs, on samples that chose nothing."""

import math
from dataclasses import replace
from enum import IntEnum

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.design import Design
from oedengine.errors import ProblemError
from oedengine.journal import State, Stored
from oedengine.methods.base import Ask, Method, Settled
from oedengine.methods.sampled import SampledMethod, paired_error
from oedengine.methods.steps import value_scale
from oedengine.model.system import Model
from oedengine.results import Comparison, Notice, Precision

_PILOT = 1024
_MOST_SAMPLES = 2**28


class Stream(IntEnum):
    """Each use of random numbers has its own."""

    STEPS = 1
    PILOT = 2
    REPORT = 3
    PLAN = 4
    COMPARE = 5
    SIMULATE = 6
    BAND = 7


class Unusable(Exception):
    """The method that `auto` chose cannot resolve this problem. Carries the reason."""


class Score(State):
    value: float
    standard_error: float
    gain: Stored
    """Per reading."""
    variances: Stored
    notices: list[Notice]
    level: int
    discretisation_error: float = 0.0


class Scorer:
    def __init__(self, model: Model, kind: type[Method], times: Array, may_give_up: bool) -> None:
        self.model, self.base, self._may_give_up = model, kind(model, times), may_give_up
        self._levels: dict[int, Method] = {0: self.base}

    def at_level(self, level: int) -> Method:
        if level not in self._levels:
            self._levels[level] = type(self.base)(self.model, self.base.times, level)
        return self._levels[level]

    def settle(self, design: Design) -> Settled:
        on_grid = np.array_equal(design.times, self.base.times)
        settled = (self.base if on_grid else self.base.at(design.times)).settle(design.counts)
        if on_grid:
            self._levels.setdefault(settled.method.level, settled.method)
        if settled.failure and self._may_give_up:
            raise Unusable(settled.failure)
        if settled.failure and not settled.notices:
            notice = Notice(code="unresolved", message=f"This result is unreliable: {settled.failure}.")
            return replace(settled, notices=[notice])
        return settled

    def _samples(self, method: Method, design: Design) -> int:
        """Enough for the precision that was asked for, or else for a thousandth of the value."""
        if not isinstance(method, SampledMethod):
            return 1
        if self.model.runtime.out_of_time:
            return min(_PILOT, method.report_samples)
        wanted = self.model.problem.solver.precision
        # A small pilot draws its samples in smaller quasi-random groups, and so overstates the need.
        size = min(4 * _PILOT if wanted else _PILOT, method.report_samples // 4)
        pilot = method.estimate(
            design.counts, Ask(gain=False, samples=size, stream=(Stream.PILOT,), whole=design.whole)
        )
        goal = self.model.goal
        scale = (
            3 * (goal.final + goal.running * (self.model.end - self.model.now))
            if goal.kind == "logdet"
            else abs(pilot.value)
        )
        needed = 1.3 * size * ((pilot.standard_error or 0) / max(wanted or 1e-3 * scale, 1e-150)) ** 2
        fewest = min(8 * _PILOT, method.report_samples)
        return math.ceil(min(max(needed, fewest), _MOST_SAMPLES if wanted else method.report_samples) / 64) * 64

    def score(self, design: Design, gain: bool = True, variances: bool = True) -> Score:
        settled = self.settle(design)
        method, notices = settled.method, list(settled.notices)
        samples = self._samples(method, design)
        together = variances and (method.exact or self.model.goal.kind == "variance")
        found = method.estimate(design.counts, Ask(gain, together, samples, (Stream.REPORT,), design.whole))
        spread = found.variances if together or not variances else self._variances(method, design.counts, design.whole)
        error, wanted = found.standard_error or 0.0, self.model.problem.solver.precision
        if wanted and error > 1.2 * wanted:
            message = (
                f"The standard error is {error:.2g} after {found.samples:,} samples, "
                f"above solver.precision ({wanted:g})."
            )
            notices.append(Notice(code="imprecise", message=message))
        value = max(found.value, 0.0) if self.model.goal.kind == "information" else found.value
        return Score(
            value=value,
            standard_error=error,
            gain=found.gain,
            variances=spread,
            notices=notices,
            level=method.level,
            discretisation_error=settled.error and settled.error * value_scale(self.model, value),
        )

    def _variances(self, method: Method, counts: Array, whole: bool = False) -> Array:
        few = self.model.runtime.out_of_time or not (counts.any() or self.model.goal.running)
        samples = min(256 if few else 4096, getattr(method, "most_samples", 1))
        return method.estimate(counts, Ask(False, True, samples, (Stream.REPORT,), whole)).variances

    def bounded(self, design: Design, gain: bool = True) -> Score:
        """The score, or a ProblemError that says what these readings leave undetermined."""
        score = self.score(design, gain)
        if not math.isfinite(score.value):
            self.base.at(design.times).diagnose(design.counts)
            raise ProblemError.at(
                "schedule", "these readings leave the objective unbounded; add readings at other times"
            )
        return score

    def precision(self, level: int, after: Array) -> dict[str, Precision]:
        method = self.at_level(level)
        zeros = np.zeros((len(self.model.sensors.channels), len(method.times)))
        before = self.model.keep(("variances", method.name, level), lambda: self._variances(method, zeros))
        return {
            name: Precision(before=_root(first), after=_root(second))
            for name, first, second in zip(self.model.goal.names, before, after, strict=True)
        }

    def compare(self, design: Design, baseline: Design) -> Comparison:
        """On one set of times and one resolution, so that the true paths are the same for both."""
        times = np.union1d(design.times[design.counts.any(axis=0)], baseline.times[baseline.counts.any(axis=0)])
        times = np.union1d(times, [self.model.end])
        both = [_on_times(item, times) for item in (design, baseline)]
        settled = [self.settle(item) for item in both]
        method = max((item.method for item in settled), key=lambda method: method.level)
        samples = max(self._samples(method, item) for item in both)
        first, second = (
            method.estimate(item.counts, Ask(False, False, samples, (Stream.COMPARE,), item.whole, paired=True))
            for item in both
        )
        for item, found in zip(both, (first, second), strict=True):
            if not math.isfinite(found.value):
                self.bounded(item)
        notices = [
            *design.notices,
            *baseline.notices,
            *(notice for item in settled for notice in item.notices),
        ]
        if not math.isclose(design.cost, baseline.cost, rel_tol=1e-6):
            message = f"The two do not cost the same: {design.cost:g} against {baseline.cost:g} for the baseline."
            notices.append(Notice(code="unequal_cost", message=message))
        return Comparison(
            value=first.value,
            baseline=second.value,
            advantage=self.model.goal.sense * (first.value - second.value),
            standard_error=paired_error(first, second),
            warnings=distinct(notices),
        )


def distinct(notices: list[Notice]) -> list[Notice]:
    """Without repeats. Of the doubts about resolution, which differ only in their figures, the first stays."""
    kept: dict[object, Notice] = {}
    for notice in notices:
        kept.setdefault((notice.code, "".join(letter for letter in notice.message if letter.isalpha())), notice)
    return list(kept.values())


def _on_times(design: Design, times: Array) -> Design:
    counts, used = np.zeros((len(design.counts), len(times))), design.counts.any(axis=0)
    counts[:, np.searchsorted(times, design.times[used])] = design.counts[:, used]
    return Design(times, counts, design.prices, design.whole)


def _root(variance: float) -> float | None:
    return math.sqrt(max(variance, 0)) if math.isfinite(variance) else None
