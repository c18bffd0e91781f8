"""Differences of value as shares of the budget, which mean the same for every objective."""

import math
from collections.abc import Callable

import numpy as np

from oedengine.arrays import Array
from oedengine.designs.design import Design
from oedengine.designs.feasible import FeasibleSet
from oedengine.methods.base import EstimateOptions, Method
from oedengine.solving.context import Context
from oedengine.solving.scoring import Stream

# No factor beyond this, or below its inverse, is looked for.
_LARGEST = 1e6
# The most steps, and the error in the factor's logarithm at which they end.
_EXACT_STEPS, _EXACT_ERROR = 60, 1e-6
_SAMPLED_STEPS, _SAMPLED_ERROR = 10, 0.02
# The longest step, in the logarithm.
_LONGEST_STEP = 3


def value_of(method: Method, design: Design) -> float:
    """On the random numbers that `budget_factor` uses."""
    moved = method if np.array_equal(design.times, method.times) else method.at(design.times)
    options = EstimateOptions(gain=False, samples=method.search_samples, stream=(Stream.COMPARE,), whole=design.whole)
    return moved.estimate(design.counts, options).value


def budget_factor(
    method: Method, counts_at: Callable[[float], Array], target: float, least: float = 0.0, most: float = math.inf
) -> float | None:
    """The factor at which `counts_at(factor)` scores the target, by Newton's method in its logarithm.

    None if `most` falls short, or time is up.
    """
    study, options = method.study, EstimateOptions(samples=method.search_samples, stream=(Stream.COMPARE,))
    steps, error = (_EXACT_STEPS, _EXACT_ERROR) if method.deterministic else (_SAMPLED_STEPS, _SAMPLED_ERROR)
    top, low, high, at = math.log(min(most, _LARGEST)), math.log(max(least, 1 / _LARGEST)), math.inf, 0.0
    for _ in range(steps):
        if study.runtime.out_of_time:
            return None
        counts = counts_at(math.exp(at))
        found = method.estimate(counts, options)
        short, slope = study.objective.sense * (target - found.value), float(np.vdot(found.gain, counts))
        step = short / slope if slope > 0 else math.copysign(math.inf, short) if short else 0.0
        if abs(step) < error:
            return math.exp(at + step) if at + step <= top + _EXACT_ERROR else None
        if short > 0 and at >= top:
            return None
        low, high = (at, high) if short > 0 else (low, at)
        if high - low < error:
            break
        at = min(at + max(min(step, _LONGEST_STEP), -_LONGEST_STEP), top)
        at = at if low < at < high else (low + min(high, top)) / 2
    return math.exp((low + high) / 2) if math.isfinite(high) else None


def uniform_multiple(context: Context, method: Method, schedule: Design) -> float | None:
    """How many times the budget the uniform schedule needs to do as well as this one."""
    candidates, budget = context.candidates, schedule.cost

    def uniform(factor: float) -> Array:
        wider = FeasibleSet(candidates, budget * factor)
        return wider.uniform * wider.readings

    on_grid, target = context.scorer.at_resolution(method.resolution), value_of(method, schedule)
    return budget_factor(on_grid, uniform, target, candidates.committed / budget, max(candidates.capacity / budget, 1))


def plan_efficiency(method: Method, schedule: Design, plan: Design) -> float | None:
    """The share of the plan's cost with which the schedule, on the method's times, does as well."""
    if method.study.runtime.out_of_time:
        return None
    target, counts = value_of(method, plan), schedule.counts * (plan.cost / schedule.cost)
    return budget_factor(method, lambda factor: factor * counts, target) if math.isfinite(target) else 0.0
