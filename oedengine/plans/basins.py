"""Rival basins of a small plan under a sampled method. The gain ranks them only for a sliver of a reading."""

from itertools import permutations

import numpy as np

from oedengine.arrays import nearest
from oedengine.plans import moves
from oedengine.plans.lattice import Placement, Slot, added
from oedengine.plans.moves import PlanScorer

# In a larger plan each reading is a small share, and the gain ranks its moves well.
_MOST_READINGS = 3
# Of the search's effort, for scanning all of the plan's readings.
_SCAN_SHARE = 0.1
# Basins of each reading that are climbed to their tops.
_RIVALS = 2
# Peaks of the gain that an exchange tries.
_BREADTH = 4
# The tops are compared on this many times the search's samples, which did not choose them.
_FINAL_SAMPLES = 4


def best_basin(scorer: PlanScorer, plan: Placement) -> Placement:
    lattice, method = scorer.lattice, scorer.method
    slots = [slot for slot in sorted(plan) if lattice.movable(plan, slot) > 0 and slot[0] not in lattice.devices]
    if not slots or sum(lattice.movable(plan, slot) for slot in slots) > _MOST_READINGS:
        return plan
    scanned = int(_SCAN_SHARE * method.plan_effort / len(slots))
    rivals = [rival for slot in slots for rival in _tops(scorer, plan, slot, scanned)]
    rivals += [] if method.system.noisy else _doubled(scorer, plan, slots)
    judge = PlanScorer(method, lattice, (*scorer.options.stream, 1), _FINAL_SAMPLES * method.search_samples)
    return judge.best(plan, iter(rivals))


def _doubled(scorer: PlanScorer, plan: Placement, slots: list[Slot]) -> list[Placement]:
    """Make one reading a replicate of another, and exchange the third. Neither move need help alone."""
    rivals = []
    for source, target, other in permutations(slots, 3):
        if scorer.lattice.free(rest := added(plan, source, -1))[target]:
            rivals.append((added(rest, target), other))
    rivals.sort(key=lambda rival: -scorer.merit(rival[0]))
    return [moves.exchange(scorer, rival, other, _BREADTH) for rival, other in rivals[:_RIVALS]]


def _tops(scorer: PlanScorer, plan: Placement, slot: Slot, scanned: int) -> list[Placement]:
    """Score one reading at times all over the horizon, and climb from the best that lie in other basins."""
    lattice, channel, rest = scorer.lattice, slot[0], added(plan, slot, -1)
    times = np.intersect1d(
        nearest(lattice.times, lattice.rules.candidates.times), lattice.free(rest)[channel].nonzero()
    )
    times = np.union1d(times[np.linspace(0, len(times) - 1, min(scanned, len(times))).astype(int)], slot[1])
    merits = []
    for index in times.tolist():
        if scorer.method.study.runtime.out_of_time:
            return []
        merits.append(scorer.merit(added(rest, (channel, index))))
    heights = np.pad(merits, 1, constant_values=-np.inf)
    (peaks,) = ((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:]) & (times != slot[1])).nonzero()
    tops = []
    for index in times[peaks[np.argsort(-heights[1 + peaks], kind="stable")[:_RIVALS]]].tolist():
        tops.append(moves.shift(scorer, added(rest, (channel, index)), (channel, index)))
    return tops
