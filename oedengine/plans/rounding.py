"""Whole readings that follow a schedule as closely as the limits allow."""

import numpy as np

from oedengine.arrays import Array, nearest
from oedengine.plans.lattice import Lattice, Placement, Slot, added

# A time with less than this share of the largest count belongs to no burst.
_TRACE = 1e-3


def _apportion(lattice: Lattice, wanted: Array, most: Array) -> Array:
    """Whole readings for each channel: round down, then up by largest remainder while the budget lasts."""
    totals = np.minimum(np.floor(wanted + 1e-6), most)
    while totals @ lattice.costs > lattice.spare(lattice.required):
        totals[np.argmax(np.where(totals > 0, totals - wanted, -np.inf))] -= 1
    for channel in np.argsort(totals - wanted, kind="stable"):
        affordable = totals @ lattice.costs + lattice.costs[channel] <= lattice.spare(lattice.required)
        totals[channel] += affordable and totals[channel] < min(wanted[channel] - 0.05, most[channel])
    return totals


def _most_apart(times: Array, gap: float) -> int:
    count, index = 0, 0
    while index < len(times):
        count, index = count + 1, int(times.searchsorted(times[index] + gap))
    return count


def spread(times: Array, targets: Array, gap: float) -> list[int]:
    """Indices of ascending times at least `gap` apart, nearest to the targets in least squares."""
    latest = times.searchsorted(times - gap, "right")
    positions = np.arange(len(times))
    cost, leaders = np.zeros(len(times)), []
    for target in targets:
        cost = cost + np.square(times - target)
        least = np.minimum.accumulate(cost)
        leaders.append(np.maximum.accumulate(np.where(cost == least, positions, 0)).astype(np.int32))
        cost = np.append(np.inf, least)[latest]
    chosen, bound = [], len(times)
    for leader in reversed(leaders):
        chosen.append(int(leader[bound - 1]))
        bound = latest[chosen[-1]]
    return chosen


def round_schedule(lattice: Lattice, counts: Array, offset: float) -> Placement:
    """`counts` are on the candidates. A reading goes where the running total passes `offset`, then offset + 1, …"""
    rules, candidates, plan = lattice.rules, lattice.rules.candidates, dict(lattice.required)
    counts, free = np.maximum(counts - candidates.lower, 0), lattice.free(lattice.required, np.inf)
    wanted = counts.sum(axis=1) * candidates.prices[:, 0] / lattice.costs
    most = np.array(
        [max(lattice.room(plan, channel), 0) * free[channel].any() for channel in range(len(wanted))], dtype=float
    )
    most[list(lattice.devices)] = np.minimum(most[list(lattice.devices)], 1)
    for channel, total in enumerate(_apportion(lattice, wanted, most).astype(int).tolist()):
        if not total:
            continue
        slots = np.flatnonzero(free[channel])
        times, gap = lattice.times[slots], max(rules.gaps[channel] - rules.tolerance, rules.study.system.slack)
        replicable = rules.replicable[channel] or channel in lattice.devices
        total = total if replicable else min(total, _most_apart(times, gap))
        passed = np.floor(np.cumsum(counts[channel]) * (total / counts[channel].sum()) + 1 - offset)
        replicates = np.diff(passed, prepend=0).astype(int)
        targets, replicates = candidates.times[replicates > 0], replicates[replicates > 0]
        if replicable:
            chosen = _replicated(times, targets, rules.gaps[channel] and gap)
        else:
            chosen, replicates = spread(times, np.repeat(targets, replicates), gap), np.ones(total, dtype=int)
        for index, count in zip(slots[chosen].tolist(), replicates.tolist(), strict=True):
            plan[channel, index] = plan.get((channel, index), 0) + count
    return plan


def _replicated(times: Array, targets: Array, gap: float) -> list[int]:
    """The nearest times; a reading too close to the one before joins it."""
    chosen = nearest(times, targets).tolist()
    for position in range(1, len(chosen)):
        if times[chosen[position]] - times[chosen[position - 1]] < gap:
            chosen[position] = chosen[position - 1]
    return chosen


def on_bursts(lattice: Lattice, counts: Array) -> Placement:
    """Readings at the schedule's bursts alone, with at least one at each, as a singular plan needs them."""
    bursts: dict[Slot, float] = {}
    times = nearest(lattice.times, lattice.rules.candidates.times)
    for channel, row in enumerate(counts):
        (used,) = np.nonzero(row > _TRACE * counts.max())
        for run in np.split(used, 1 + np.flatnonzero(np.diff(used) > 2)) if len(used) else ():
            bursts[channel, int(times[run[row[run].argmax()]])] = float(row[run].sum())
    plan = lattice.required
    while free := [slot for own in [lattice.free(plan)] for slot in bursts if own[slot]]:
        # A burst adds about its count squared, over its readings, to the variance.
        slot = max(free, key=lambda own: bursts[own] ** 2 / (plan.get(own, 0) * (plan.get(own, 0) + 1) + 1e-9))
        short = int(min(bursts[slot] - plan.get(slot, 0), lattice.room(plan, slot[0])))
        plan = added(plan, slot, max(short // 2, 1) if slot in plan else 1)
    return plan
