"""Whether a schedule that is best on its candidates could gain from times between them."""

import numpy as np

from oedengine.arrays import NOTHING, Array, nearest, subdivided
from oedengine.designs.feasible import FeasibleSet
from oedengine.journal import State, Stored
from oedengine.methods.base import EstimateOptions, Method
from oedengine.optimisers.state import Point
from oedengine.solving.scoring import Stream

# Candidates follow the signals, so between two of them the gain stays below twice the larger of theirs.
_LOWEST_PEAK = 0.5
# The intervals beside each peak are divided into this many parts, and the best part again.
_PARTS = 8
# The most peaks that are scanned, and the most weights that a scan adds.
_MOST_PEAKS, _MOST_WEIGHTS = 500, 400_000
# Intervals that gain candidates in one round.
_MOST_DIVIDED = 24
# A schedule that is spread over many times gains a little between all of them. Below this gap it is left as it is.
_SPREAD_GAP = 0.01
# Below this `plan_effort` a method is costly, and unless a tolerance is set, gets more times only beyond this gap.
_COSTLY, _COSTLY_GAP = 2000, 0.01
# Distances before the end that are tried, in steps of the grid. A noisy state is best read shortly before it.
_BEFORE_END = 4.0 ** -np.arange(2, 10)


class Probe(State):
    times: Stored
    """Worth adding to the candidates."""
    relative_gap: float | None = None
    """Over all times, if none is worth adding. Of a sampled one, only what the new times add."""


def probe(method: Method, feasible: FeasibleSet, point: Point, tolerance: float) -> Probe:
    """Scans the gain round each of its peaks."""
    candidates = feasible.candidates
    if not candidates.adaptable.any() or not point.total_gain > 0:
        return Probe(times=NOTHING)
    times, complete = _times_to_try(feasible, point, _PARTS if method.deterministic else _PARTS // 2)
    wider, excess, gap = _scan(method, feasible, point, times)
    if method.deterministic:
        on = wider.candidates.times
        heights = np.pad(excess, 1, constant_values=-np.inf)
        tops = np.flatnonzero((excess > heights[:-2]) & (excess >= heights[2:]) & (excess > -_SPREAD_GAP))
        tops = tops[np.argsort(-excess[tops], kind="stable")[:_MOST_DIVIDED]]
        closer = _beside(on, tops, _PARTS)
        wider, excess, gap = _scan(method, feasible, point, np.append(times, closer))
    settled = Probe(times=NOTHING, relative_gap=gap if complete and candidates.adaptable.all() else None)
    if not method.study.problem.solver.tolerance and method.plan_effort < _COSTLY:
        tolerance = _COSTLY_GAP
    if gap <= tolerance:
        return settled
    on = wider.candidates.times
    interval = candidates.times.searchsorted(on)
    order = np.lexsort((-excess, interval))
    best = order[np.diff(interval[order], prepend=-1) > 0]
    best = best[excess[best] > max(min(tolerance, excess.max()) / 2, 0)]
    if len(best) > _MOST_DIVIDED and gap < _SPREAD_GAP:
        return settled
    best = best[np.argsort(-excess[best], kind="stable")[:_MOST_DIVIDED]]
    inside = times[np.isin(candidates.times.searchsorted(times), interval[best])]
    return Probe(times=np.union1d(on[best], inside))


def _beside(times: Array, indices: Array, parts: int) -> Array:
    starts = np.intersect1d(np.append(indices - 1, indices), np.arange(len(times) - 1))
    return subdivided(times[starts], times[starts + 1], parts)


def _times_to_try(feasible: FeasibleSet, point: Point, parts: int) -> tuple[Array, bool]:
    """And whether they cover every peak."""
    candidates, system = feasible.candidates, feasible.candidates.study.system
    times, used = candidates.times, point.weights > feasible.lower
    gain = np.where(candidates.allowed & candidates.adaptable[:, None], point.gain, 0)
    heights = gain / _levels(feasible, point.gain, point.weights)
    padded = np.pad(heights, ((0, 0), (1, 1)))
    tops = (heights * ((heights > padded[:, :-2] * (1 + 1e-9)) & (heights >= padded[:, 2:]))).max(axis=0)
    peaks = np.flatnonzero(tops > _LOWEST_PEAK)
    peaks = peaks[np.argsort(-tops[peaks], kind="stable")]
    most = min(_MOST_PEAKS, _MOST_WEIGHTS // (2 * parts * len(gain)))
    (spread,) = (used[:, :-1] | used[:, 1:]).any(axis=0).nonzero()
    groups = [
        _beside(times, peaks[:most], parts),
        subdivided(times[spread], times[spread + 1], 2),
        candidates.edges,
        system.end - candidates.step * _BEFORE_END if system.states else NOTHING,
    ]
    return np.concatenate(groups), len(peaks) <= most


def _levels(feasible: FeasibleSet, gain: Array, weights: Array) -> Array:
    """`[channel, 1]`: the gain that a new time must beat. A channel at its cap has a level of its own."""
    best = np.where(feasible.upper > 0, gain, 0).max(axis=1)
    full = feasible.full_channels(weights) >= 0
    used = ((weights > feasible.lower) & (gain > 0)).any(axis=1)
    least = best[used].min() if used.any() else best.max()
    return np.maximum(np.where(full, best, np.maximum(best, least)), 1e-300)[:, None]


def _scan(method: Method, feasible: FeasibleSet, point: Point, times: Array) -> tuple[FeasibleSet, Array, float]:
    """With these times too: the feasible set, how far each gain exceeds its level, and the relative gap."""
    candidates = feasible.candidates.with_times(times)
    wider, own = FeasibleSet(candidates, feasible.budget), nearest(candidates.times, feasible.candidates.times)
    weights = np.zeros_like(wider.upper)
    weights[:, own] = point.weights
    options = EstimateOptions(samples=method.search_samples, stream=(Stream.PILOT,))
    found = method.at(candidates.times).estimate(weights * wider.readings, options)
    gain = wider.per_weight(found.gain)
    excess = np.where(wider.upper > 0, gain / _levels(feasible, gain[:, own], point.weights) - 1, -1).max(axis=0)
    relative = wider.gap(gain, weights)[1]
    # Sampling makes every gap too large, so there only what the new times add to it counts.
    return wider, excess, relative - (0 if method.deterministic else feasible.gap(gain[:, own], point.weights)[1])
