"""Rival basins of a small plan under a sampled method. The gain ranks them only for a sliver of a reading."""

from itertools import permutations, product, takewhile

import numpy as np

from oedengine.arrays import nearest
from oedengine.plans import moves
from oedengine.plans.lattice import Lattice, Placement, Slot, added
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
# Steps of the lattice by which readings move together, and the most such moves.
_STRIDES, _MOST_SLIDES = (6, 2), 12


def best_basin(scorer: PlanScorer, plan: Placement) -> Placement:
    lattice, method = scorer.lattice, scorer.method
    slots = _movable(lattice, plan)
    if not slots or sum(lattice.movable(plan, slot) for slot in slots) > _MOST_READINGS:
        return plan
    scanned = int(_SCAN_SHARE * method.plan_effort / len(slots))
    rivals = [rival for slot in slots for rival in _tops(scorer, plan, slot, scanned)]
    rivals += [] if method.system.noisy else _doubled(scorer, plan, slots)
    best = (judge := _judge(scorer)).best(plan, iter(rivals))
    return best if method.system.noisy or lattice.rules.candidates.listed else _along_valley(scorer, judge, best)


def best_of_all(scorer: PlanScorer, plans: list[Placement]) -> Placement:
    """The leaders are compared again, on samples that did not choose them."""
    runtime = scorer.method.study.runtime
    merits = [scorer.merit(plan) for plan in takewhile(lambda _: not runtime.out_of_time, plans)] or [0.0]
    leaders = [plans[index] for index in np.argsort(np.negative(merits), kind="stable")[: 1 + _RIVALS]]
    return _judge(scorer).best(leaders[0], iter(leaders))


def _judge(scorer: PlanScorer) -> PlanScorer:
    samples = _FINAL_SAMPLES * scorer.method.search_samples
    return PlanScorer(scorer.method, scorer.lattice, (*scorer.options.stream, 1), samples)


def _movable(lattice: Lattice, plan: Placement) -> list[Slot]:
    return [slot for slot in sorted(plan) if lattice.movable(plan, slot) > 0 and slot[0] not in lattice.devices]


def _along_valley(scorer: PlanScorer, judge: PlanScorer, plan: Placement) -> Placement:
    """Slide several readings at once. Moved singly along a narrow valley, each gains less than sampling can show."""
    for stride in _STRIDES:
        for _ in range(_MOST_SLIDES):
            if len(slots := _movable(scorer.lattice, plan)) not in range(2, _MOST_READINGS + 1):
                return plan
            ways = product((-stride, 0, stride), repeat=len(slots))
            trials = [trial for way in ways if any(way) and (trial := _slid(scorer, plan, way))]
            if not trials or scorer.method.study.runtime.out_of_time:
                break
            best = max(trials, key=scorer.merit)
            if scorer.merit(best) <= scorer.merit(plan) or not judge.beats(best, plan):
                break
            plan = best
    return plan


def _slid(scorer: PlanScorer, plan: Placement, way: tuple[int, ...]) -> Placement | None:
    moved: Placement | None = plan
    for slot, steps in zip(_movable(scorer.lattice, plan), way, strict=True):
        if moved and steps:
            moved = scorer.lattice.shifted(moved, slot, slot[1] + steps) if slot in moved else None
    return moved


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
