"""The best schedule for one budget."""

import math
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.designs.design import Design
from oedengine.designs.feasible import FeasibleSet
from oedengine.errors import ProblemError
from oedengine.journal import Stage, State
from oedengine.methods.base import COARSEST, EstimateOptions, Method, Resolution
from oedengine.optimisers.loop import Loop
from oedengine.optimisers.state import Point, SearchSpace, SearchState
from oedengine.results import Notice
from oedengine.solving.choice import method_class
from oedengine.solving.context import Context
from oedengine.solving.evidence import blind_sensors
from oedengine.solving.scoring import Stream

# How often a converged search may go on at the finer resolution that its optimum needs.
_MOST_CONTINUATIONS = 3


class Survey(State):
    """What the uniform schedule shows before any search."""

    notices: list[Notice]
    resolution: Resolution = COARSEST
    """What the search runs on. It rises if the search is continued on a finer method."""
    continuations: int = 0


@dataclass(frozen=True)
class Optimum:
    feasible: FeasibleSet
    method: Method
    loop: Loop
    state: SearchState
    notices: list[Notice]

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

    return SearchSpace(feasible, score, method.deterministic, method.most_samples, lambda: study.runtime.out_of_time)


def survey(context: Context, feasible: FeasibleSet) -> Survey:
    design = Design.of_weights(feasible, feasible.uniform)
    method = context.scorer.refine(design).method
    found = method.estimate(design.counts, EstimateOptions(samples=64, stream=(Stream.PILOT,)))
    blind, all_blind = blind_sensors(feasible.candidates, found.gain, found.value)
    if all_blind:
        wanted = ", ".join(context.study.objective.names[:8])
        raise ProblemError.at(
            "sensors", f"no sensor sees anything of {wanted} at a time when it may read; check what they observe"
        )
    notices = method.diagnose(design.counts)
    if not math.isfinite(found.value):
        raise ProblemError.at("sensors", "even reading at every allowed time leaves the objective unbounded")
    return Survey(resolution=method.resolution, notices=[*blind, *notices])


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


def _loop(context: Context, feasible: FeasibleSet, resolution: Resolution) -> Loop:
    return Loop(search_space(context.scorer.at_resolution(resolution), feasible), context.study.problem.solver)


def _continued(context: Context, feasible: FeasibleSet, surveyed: Survey, state: SearchState) -> bool:
    """The optimum may need a finer method than the uniform schedule did, and not be quite optimal for that one."""
    if (
        not context.scorer.base.deterministic
        or state.stop_reason != "converged"
        or surveyed.continuations >= _MOST_CONTINUATIONS
    ):
        return False
    resolution = context.scorer.refine(Design.of_weights(feasible, state.point.weights)).method.resolution
    if (
        resolution == surveyed.resolution
        or context.study.runtime.out_of_time
        or not _loop(context, feasible, resolution).continue_from(state)
    ):
        surveyed.continuations = _MOST_CONTINUATIONS
        return False
    surveyed.resolution, surveyed.continuations = resolution, surveyed.continuations + 1
    return True


def search(context: Context, key: str, budget: float, start: Design | None) -> Stage[Optimum]:
    feasible, sense = FeasibleSet(context.candidates, budget), context.study.objective.sense
    surveyed = yield from context.stage("surveying", f"{key} survey", Survey, lambda: survey(context, feasible))
    loop, unrecorded = _loop(context, feasible, surveyed.resolution), False

    def begin() -> SearchState:
        nonlocal unrecorded
        unrecorded = True
        return loop.begin(start.on_candidates(feasible) if start else _first_weights(context, feasible))

    state = context.open(f"{key} descent", SearchState, begin)
    while True:
        if unrecorded:
            point = state.point
            yield context.record(sense * point.merit, point.standard_error, state.relative_gap, point.weights)
        if not state.finished:
            unrecorded = loop.advance(state)
        elif unrecorded := _continued(context, feasible, surveyed, state):
            loop = _loop(context, feasible, surveyed.resolution)
        else:
            return Optimum(feasible, context.scorer.at_resolution(surveyed.resolution), loop, state, surveyed.notices)
