"""Moving all of a plan's readings at once, by the gain."""

from collections import Counter
from dataclasses import replace

import numpy as np

from oedengine.arrays import Array
from oedengine.plans.lattice import Placement, Slot
from oedengine.plans.moves import PlanScorer
from oedengine.plans.rounding import spread

MANY_READINGS = 12
"""More than so many on a channel move together."""
_STEPS, _CLIMBS = 30, 6
_SHARES = (1, 1 / 2, 1 / 4)
# Fewer times are moved one by one as quickly.
_FEWEST_CLIMBING = 4
# The first step must promise this share of the budget.
_WORTH_MOVING = 2e-3


def climbed(scorer: PlanScorer, plan: Placement) -> Placement:
    """Readings without a gap go up the gain's slope in time, all or part of the way to its next peak."""
    lattice, rules = scorer.lattice, scorer.lattice.rules
    for _ in range(_CLIMBS):
        free = [slot for slot in plan if rules.replicable[slot[0]] and not rules.gaps[slot[0]]]
        free = [slot for slot in free if slot not in lattice.required and slot[0] not in lattice.devices]
        if len(free) < _FEWEST_CLIMBING or rules.study.runtime.out_of_time:
            break
        gain = np.where(lattice.allowed, scorer.gain(plan), -1)
        ways = {slot: _to_peak(gain[slot[0]], slot[1]) for slot in free}
        trials = (_moved(plan, ways, share) for share in _SHARES)
        better = next((trial for trial in trials if trial != plan and scorer.beats(trial, plan)), None)
        if better is None:
            break
        plan = better
    return plan


def _to_peak(gain: Array, index: int) -> int:
    """The places to the higher of the peaks on either side, with their sign."""
    later, earlier = (int(np.argmin(np.append(np.diff(gain[index::way]) > 0, False))) for way in (1, -1))
    return later if gain[index + later] > gain[index - earlier] else -earlier


def _moved(plan: Placement, ways: dict[Slot, int], share: float) -> Placement:
    moved = Counter[Slot]()
    for (channel, index), count in plan.items():
        moved[channel, index + round(share * ways.get((channel, index), 0))] += count
    return dict(moved)


def packed(scorer: PlanScorer, plan: Placement) -> Placement:
    """For readings that must keep a gap. Each channel keeps their number.

    The gap caps their density. Frank and Wolfe's steps find the best density under that cap, which is then rounded.
    """
    lattice, rules = scorer.lattice, scorer.lattice.rules
    counts, fixed = lattice.counts(plan), {channel for channel, _ in lattice.required} | set(lattice.devices)
    moving = [
        row
        for row in np.flatnonzero((counts.sum(axis=1) > MANY_READINGS) & ~rules.replicable).tolist()
        if row not in fixed
    ]
    if not moving or len(lattice.times) < 2:
        return plan
    widths = np.gradient(lattice.times)
    caps = {row: lattice.allowed[row] * widths / np.maximum(widths, rules.gaps[row]) for row in moving}
    totals, options = counts.sum(axis=1), replace(scorer.options, whole=False)
    for step in range(_STEPS):
        if rules.study.runtime.out_of_time:
            return plan
        gain = scorer.method.estimate(counts, options).gain
        moves = np.array([_fullest(gain[row], caps[row], totals[row]) - counts[row] for row in moving])
        if not step and np.vdot(gain[moving], moves) <= _WORTH_MOVING * np.vdot(gain, counts):
            return plan
        counts[moving] += moves * 2 / (step + 3)
    trial = {slot: count for slot, count in plan.items() if slot[0] not in moving}
    for row in moving:
        slots, passed = np.flatnonzero(lattice.allowed[row]), np.cumsum(counts[row])
        targets = lattice.times[passed.searchsorted((np.arange(totals[row]) + 0.5) * passed[-1] / totals[row])]
        gap = max(rules.gaps[row] - rules.tolerance, rules.study.system.slack)
        trial |= {(row, index): 1 for index in slots[spread(lattice.times[slots], targets, gap)].tolist()}
    return scorer.best(plan, iter([trial]))


def _fullest(gain: Array, caps: Array, total: float) -> Array:
    """The total, spent up to the caps where the gain is highest."""
    order, counts = np.argsort(-gain, kind="stable"), np.empty(len(gain))
    counts[order] = np.diff(np.minimum(np.cumsum(caps[order]), total), prepend=0)
    return counts
