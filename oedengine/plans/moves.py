"""Improving a plan by shifts and exchanges. The gain picks the moves to try, and the value judges them."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import SupportsInt

import numpy as np

from oedengine.arrays import Array, nearest
from oedengine.methods.base import Estimate, EstimateOptions, Method
from oedengine.methods.sampled import paired_error
from oedengine.plans.lattice import Lattice, Placement, Slot, added

# Scores that are kept, since a search returns to the same few plans.
_REMEMBERED = 64
# The rest of a random plan is filled in greedily.
_MOST_DRAWN = 12
# A table of additions costs about as much as this many requests.
_TABLE_REQUESTS = 8


class PlanScorer:
    """Scores plans on one lattice, on common random numbers."""

    def __init__(self, method: Method, lattice: Lattice, stream: tuple[int, ...], samples: int = 0) -> None:
        self.lattice, self.method = lattice, method
        self.requests = 0
        """Counts every request, remembered or not, so that a resumed search spends its effort alike."""
        samples = samples or method.search_samples
        self.options = EstimateOptions(samples=samples, stream=stream, whole=True, paired=True, rare=True)
        self._known: tuple[dict[frozenset[tuple[Slot, int]], Estimate], ...] = {}, {}
        """Without a gain and with one. Apart, the many trials do not push out the gains that windows need."""
        self._table: tuple[object, Array | None] = None, None

    def estimate(self, plan: Placement, gain: bool = False) -> Estimate:
        self.requests += 1
        key, known = frozenset(plan.items()), self._known[gain]
        found = known.pop(key, None)
        if found is None:
            self.method.study.runtime.check()
            found = self.method.estimate(self.lattice.counts(plan), replace(self.options, gain=gain))
        known[key] = found
        if len(known) > _REMEMBERED:
            del known[next(iter(known))]
        return found

    def additions(self, plan: Placement, count: int = 1) -> Array | None:
        """Exactly what so many more readings in each slot would add to the merit, if the method can tell."""
        if self.lattice.devices:
            return None
        key = frozenset(plan.items()), count
        if self._table[0] != key:
            self._table = key, self.method.additions(self.lattice.counts(plan), count)
        return self._table[1]

    def worth(self, plan: Placement) -> Array:
        """Of one more reading in each slot: exactly, or else to first order."""
        if (table := self.additions(plan)) is None:
            return self.gain(plan)
        self.requests += _TABLE_REQUESTS
        return table

    def merit(self, plan: Placement) -> float:
        return self.method.study.objective.sense * self.estimate(plan).value

    def gain(self, plan: Placement) -> Array:
        return self.lattice.by_slot(self.estimate(plan, gain=True).gain)

    def total_gain(self, plan: Placement) -> float:
        """What the value gains for each relative increase of every reading."""
        gain = self.gain(plan)
        return float(sum(gain[slot] * count for slot, count in plan.items()))

    def beats(self, trial: Placement, plan: Placement, allowance: float = 0.0) -> bool:
        """Whether the trial is better by more than its sampling error, or worse by less than the allowance."""
        first, second = self.estimate(trial), self.estimate(plan)
        if not (math.isfinite(first.value) and math.isfinite(second.value)):
            return math.isfinite(first.value)
        margin = 1e-12 * abs(second.value) + paired_error(first, second) / 2
        return self.method.study.objective.sense * (first.value - second.value) > (
            -allowance - margin if allowance else margin
        )

    def best(self, plan: Placement, trials: Iterator[Placement]) -> Placement:
        for trial in trials:
            if self.method.study.runtime.out_of_time:
                break
            plan = trial if trial != plan and self.beats(trial, plan) else plan
        return plan


def _slot(lattice: Lattice, flat: SupportsInt) -> Slot:
    return divmod(int(flat), len(lattice.times))


def refill(scorer: PlanScorer, plan: Placement, enough: int = 24) -> Placement:
    """Spend what is left where the gain for its cost is highest. Beyond `enough` readings, several go in at once."""
    lattice = scorer.lattice
    while (free := lattice.free(plan)).any():
        gain_per_cost = scorer.worth(plan) / lattice.costs[:, None]
        enough = 1 if scorer.method.study.runtime.out_of_time and math.isfinite(scorer.merit(plan)) else enough
        share = max(1, int(lattice.spare(plan) / lattice.costs[free.any(axis=1)].min() / enough))
        while share > 0 and free.any():
            slot = _slot(lattice, np.argmax(np.where(free, gain_per_cost, -1)))
            replicable = lattice.rules.replicable[slot[0]] and slot[0] not in lattice.devices
            count = max(1, int(min(share, lattice.room(plan, slot[0])))) if replicable else 1
            plan, share = added(plan, slot, count), share - count
            free = lattice.free(plan)
    return plan


def random_plan(scorer: PlanScorer, counts: Array, generator: np.random.Generator) -> Placement:
    """Up to a dozen readings, each drawn by the square of the schedule's gain, so that every peak has a chance."""
    lattice, plan = scorer.lattice, scorer.lattice.required
    on_lattice = np.zeros(lattice.allowed.shape)
    np.add.at(on_lattice.T, nearest(lattice.times, lattice.rules.candidates.times), counts.T)
    gain = lattice.by_slot(scorer.method.estimate(on_lattice, scorer.options).gain) / lattice.costs[:, None]
    chances = np.square(gain / (gain.max() or 1)) + 1e-12
    for _ in range(_MOST_DRAWN):
        if not (free := lattice.free(plan)).any():
            break
        flat = generator.choice(free.size, p=(chances * free).ravel() / chances[free].sum())
        plan = added(plan, _slot(lattice, flat))
    return plan


def best_slots(lattice: Lattice, gain: Array, free: Array, breadth: int) -> list[Slot]:
    """Free slots by their gain for the cost: all if there are few, or else the peaks first."""
    gain_per_cost = np.where(free, gain / lattice.costs[:, None], -1)
    padded = np.pad(gain_per_cost, ((0, 0), (1, 1)), constant_values=-1)
    peaks = (gain_per_cost > padded[:, :-2]) & (gain_per_cost >= padded[:, 2:])
    flats = np.flatnonzero(free if free.sum() <= breadth or lattice.rules.candidates.listed else free & peaks)
    order = np.lexsort((-gain_per_cost.flat[flats], ~peaks.flat[flats]))
    return [_slot(lattice, flat) for flat in flats[order[:breadth]]]


def shift(scorer: PlanScorer, plan: Placement, slot: Slot) -> Placement:
    """Slide a slot's readings in time with doubling strides, for as long as that helps."""
    lattice, (channel, start) = scorer.lattice, slot
    if channel in lattice.devices:
        return plan
    for direction in (1, -1):
        best, stride = plan, 1
        while not scorer.method.study.runtime.out_of_time:
            trial = lattice.shifted(plan, slot, start + direction * stride)
            if trial is None or not (scorer.method.deterministic or stride > 1 or _uphill(scorer, plan, trial)):
                break
            # With a sampled value, one step's change may be lost in the noise, so four steps are tried too.
            if scorer.beats(trial, best):
                best = trial
            elif scorer.method.deterministic or stride > 1:
                break
            stride *= 2 if best is trial else 4
        if best is not plan:
            return best
    return plan


def _uphill(scorer: PlanScorer, plan: Placement, trial: Placement) -> bool:
    gain = scorer.gain(plan)
    return sum(gain[slot] * count for slot, count in trial.items()) > scorer.total_gain(plan)


def exchange_covers_shifts(scorer: PlanScorer, plan: Placement, slot: Slot) -> bool:
    """Whether an exchange finds the best of all places for this slot, so that no shift could do better."""
    lattice = scorer.lattice
    alone = plan[slot] == 1 == lattice.movable(plan, slot) and not lattice.rules.gaps[slot[0]]
    return alone and np.ptp(lattice.costs) == 0 and scorer.additions(added(plan, slot, -1)) is not None


def exchange(scorer: PlanScorer, plan: Placement, slot: Slot, breadth: int) -> Placement:
    """Remove one reading, and spend its cost in each of the `breadth` best other slots."""
    lattice = scorer.lattice
    if lattice.movable(plan, slot) <= 0:
        return plan
    rest = added(plan, slot, -1)
    free = lattice.free(rest)
    free[slot] = False
    worth = scorer.worth(rest)
    if scorer.additions(rest) is not None and np.ptp(lattice.costs) == 0 and lattice.spare(plan) < lattice.costs[0]:
        # One reading takes the place of one, so the table tells the outcome.
        free, breadth = free & (worth > worth[slot] * (1 + 1e-9)), 1
    others = best_slots(lattice, worth, free, breadth)
    return scorer.best(plan, (refill(scorer, added(rest, other)) for other in others))


def exchange_for_dearer(scorer: PlanScorer, plan: Placement, breadth: int) -> Placement:
    """Add a reading that costs more than the cheapest, and drop those of least gain until it is paid for."""
    lattice = scorer.lattice
    cheapest = min((lattice.costs[channel] for channel, _ in plan), default=math.inf)
    free = lattice.free(plan, lattice.spare(lattice.required)) & (lattice.costs > cheapest)[:, None]

    def paid(slot: Slot) -> Placement:
        trial = added(plan, slot)
        while lattice.spare(trial) < 0:
            gain_per_cost = scorer.gain(trial) / lattice.costs[:, None]
            droppable = [other for other in sorted(trial) if lattice.movable(trial, other) > (other == slot)]
            dropped = min(droppable, key=lambda other: gain_per_cost[other])
            needed = math.ceil(-lattice.spare(trial) / lattice.costs[dropped[0]] / 2)
            trial = added(trial, dropped, -min(needed, lattice.movable(trial, dropped) - (dropped == slot)))
        return refill(scorer, trial)

    return scorer.best(plan, map(paid, best_slots(lattice, scorer.gain(plan), free, breadth))) if free.any() else plan


def merge(scorer: PlanScorer, plan: Placement) -> Placement:
    """Merge readings within two steps of each other, where the loss is negligible."""
    lattice = scorer.lattice
    waiting = sorted(plan, reverse=True)
    while waiting:
        channel, index = waiting.pop()
        later = min((own for row, own in plan if row == channel and own > index), default=None)
        if (
            later is None
            or not lattice.rules.replicable[channel]
            or lattice.times[later] - lattice.times[index] > 2.001 * lattice.rules.step_near(lattice.times[index])
        ):
            continue
        if lattice.rules.gaps[channel] or lattice.rules.candidates.listed or scorer.method.study.runtime.out_of_time:
            continue
        first, second = plan[channel, index], plan[channel, later]
        middle = round((index * first + later * second) / (first + second))
        trial = plan if middle == index else lattice.shifted(plan, (channel, index), middle)
        trial = trial if trial is None or middle == later else lattice.shifted(trial, (channel, later), middle)
        if trial is not None and scorer.beats(
            trial, plan, (1e-7 if scorer.method.deterministic else 1e-3) * scorer.total_gain(plan)
        ):
            # The merged slot replaces the later one in the queue, so that it can merge again.
            plan, waiting[-1] = trial, (channel, middle)
    return plan
