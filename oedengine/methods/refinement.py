"""The one loop that refines a method, axis by axis, until the value and the precisions hold still."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Axis, Estimate, EstimateOptions, Inaccuracy, Method, Resolution
from oedengine.results import Notice

# The relative error of a quantity's sd at which to warn.
_PRECISION_LIMIT = 1.5e-2
# With an error above this share of the value's scale, a sampled method no longer tells good designs from bad.
_UNUSABLE = 0.1
# A difference counts by what it exceeds this many of its standard errors, which chance does once in 80 times.
_CHANCE = 2.5
_STREAM = 7919


@dataclass(frozen=True)
class Refinement:
    """A method at the resolution that some readings need."""

    method: Method
    notices: list[Notice]
    failure: str | None
    """Why even this resolution is too far off to use."""
    error: float
    """Roughly what it leaves wrong in the value."""


def refine(method: Method, counts: Array, precisions: bool = True, rough: bool = False) -> Refinement:
    """From the method's own resolution, until the counts are resolved, nothing finer is affordable, or time is up.

    `rough` is for a sampled search, which only ranks designs: it accepts any error that needs no warning.
    """
    runtime, estimates, left, failure = method.study.runtime, dict[Resolution, Estimate](), {}, None
    options = EstimateOptions(False, precisions, method.check_samples, (_STREAM,), paired=True)

    def estimate(method: Method) -> Estimate:
        if method.resolution not in estimates:
            estimates[method.resolution] = method.estimate(counts, options)
        return estimates[method.resolution]

    for index in range(len(method.axes())):
        while True:
            axis = method.axes()[index]
            axis = replace(axis, tolerance=axis.limit) if rough and not method.deterministic else axis
            last = axis.fixed or not axis.can_refine or bool(runtime.out_of_time)
            found = method.inspect(axis, counts, precisions)
            if not runtime.out_of_time and (found is None or (found.faults and last and not found.failure)):
                found = replace(_compare(method, axis, estimate), faults=found.faults if found else ())
            left[axis.name] = axis, found = axis, found or Inaccuracy()
            if last or not (found.faults or found.failure or excess(axis, found) > 1):
                break
            method = method.finer(axis.name, found.levels)
        if failure := None if runtime.out_of_time else found.failure or _unusable(method, axis, found):
            break
    notices = [notice for pair in left.values() for notice in _warnings(*pair)]
    return Refinement(method, notices + method.caveats(counts), failure, sum(found.value for _, found in left.values()))


def excess(axis: Axis, found: Inaccuracy) -> float:
    """The error as a multiple of what is tolerated."""
    return max(
        found.value / found.scale / axis.tolerance, found.precision / max(axis.precision_tolerance, axis.tolerance)
    )


def beyond_chance(differences: Array) -> Array:
    """The size of the mean of `differences[replicate, ...]`, less what chance could explain."""
    error = differences.std(axis=0, ddof=1) / np.sqrt(len(differences)) if len(differences) > 1 else 0.0
    return np.maximum(np.abs(differences.mean(axis=0)) - _CHANCE * error, 0)


def _compare(method: Method, axis: Axis, estimate: Callable[[Method], Estimate]) -> Inaccuracy:
    """Each level lays its points afresh, so a neighbouring one is an independent replica."""
    has_coarser = axis.name == "atoms" or method.resolution.steps > 0
    if has_coarser and (axis.coarser_first or not axis.can_refine):
        change = _change(method, estimate(method), estimate(method.finer(axis.name, -1)))
        if not axis.can_refine or excess(axis, change) <= 1:
            return _scaled(change, axis.ratio / (1 - axis.ratio))
    if not axis.can_refine:
        return Inaccuracy()
    return _scaled(_change(method, estimate(method), estimate(method.finer(axis.name))), 1 / (1 - axis.ratio))


def _scaled(change: Inaccuracy, factor: float) -> Inaccuracy:
    return replace(change, value=factor * change.value, precision=factor * change.precision)


def _change(method: Method, ours: Estimate, theirs: Estimate) -> Inaccuracy:
    first, second = (
        found.replicates if len(found.replicates) else np.append(found.value, found.variances)[None]
        for found in (ours, theirs)
    )
    size = min(len(first), len(second))
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(beyond_chance(first[:size] - second[:size]), nan=0, posinf=0)
    precision = (sizes[1:] / np.maximum(ours.variances, 1e-300)).max(initial=0) / 2
    return Inaccuracy(float(sizes[0]), method.study.objective.scale(ours.value), float(precision))


def _unusable(method: Method, axis: Axis, found: Inaccuracy) -> str | None:
    unusable = not method.deterministic and found.value > _UNUSABLE * found.scale
    return f"the value does not settle with {axis.warning[1]}" if unusable else None


def _warnings(axis: Axis, found: Inaccuracy) -> list[Notice]:
    code, means, advice = axis.warning
    doubts = [f"the value may be off by about {found.value:.2g}"] if found.value > axis.limit * found.scale else []
    if found.precision > max(_PRECISION_LIMIT, axis.limit):
        doubts.append(f"the precisions may be off by about {min(found.precision, 1):.0%}")
    message = f"With {means}, {', and '.join(doubts)}. {advice}."
    return [*found.faults, *([Notice(code=code, message=message)] if doubts else [])]
