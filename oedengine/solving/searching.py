"""The best schedule for one budget."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from oedengine.arrays import NOTHING, Array, nearest
from oedengine.designs.design import Design
from oedengine.designs.feasible import FeasibleSet
from oedengine.errors import ProblemError
from oedengine.journal import Stage, State
from oedengine.methods.base import EstimateOptions, Method, Resolution
from oedengine.optimisers.loop import Loop
from oedengine.optimisers.state import Point, SearchSpace, SearchState
from oedengine.problem.question import Solver
from oedengine.results import Notice
from oedengine.solving.between import Probe, probe
from oedengine.solving.choice import method_class
from oedengine.solving.context import Context
from oedengine.solving.evidence import blind_sensors
from oedengine.solving.scoring import Stream

# How often a converged search may go on at the finer resolution that its optimum needs.
_MOST_CONTINUATIONS = 3
# How often candidates may be added, and the iterations that each such round may take.
_MOST_ROUNDS, _ROUND_ITERATIONS = 6, 2000
# Many close times can slow a round beyond that. Unless a tolerance is set, this gap then suffices.
_CROWDED_TOLERANCE = 0.01
# A method that only guides the search need not be followed further than this gap.
_GUIDED_TOLERANCE = 2e-3
# The share of a time limit that may be kept back for the scores.
_MOST_KEPT_BACK = 0.4
# A round that does not converge is kept only if it gains this share of the budget.
_WORTHWHILE = 0.01
# The iterations of a second rule, after the first has stalled.
_AGAIN = 300
# The weight that a sampled round first gives to its new times.
_SEED_SHARE = 0.25


class Survey(State):
    """What the uniform schedule shows before any search."""

    notices: list[Notice]
    resolution: Resolution
    seconds: float = 0.0
    """What it took, which is about what scoring an answer roughly would."""


class _Refined(State):
    """What a round runs on, and how often it has been continued on a finer method."""

    resolution: Resolution
    count: int = 0


@dataclass(frozen=True)
class Optimum:
    feasible: FeasibleSet
    method: Method
    loop: Loop
    state: SearchState
    notices: list[Notice]
    scanned_gap: float | None = None
    """`Probe.relative_gap`, if the times between the candidates were scanned."""

    @property
    def design(self) -> Design:
        return Design.of_weights(self.feasible, self.state.point.weights)


def search_space(method: Method, feasible: FeasibleSet) -> SearchSpace:
    study = method.study
    published = study.problem.solver.gradient == "published" and not method.deterministic

    def score(weights: Array, samples: int, draw: int) -> Point:
        study.runtime.check()
        found = method.estimate(
            weights * feasible.readings,
            EstimateOptions(samples=samples, stream=(Stream.STEPS, draw), published=published),
        )
        return Point(
            weights=weights,
            merit=study.objective.sense * found.value,
            standard_error=found.standard_error,
            gain=feasible.per_weight(found.gain),
            gain_error=NOTHING
            if method.deterministic
            else feasible.per_weight(found.gain_error * np.ones_like(weights)),
            direction=None if found.published is None else feasible.per_weight(found.published),
        )

    exact, tolerance = method.deterministic or method.noiseless, _GUIDED_TOLERANCE if method.noiseless else None
    return SearchSpace(feasible, score, exact, method.most_samples, lambda: study.runtime.out_of_time, tolerance)


def survey(context: Context, feasible: FeasibleSet) -> Survey:
    design, runtime, began = Design.of_weights(feasible, feasible.uniform), context.study.runtime, context.seconds()
    scorer = context.scorer_on(feasible.candidates)

    def improve(counts: Array, gain: Array) -> Array:
        earned = counts * gain
        return feasible.readings * feasible.rescale(earned / earned.sum()) if earned.any() else counts

    scorer.give_up_early(design, improve)

    def to_search_on() -> Method:
        return scorer.base.guide(design.counts, improve) or scorer.refine(design, rough=True).method

    method = runtime.unless_late(to_search_on, to_search_on)
    found = method.estimate(design.counts, EstimateOptions(samples=64, stream=(Stream.PILOT,)))
    blind, all_blind = blind_sensors(feasible.candidates, found.gain, found.value)
    if all_blind:
        wanted = ", ".join(context.study.objective.names[:8])
        raise ProblemError.at(
            "sensors", f"no sensor sees anything of {wanted} at a time when it may read; check what they observe"
        )
    seconds, diagnose = context.seconds() - began, partial(method.diagnose, design.counts)
    notices = runtime.unless_late(diagnose, list[Notice]) if math.isfinite(found.value) else diagnose()
    if not math.isfinite(found.value):
        raise ProblemError.at("sensors", "even reading at every allowed time leaves the objective unbounded")
    if not context.time_scales.resolved:
        message = (
            f"The signals change faster than {len(design.times):,} candidate times can follow, so a better plan may "
            "exist. Shorten the horizon, or list the times that matter in time.at."
        )
        notices.append(Notice(code="coarse_candidates", message=message))
    return Survey(resolution=method.resolution, notices=[*blind, *notices], seconds=seconds)


def _first_weights(context: Context, feasible: FeasibleSet) -> Array:
    """The uniform schedule; or, for a method whose iterations are costly, nearly the linearised optimum."""
    study = context.study
    if not context.choice.method.needs_warm_start or (linearised := method_class("linearised")).obstacle(study):
        return feasible.uniform
    solver = type(study.problem.solver)(tolerance=1e-2, max_iterations=60)
    loop = Loop(search_space(linearised(study, feasible.candidates.times), feasible), solver)
    state = loop.begin(feasible.uniform)
    while not state.finished:
        loop.advance(state)
    return 0.9 * state.point.weights + 0.1 * feasible.uniform


@dataclass
class _Round:
    """A search on one set of candidates."""

    context: Context
    feasible: FeasibleSet
    solver: Solver
    resolution: Resolution

    @property
    def method(self) -> Method:
        return self.context.scorer_on(self.feasible.candidates).at_resolution(self.resolution)

    @property
    def loop(self) -> Loop:
        return Loop(search_space(self.method, self.feasible), self.solver)

    def run(self, key: str, first_weights: Callable[[], Array], record_start: bool) -> Stage[SearchState]:
        context, unrecorded = self.context, False
        refined = context.open(f"{key} resolution", _Refined, lambda: _Refined(resolution=self.resolution))
        self.resolution = refined.resolution
        loop = self.loop

        def begin() -> SearchState:
            nonlocal unrecorded
            unrecorded = record_start
            return loop.begin(first_weights())

        state = context.open(f"{key} descent", SearchState, begin)
        while True:
            if unrecorded:
                point, sense = state.point, context.study.objective.sense
                # Iterates keep to the times that the problem's description lists.
                weights = _pooled(point.weights, self.feasible.candidates.times, context.candidates.times)
                yield context.record(sense * point.merit, point.standard_error, state.relative_gap, weights)
            if not state.finished:
                unrecorded = loop.advance(state)
            elif unrecorded := self._continued(refined, state):
                loop = self.loop
            else:
                return state

    def _continued(self, refined: _Refined, state: SearchState) -> bool:
        """The optimum may need a finer method than the start did, and not be quite optimal for that one."""
        scorer = self.context.scorer_on(self.feasible.candidates)
        if not scorer.base.deterministic or state.stop_reason != "converged" or refined.count >= _MOST_CONTINUATIONS:
            return False
        design, runtime = Design.of_weights(self.feasible, state.point.weights), self.context.study.runtime
        # As finely as the answer will be scored, or its gap there would be a false alarm.
        resolution = runtime.unless_late(
            lambda: scorer.refine(design, precisions=True).method.resolution, lambda: self.resolution
        )
        if (
            resolution == self.resolution
            or runtime.out_of_time
            or not replace(self, resolution=resolution).loop.continue_from(state)
        ):
            refined.count = _MOST_CONTINUATIONS
            return False
        self.resolution = refined.resolution = resolution
        refined.count += 1
        return True


def _pooled(weights: Array, times: Array, onto: Array) -> Array:
    pooled = np.zeros((len(weights), len(onto)))
    np.add.at(pooled.T, nearest(onto, times), weights.T)
    return pooled


def _widened(context: Context, key: str, optimum: Optimum, times: Array, iterations: int) -> Stage[Optimum]:
    """Go on from an optimum, with more candidates."""
    old = optimum.feasible
    feasible = FeasibleSet(old.candidates.with_times(times), old.budget)
    solver = optimum.loop.solver.model_copy(update={"max_iterations": min(iterations, _ROUND_ITERATIONS)})
    wider = _Round(context, feasible, solver, optimum.method.resolution)

    def first_weights() -> Array:
        weights = _pooled(optimum.state.point.weights, old.candidates.times, feasible.candidates.times)
        # A sampled search multiplies weights, so each new time needs some.
        fresh = ~np.isin(feasible.candidates.times, old.candidates.times) & (feasible.upper > 0)
        return weights if wider.method.deterministic else feasible.adopt(weights + _SEED_SHARE * fresh / fresh.sum())

    state = yield from wider.run(key, first_weights, record_start=False)
    return Optimum(feasible, wider.method, wider.loop, state, optimum.notices)


def _unstalled(context: Context, key: str, optimum: Optimum) -> Stage[Optimum]:
    """Near a singular optimum, projected steps leave traces of weight whose gain is wild. Multiplying keeps it tame."""
    loop, state = optimum.loop, optimum.state
    if state.stop_reason != "stalled" or not optimum.method.deterministic or loop.solver.optimiser:
        return optimum
    if loop.optimiser != "spectral" or (left := loop.max_iterations - state.iteration) <= 0:
        return optimum
    loop = replace(loop, solver=loop.solver.model_copy(update={"optimiser": "fisher-rao"}))
    again = yield from _widened(context, f"{key} again", replace(optimum, loop=loop), NOTHING, min(left, _AGAIN))
    return again if again.state.stop_reason == "converged" else optimum


def search(context: Context, key: str, budget: float, start: Design | None) -> Stage[Optimum]:
    """The optimum, with the method on which to make its plan."""
    optimum = yield from _in_rounds(context, key, budget, start)
    method, counts = optimum.method, optimum.design.counts
    needed = yield from context.stage(
        "optimising", f"{key} needs", _Refined, lambda: _Refined(resolution=method.for_optimum(counts).resolution)
    )
    return replace(optimum, method=method.at_resolution(needed.resolution))


def _in_rounds(context: Context, key: str, budget: float, start: Design | None) -> Stage[Optimum]:
    """Search on the first candidates, and again on more for as long as the gain is higher between them."""
    study, feasible = context.study, FeasibleSet(context.first_candidates, budget)
    surveyed = yield from context.stage("surveying", f"{key} survey", Survey, lambda: survey(context, feasible))
    study.runtime.keep_back(min(surveyed.seconds, _MOST_KEPT_BACK * (study.problem.solver.time_limit or math.inf)))
    first = _Round(context, feasible, study.problem.solver, surveyed.resolution)
    state = yield from first.run(
        key, lambda: start.on_candidates(feasible) if start else _first_weights(context, feasible), record_start=True
    )
    if start and state.stop_reason == "stalled":
        # A nearly singular start may be so far off that no step leaves it.
        spread = 0.9 * state.point.weights + 0.1 * feasible.uniform
        state = yield from first.run(f"{key} spread", lambda: spread, record_start=False)
    optimum = yield from _unstalled(context, key, Optimum(feasible, first.method, first.loop, state, surveyed.notices))
    left = first.loop.max_iterations - state.iteration
    # Each further time costs a sampled filter with process noise a step of its own.
    if study.system.noisy and not first.method.deterministic:
        return optimum
    for number in range(_MOST_ROUNDS):
        if optimum.state.stop_reason != "converged" or study.runtime.out_of_time:
            break
        scan = partial(probe, optimum.method, optimum.feasible, optimum.state.point, optimum.loop.tolerance)
        scan = partial(study.runtime.unless_late, scan, lambda: Probe(times=NOTHING))
        found = yield from context.stage("optimising", f"{key} probe {number}", Probe, scan)
        if not len(found.times) or left <= 0:
            return replace(optimum, scanned_gap=found.relative_gap if context.time_scales.resolved else None)
        wider = yield from _widened(context, f"{key} round {number}", optimum, found.times, left)
        wider = yield from _unstalled(context, f"{key} round {number}", wider)
        left -= wider.state.iteration
        if wider.state.stop_reason == "max_iterations" and left > 0 and study.problem.solver.tolerance is None:
            solver = wider.loop.solver.model_copy(update={"tolerance": _CROWDED_TOLERANCE})
            wider = replace(wider, loop=replace(wider.loop, solver=solver))
            wider = yield from _widened(context, f"{key} crowded {number}", wider, NOTHING, left)
            left -= wider.state.iteration
        gained = wider.state.point.merit - optimum.state.point.merit
        if wider.state.stop_reason != "converged" and gained < _WORTHWHILE * optimum.state.point.total_gain:
            break
        optimum = wider
    return optimum
