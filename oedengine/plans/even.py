"""How many evenly spaced readings would do as well as a plan."""

import math
from collections import Counter

import numpy as np

from oedengine.arrays import Array, nearest
from oedengine.designs.design import Design
from oedengine.plans.planner import Draft, Planner
from oedengine.plans.rules import Rules, Taken
from oedengine.results import EvenPlan

# The most that is tried, as a multiple of the plan's readings.
_MOST_MULTIPLE = 64
# The count is found to this share of itself.
_TOLERANCE = 0.02
# Beyond this many times on a channel, further readings are replicates.
_MOST_TIMES = 512


def even_plan(planner: Planner, draft: Draft) -> EvenPlan | None:
    """The plan's channels keep their proportions, and its required readings and devices stay. None if nothing moves."""
    rules, scorer = planner.rules, planner.scorer
    kept = [reading for reading in draft.readings if reading[0] in rules.devices]
    kept += [reading for reading in rules.candidates.required_readings if reading[0] not in rules.devices]
    free: Counter[int] = Counter()
    for sign, readings in ((1, draft.readings), (-1, kept)):
        for channel, _, count in readings:
            free[channel] += sign * round(count)
    if not (free := +free) or rules.study.runtime.out_of_time:
        return None

    def merit(readings: list[Taken]) -> float:
        if not scorer.method.deterministic:
            return scorer.merit(scorer.lattice.place(readings))
        design = Design.of_readings(rules.candidates, readings)
        found = scorer.method.at(design.times).estimate(design.counts, scorer.options)
        return rules.study.objective.sense * found.value

    def outcome(count: int) -> EvenPlan | None:
        """None if so many do not fit within the limits."""
        totals = np.diff(np.round(np.cumsum([0, *free.values()]) * count / free.total())).astype(int).tolist()
        spread = [_spread(rules, *pair) for pair in zip(free, totals, strict=True)]
        if any(part is None for part in spread):
            return None
        readings = [*kept, *(reading for part in spread for reading in part or [])]
        multiple = Design.of_readings(rules.candidates, readings).cost / cost
        matches = merit(readings) >= target - 1e-9 * abs(target)
        return EvenPlan(readings=round(sum(n for *_, n in readings)), budget_multiple=multiple, matches=matches)

    target, cost = merit(draft.readings), Design.of_readings(rules.candidates, draft.readings).cost
    low, high, count, best = free.total(), math.inf, free.total(), None
    while count <= _MOST_MULTIPLE * free.total():
        if rules.study.runtime.out_of_time:
            return None
        found = outcome(count)
        low, high = (count, high) if found and not found.matches else (low, count)
        best = found if found and (found.matches or not (best and best.matches)) else best
        if high - low <= max(1, _TOLERANCE * low):
            break
        count = 2 * count if math.isinf(high) else int(low + high) // 2
    return best


def _spread(rules: Rules, channel: int, count: int) -> list[Taken] | None:
    """At the middles of equal parts of the time in which the channel can read."""
    required = sum(n for own, _, n in rules.candidates.required_readings if own == channel)
    if count + required > rules.most_readings[channel]:
        return None
    parts = min(count, _MOST_TIMES) if rules.replicable[channel] else count
    times = _quantiles(rules, channel, (np.arange(parts) + 0.5) / max(parts, 1))
    apart = np.diff(times)
    too_close = (apart < rules.gaps[channel] - rules.tolerance) | (apart <= 0)
    if too_close[apart > 0 if rules.replicable[channel] else slice(None)].any():
        return None
    counts = np.diff(np.round(np.linspace(0, count, parts + 1)))
    return [(channel, time, n) for time, n in zip(times.tolist(), counts.tolist(), strict=True)]


def _quantiles(rules: Rules, channel: int, shares: Array) -> Array:
    candidates = rules.candidates
    spans = np.array(rules.spans(channel)).reshape(-1, 2)
    passed = np.append(0, np.cumsum(np.diff(spans)))
    if candidates.listed or not passed[-1] > 0:
        times = candidates.times[rules.study.system.sensors.open(candidates.times)[channel]]
        return times[nearest(np.arange(len(times)) + 0.5, shares * len(times))]
    span = passed.searchsorted(shares * passed[-1]) - 1
    return np.sort(spans[span, 0] + shares * passed[-1] - passed[span])
