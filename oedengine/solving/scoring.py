"""The values that are reported: at the resolution that each design needs, on samples that chose nothing."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from enum import IntEnum
from functools import cached_property, partial

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times, nearest
from oedengine.designs.design import Design, gathered
from oedengine.errors import ProblemError
from oedengine.journal import State, Stored
from oedengine.methods.base import COARSEST, Estimate, EstimateOptions, Method, Resolution, TooLarge
from oedengine.methods.refinement import Refinement, refine
from oedengine.methods.sampled import paired_error
from oedengine.results import Comparison, Notice, Precision, distinct
from oedengine.solving.precision import MOST_CORRELATED, estimates, precision_of

# Samples that show how many more a value needs, and the most that solver.precision may ask for.
_PILOT, _MOST_SAMPLES = 1024, 2**28
_LATE_SAMPLES = 256
# The standard error of a reported value, as a share of its scale, unless solver.precision is set.
_USUAL_ERROR = 1e-3
# Likewise of a precision: the usual one, one that is worth many more samples, and one that gets a warning.
_USUAL_SD_ERROR, _WIDE_SD_ERROR, _WIDEST_SD_ERROR = 3e-3, 7.5e-3, 2.5e-2
# The multiples of the usual samples that may be spent on the first two.
_SD_GROWTH, _WIDE_SD_GROWTH = 2, 8
# Costly samples may end at this error of a precision, once there are enough of them to tell it.
_COSTLY_SD_ERROR, _FEWEST_COSTLY = 5e-3, 1536
# With a standard error above the first share of the scale, more samples are taken. The second gets a warning.
_WIDE_ERROR, _WIDEST_ERROR = 1e-2, 3e-2
# Samples that are not costly may then grow by this factor.
_MOST_GROWTH = 4
# Where each reading costs each sample a step, a value that is shown aside is found on so many places.
_MOST_PLACES = 32
# That must move the value by less than this share of its scale, since only a cheaper method can make up for it.
_GATHERED = 0.05
# A smaller error of resolution than this share of the scale is not stated.
_NEGLIGIBLE = 2e-4
# A share of a design's readings, and the share of its budget within which doubling that must leave the value.
_TRACE, _NEARLY = 1e-4, 0.03


class Stream(IntEnum):
    """Each use of random numbers has its own."""

    STEPS = 1
    PILOT = 2
    REPORT = 3
    PLAN = 4
    COMPARE = 5
    SIMULATE = 6
    BAND = 7
    TIMING = 8
    STARTS = 9
    FIT = 20
    VERIFY = 21
    EXACT = 22


class Unusable(Exception):
    """The method that `auto` chose cannot resolve this problem. Carries the reason."""


class Score(State):
    value: float
    standard_error: float
    gain: Stored
    """Per reading."""
    variances: Stored
    sd_errors: list[float] = []
    """The standard error of each quantity's sd, as a share of it."""
    notices: list[Notice]
    resolution: Resolution = COARSEST
    discretisation_error: float = 0.0


class Scorer:
    """Scores designs with one method, refined for each as far as it needs."""

    def __init__(self, base: Method, may_give_up: bool) -> None:
        """`base` is on the candidate times. With `may_give_up`, a design that it cannot resolve raises Unusable."""
        self.study, self.base, self._may_give_up = base.study, base, may_give_up
        self._on_candidates: dict[Resolution, Method] = {}
        self._prior_variances: dict[Resolution, Array] = {}
        self._latest = base

    def at(self, times: Array) -> "Scorer":
        return Scorer(self.base.at(times), self._may_give_up)

    def at_resolution(self, resolution: Resolution) -> Method:
        return self._on_candidates.setdefault(resolution, self.base.at_resolution(resolution))

    def _on(self, times: Array) -> Method:
        """The last of these is kept, since a design's score and its other figures need the same tables."""
        if np.array_equal(times, self.base.times):
            return self.base
        if not np.array_equal(times, self._latest.times):
            self._latest = self.base.at(times)
        return self._latest

    def give_up_early(self, design: Design, improve: Callable[[Array, Array], Array] | None = None) -> None:
        """Raise Unusable now if refining would end so; see `Method.out_of_reach`."""
        if self._may_give_up and (failure := self.base.at(design.times).out_of_reach(design.counts, improve)):
            raise Unusable(failure)

    def refine(
        self, design: Design, start: Resolution = COARSEST, precisions: bool = False, rough: bool = False
    ) -> Refinement:
        self.give_up_early(design)
        method = self._on(design.times)
        try:
            refined = _refined(method, design.counts, start, precisions, rough)
        except TooLarge:
            if self._may_give_up:
                raise Unusable("its grid would not fit in memory") from None
            raise
        if method is self.base:
            self._on_candidates.setdefault(refined.method.resolution, refined.method)
        if refined.failure and self._may_give_up:
            raise Unusable(refined.failure)
        if refined.failure and not refined.notices:
            notice = Notice(code="unresolved", message=f"This result is unreliable: {refined.failure}.")
            refined = replace(refined, notices=[notice])
        return replace(refined, notices=[*refined.method.notices, *refined.notices])

    def _samples(self, method: Method, design: Design) -> int:
        """Enough for the precision that was asked for, or else for a thousandth of the value."""
        if method.deterministic:
            return 1
        if self.study.runtime.out_of_time:
            return min(_LATE_SAMPLES, method.report_samples)
        wanted = self.study.problem.solver.precision
        fewest = method.fewest_report_samples
        if (method.costly_samples or fewest == method.report_samples) and not wanted:
            return method.report_samples
        # A small pilot draws its samples in smaller quasi-random groups, and so overstates the need.
        size = min(4 * _PILOT if wanted else max(fewest // 8, 64), method.report_samples // 4)
        pilot = method.estimate(design.counts, EstimateOptions(False, False, size, (Stream.PILOT,), design.whole))
        scale = self.study.objective.sampling_scale(pilot.value)
        needed = 1.3 * size * ((pilot.standard_error or 0) / max(wanted or _USUAL_ERROR * scale, 1e-150)) ** 2
        return math.ceil(min(max(needed, fewest), _MOST_SAMPLES if wanted else method.report_samples) / 64) * 64

    def aside(self, design: Design, like: Resolution, guide: Method) -> float:
        """A value that is shown only beside that of a design which needed this resolution.

        The `guide` is the method that found that design.
        """
        near = self._on(design.times).at_resolution(Resolution(modes=2)) if like.modes else None
        guide = near.for_search() if near else guide
        few, lost = _gathered_for(guide, design) if guide.noiseless else (design, 0.0)
        if not near:
            return self.score(few, gain=False, variances=False, like=like).value + lost
        method = self.refine(few, near.resolution, rough=True).method
        samples = self._samples(method, few)
        samples = max(samples // 4, 64) if method.costly_samples else samples
        found = method.estimate(few.counts, EstimateOptions(False, False, samples, (Stream.REPORT,), design.whole))
        return max(found.value + lost, self.study.objective.least)

    def _precise_enough(self, usual: int, sd_error: float, found: Estimate) -> bool:
        """Costly samples go on beyond their usual number only while their errors are wide."""
        objective, error = self.study.objective, found.standard_error or 0
        if found.samples >= usual:
            return error <= _WIDE_ERROR * objective.scale(found.value) and _sd_error(found) <= sd_error
        wanted = _USUAL_ERROR * objective.sampling_scale(found.value)
        return found.samples >= _FEWEST_COSTLY and error <= wanted and _sd_error(found) <= _COSTLY_SD_ERROR

    def _more_samples(self, method: Method, found: Estimate) -> int:
        """A value that rests on rare outcomes needs more than the usual samples; 0 for any other."""
        if method.costly_samples or self.study.problem.solver.precision or self.study.runtime.out_of_time:
            return 0
        growth = ((found.standard_error or 0) / max(_WIDE_ERROR * self.study.objective.scale(found.value), 1e-150)) ** 2
        return math.ceil(min(growth, _MOST_GROWTH) * found.samples / 64) * 64 if growth > 2 else 0

    def score(self, design: Design, gain: bool = True, variances: bool = True, like: Resolution = COARSEST) -> Score:
        """`like` is what a design with much the same readings needed, to be scored or to be searched for."""
        # Once time is up nothing is refined, and the coarsest method might be far off.
        keeps = not like.modes if self.study.runtime.out_of_time else like.modes > 1
        refined = self.refine(design, like if keeps else COARSEST, precisions=variances)
        method, notices = refined.method, list(refined.notices)
        samples, guided = self._samples(method, design), gain and like.modes == 1
        together = variances and (method.deterministic or method.variances_with_value)
        options = EstimateOptions(gain and not guided, together, samples, (Stream.REPORT,), design.whole)
        options = replace(options, paired=together and samples <= method.report_samples)
        if method.costly_samples and samples == method.report_samples and not self.study.problem.solver.precision:
            growth, aim = (_WIDE_SD_GROWTH, _WIDE_SD_ERROR) if method.small else (_SD_GROWTH, _WIDEST_SD_ERROR)
            options = replace(options, samples=growth * samples, enough=partial(self._precise_enough, samples, aim))
        found = method.estimate(design.counts, options)
        if more := self._more_samples(method, found):
            again = method.estimate(design.counts, EstimateOptions(False, False, more, (Stream.REPORT,), design.whole))
            found = replace(found, value=again.value, standard_error=again.standard_error, samples=again.samples)
        if guided:
            found = replace(found, gain=method.at_resolution(like).estimate(design.counts, EstimateOptions()).gain)
        spread = found
        if variances:
            spread, doubts = self._variances(method, design.counts, design.whole, found if together else None)
            notices += doubts
        error, wanted = found.standard_error or 0.0, self.study.problem.solver.precision
        widest = 1.2 * wanted if wanted else _WIDEST_ERROR * self.study.objective.scale(found.value)
        if error > widest and (wanted or not self.study.runtime.out_of_time):
            message = f"The standard error is {error:.2g} after {found.samples:,} samples"
            message += (
                f", above solver.precision ({wanted:g})." if wanted else ". solver.precision asks for a smaller one."
            )
            notices.append(Notice(code="imprecise", message=message))
        if gain and self.study.objective.smoothing:
            found = replace(found, value=method.estimate(design.counts, EstimateOptions(gain=False)).value)
        value = max(found.value, self.study.objective.least)
        return Score(
            value=value,
            standard_error=error,
            gain=found.gain,
            variances=spread.variances,
            sd_errors=_sd_errors(spread).tolist(),
            notices=notices,
            resolution=method.resolution,
            discretisation_error=refined.error
            if refined.error > _NEGLIGIBLE * self.study.objective.scale(value)
            else 0.0,
        )

    def choices(self, design: Design, resolution: Resolution) -> dict[str, dict[str, float]]:
        """true model → chosen model → probability; empty without rivals."""
        if not (labels := list(self.study.problem.models)):
            return {}
        table = self._on(design.times).at_resolution(resolution).choices(design.counts, design.whole)
        return {true: dict(zip(labels, row, strict=True)) for true, row in zip(labels, table.tolist(), strict=True)}

    def _variances(
        self, method: Method, counts: Array, whole: bool = False, found: Estimate | None = None
    ) -> tuple[Estimate, list[Notice]]:
        """On more samples than `found` had, if that leaves them too uncertain."""
        out_of_time = self.study.runtime.out_of_time
        few = out_of_time or not (counts.any() or self.study.objective.running)
        samples = min(256 if few else 4096, method.most_samples)
        options = EstimateOptions(False, True, samples, (Stream.REPORT,), whole, paired=True, rare=True)
        found = found or method.estimate(counts, options)
        needed = max(
            min(1.3 * found.samples * (_sd_error(found) / wanted) ** 2, growth * method.report_samples)
            for wanted, growth in ((_USUAL_SD_ERROR, _SD_GROWTH), (_WIDE_SD_ERROR, _WIDE_SD_GROWTH))
        )
        if needed > 2 * found.samples and not (out_of_time or method.costly_samples):
            found = method.estimate(counts, replace(options, samples=math.ceil(needed / 64) * 64))
        message = f"After {found.samples:,} samples the precisions are still uncertain by about {_sd_error(found):.0%}."
        doubtful = _sd_error(found) > _WIDEST_SD_ERROR and not out_of_time
        return found, [Notice(code="imprecise", message=message)] if doubtful else []

    def bounded(self, design: Design, gain: bool = True, like: Resolution = COARSEST) -> Score:
        """The score, or a ProblemError that says what these readings leave undetermined."""
        score = self.score(design, gain, like=like)
        if not math.isfinite(score.value):
            if nearly := self._nearly_singular(design, score):
                return nearly
            self.base.at(design.times).diagnose(design.counts)
            message = "these readings leave the objective unbounded; add readings at other times"
            raise ProblemError.at("schedule", message)
        return score

    def _nearly_singular(self, design: Design, score: Score) -> Score | None:
        """The score of the singular design that these times were rounded from, if there is one so near.

        With a trace ε of readings at all times, the value is that design's plus a term in 1 / ε. Two traces remove it.
        """
        system, objective = self.study.system, self.study.objective
        times = merge_times(design.times, self.base.times, system.slack)
        method, own = self.base.at(times).at_resolution(score.resolution), nearest(times, design.times)
        allowed, counts = system.sensors.open(times), np.zeros((len(design.counts), len(times)))
        counts[:, own] = design.counts
        trace = _TRACE * counts.sum() * allowed / (allowed.sum() or 1)
        less, more = (method.estimate(counts + n * trace, EstimateOptions(variances=True)) for n in (1, 2))
        if not abs(less.value - more.value) < _NEARLY * np.vdot(more.gain, counts):
            return None
        message = (
            "These readings are too few for the guesses, and determine the quantities only at exactly the right "
            "times. They are very near such times, and are scored as if they were on them."
        )
        found = {"value": max(2 * more.value - less.value, objective.least), "gain": more.gain[:, own]}
        found |= {"variances": 2 * more.variances - less.variances, "discretisation_error": 0.0}
        return score.model_copy(update=found | {"notices": [*score.notices, Notice(code="singular", message=message)]})

    def precision(self, score: Score) -> dict[str, Precision]:
        objective, resolution = self.study.objective, score.resolution
        if resolution not in self._prior_variances:
            method = self.at_resolution(resolution)
            if not (method.deterministic or self.study.objective.running or self.study.system.noisy):
                # Without readings no signal matters, and tables of them at all times are costly.
                method = method.at(method.times[-1:])
            zeros = np.zeros((len(self.study.system.sensors.channels), len(method.times)))
            known = method.prior_variances()
            self._prior_variances[resolution] = self._variances(method, zeros)[0].variances if known is None else known
        before = self._prior_variances[resolution]
        found = precision_of(objective.names, objective.quantities, self._estimates, before, score.variances)
        for own, share in zip(found.values(), score.sd_errors, strict=False):
            own.standard_error = share * (own.after or 0)
        return found

    @cached_property
    def _estimates(self) -> Array:
        study, quantities = self.study, self.study.objective.quantities
        if not (self.base.linear and study.system.drift.entries) or quantities.symbols.isdisjoint(study.system.states):
            return estimates(study, quantities)
        # Its own mean path spares setting up the equation solver.
        return quantities(study.system.end, self.base.filter([], np.array([study.system.end])).mean)[:, 0]

    def covariance(self, design: Design, resolution: Resolution) -> Array | None:
        """Of the quantities at the end, if the method has it."""
        if not 1 < len(self.study.objective.names) <= MOST_CORRELATED or not self.base.deterministic:
            return None
        on_candidates = np.array_equal(design.times, self.base.times)
        method = self.at_resolution(resolution) if on_candidates else self._on(design.times).at_resolution(resolution)
        return method.covariance(design.counts)

    def compare(self, design: Design, baseline: Design) -> Comparison:
        """On one set of times and one resolution, so that the true paths are the same for both."""
        times = np.union1d(design.times[design.counts.any(axis=0)], baseline.times[baseline.counts.any(axis=0)])
        times = np.union1d(times, [self.study.system.end])
        both = [_on_times(item, times) for item in (design, baseline)]
        refined = [self.refine(both[0])]
        refined.append(self.refine(both[1], refined[0].method.resolution))
        # Atoms may not hold the posteriors that points round their modes do, nor the other way about.
        alike = bool(refined[0].method.resolution.modes) == bool(refined[1].method.resolution.modes)
        pairs = list(zip([refined[alike].method, refined[1].method], both, strict=True))
        samples = max(self._samples(method, item) for method, item in pairs)
        options = EstimateOptions(gain=False, samples=samples, stream=(Stream.COMPARE,), paired=True)
        first, second = (
            method.estimate(
                item.counts,
                replace(options, whole=item.whole, samples=samples if alike else self._samples(method, item)),
            )
            for method, item in pairs
        )
        for item, found in zip(both, (first, second), strict=True):
            if not math.isfinite(found.value):
                self.bounded(item)
        notices = [*design.notices, *baseline.notices, *(notice for item in refined for notice in item.notices)]
        if not math.isclose(design.cost, baseline.cost, rel_tol=1e-6):
            message = f"The two do not cost the same: {design.cost:g} against {baseline.cost:g} for the baseline."
            notices.append(Notice(code="unequal_cost", message=message))
        advantage, error = self.study.objective.sense * (first.value - second.value), paired_error(first, second)
        error = error if alike else math.hypot(first.standard_error or 0, second.standard_error or 0)
        values = {"value": first.value, "baseline": second.value}
        return Comparison(**values, advantage=advantage, standard_error=error, warnings=distinct(notices))


def _gathered_for(guide: Method, design: Design) -> tuple[Design, float]:
    """Much the same design in few places, and what that takes from its value by the guide."""
    if np.count_nonzero(design.counts) > 1.5 * _MOST_PLACES:
        counts, options = gathered(design.counts, _MOST_PLACES), EstimateOptions(gain=False)
        guide, used = guide.at(design.times), counts.any(axis=0)
        with suppress(ProblemError):
            whole, part = (guide.estimate(own, options).value for own in (design.counts, counts))
            if abs(whole - part) <= _GATHERED * guide.study.objective.scale(whole):
                return Design(design.times[used], counts[:, used], design.prices), whole - part
    return design, 0.0


def _refined(method: Method, counts: Array, start: Resolution, precisions: bool, rough: bool) -> Refinement:
    """By the method's shortcut if that resolves the counts, or else by whichever way leaves less in doubt."""
    shortcut = method.at_resolution(start) if start.modes else None if rough else method.shortcut(counts, precisions)
    quick = refine(shortcut, counts, precisions, rough) if shortcut and counts.any() else None
    if quick and not (quick.failure or (quick.notices and not method.study.runtime.out_of_time)):
        return quick
    first = method.at_resolution(COARSEST if start.modes else start)
    first = first.for_report() if precisions and not method.study.runtime.out_of_time else first
    usual = refine(first, counts, precisions, rough)
    better = quick and not quick.failure and (usual.failure or (usual.notices and quick.error < usual.error))
    return quick if quick and better else usual


def _sd_errors(found: Estimate) -> Array:
    """The standard error of each quantity's sd, as a share of it. Empty if nothing was sampled."""
    replicates = found.replicates[:, 1:]
    if len(replicates) < 2:
        return NOTHING
    shares = (replicates / np.maximum(found.variances, 1e-300)).std(axis=0, ddof=1) / np.sqrt(len(replicates))
    return np.nan_to_num(shares, posinf=0) / 2


def _sd_error(found: Estimate) -> float:
    return float(_sd_errors(found).max(initial=0))


def _on_times(design: Design, times: Array) -> Design:
    counts, used = np.zeros((len(design.counts), len(times))), design.counts.any(axis=0)
    counts[:, np.searchsorted(times, design.times[used])] = design.counts[:, used]
    return Design(times, counts, design.prices, design.whole)
