"""The best schedule for one budget."""

import math
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.designs.design import Design
from oedengine.designs.feasible import FeasibleSet
from oedengine.errors import ProblemError
from oedengine.journal import Stage, State
from oedengine.methods.base import Ask, Method
from oedengine.optimisers.loop import Loop
from oedengine.optimisers.state import Descent, Landscape, Point
from oedengine.results import Notice
from oedengine.solving.choice import method_class
from oedengine.solving.context import Context
from oedengine.solving.evidence import blind_sensors, diagnose
from oedengine.solving.scoring import Stream

_MOST_REOPENINGS = 3


class Survey(State):
    """What the uniform schedule shows before any search."""

    level: int
    """What the search runs on. Reopening the search changes it."""
    notices: list[Notice]
    reopenings: int = 0


@dataclass(frozen=True)
class Optimum:
    feasible: FeasibleSet
    method: Method
    loop: Loop
    descent: Descent
    notices: list[Notice]

    @property
    def design(self) -> Design:
        return Design.of_weights(self.feasible, self.descent.point.weights)


def landscape(method: Method, feasible: FeasibleSet) -> Landscape:
    model = method.model
    published = model.problem.solver.gradient == "published" and not method.exact

    def score(weights: Array, samples: int, draw: int) -> Point:
        model.runtime.check()
        found = method.estimate(
            weights * feasible.readings,
            Ask(samples=samples, stream=(Stream.STEPS, draw), published=published),
        )
        return Point(
            weights=weights,
            merit=model.goal.sense * found.value,
            standard_error=found.standard_error,
            gain=feasible.per_weight(found.gain),
            gain_error=NOTHING if method.exact else feasible.per_weight(found.gain_error * np.ones_like(weights)),
            direction=None if found.published is None else feasible.per_weight(found.published),
        )

    return Landscape(
        feasible, score, method.exact, getattr(method, "most_samples", 1), lambda: model.runtime.out_of_time
    )


def survey(context: Context, feasible: FeasibleSet) -> Survey:
    design = Design.of_weights(feasible, feasible.uniform)
    method = context.scorer.settle(design).method
    found = method.estimate(design.counts, Ask(samples=64, stream=(Stream.PILOT,)))
    blind, all_blind = blind_sensors(feasible.candidates, found.gain, found.value)
    if all_blind:
        wanted = ", ".join(context.model.goal.names[:8])
        raise ProblemError.at(
            "sensors",
            f"no sensor sees anything of {wanted} at a time when it may read; check what they observe",
        )
    notices = diagnose(method, design)
    if not math.isfinite(found.value):
        raise ProblemError.at("sensors", "even reading at every allowed time leaves the objective unbounded")
    return Survey(level=method.level, notices=[*blind, *notices])


def _first_weights(context: Context, feasible: FeasibleSet) -> Array:
    """Particles are too costly to start from scratch, so they start where the linearised model ends."""
    model = context.model
    if context.method != "particle" or (linearised := method_class("linearised")).obstacle(model):
        return feasible.uniform
    solver = type(model.problem.solver)(tolerance=1e-2, max_iterations=60)
    loop = Loop(landscape(linearised(model, feasible.candidates.times), feasible), solver)
    descent = loop.begin(feasible.uniform)
    while not descent.finished:
        loop.advance(descent)
    return 0.9 * descent.point.weights + 0.1 * feasible.uniform


def _loop(context: Context, feasible: FeasibleSet, level: int) -> Loop:
    return Loop(landscape(context.scorer.at_level(level), feasible), context.model.problem.solver)


def _reopened(context: Context, feasible: FeasibleSet, seen: Survey, descent: Descent) -> bool:
    """The optimum may need a finer method than the uniform schedule did, and not be quite optimal for that one."""
    if not context.scorer.base.exact or descent.stop_reason != "converged" or seen.reopenings >= _MOST_REOPENINGS:
        return False
    level = context.scorer.settle(Design.of_weights(feasible, descent.point.weights)).method.level
    if level == seen.level or context.model.runtime.out_of_time or not _loop(context, feasible, level).reopen(descent):
        seen.reopenings = _MOST_REOPENINGS
        return False
    seen.level, seen.reopenings = level, seen.reopenings + 1
    return True


def search(context: Context, key: str, budget: float, start: Design | None) -> Stage[Optimum]:
    feasible, sense = FeasibleSet(context.candidates, budget), context.model.goal.sense
    seen = yield from context.stage("surveying", f"{key} survey", Survey, lambda: survey(context, feasible))
    loop, unrecorded = _loop(context, feasible, seen.level), False

    def begin() -> Descent:
        nonlocal unrecorded
        unrecorded = True
        return loop.begin(start.on_candidates(feasible) if start else _first_weights(context, feasible))

    descent = context.open(f"{key} descent", Descent, begin)
    while True:
        if unrecorded:
            point = descent.point
            yield context.record(sense * point.merit, point.standard_error, descent.relative_gap, point.weights)
        if not descent.finished:
            unrecorded = loop.advance(descent)
        elif unrecorded := _reopened(context, feasible, seen, descent):
            loop = _loop(context, feasible, seen.level)
        else:
            return Optimum(feasible, context.scorer.at_level(seen.level), loop, descent, seen.notices)
