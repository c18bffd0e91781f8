"""Moving all of a large plan's readings at once, by the gain, where they must keep a gap."""

from dataclasses import replace

import numpy as np

from oedengine.arrays import Array
from oedengine.plans.lattice import Placement
from oedengine.plans.moves import PlanScorer
from oedengine.plans.rounding import spread

MANY_READINGS = 12
"""More than so many on a channel move together."""
_STEPS = 30
# The first step must promise this share of the budget.
_WORTH_MOVING = 2e-3


def packed(scorer: PlanScorer, plan: Placement) -> Placement:
    """Each channel keeps its number of readings.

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
