"""Improving a plan by shifts and exchanges. The gain proposes; the value, on common random numbers, decides."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import SupportsInt

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Ask, Estimate, Method
from oedengine.methods.sampled import paired_error
from oedengine.plans.board import Board, Placement, Slot, added

_REMEMBERED = 64


class Judge:
    """Scores plans on one board."""

    def __init__(self, method: Method, board: Board, stream: tuple[int, ...]) -> None:
        self.board, self.method = board, method
        self.asked = 0
        """Counts every request, remembered or not, so that a resumed search spends its effort alike."""
        self._ask = Ask(samples=getattr(method, "search_samples", 1), stream=stream, whole=True, paired=True)
        self._known: dict[tuple[frozenset[tuple[Slot, int]], bool], Estimate] = {}

    def estimate(self, plan: Placement, gain: bool = False) -> Estimate:
        self.asked += 1
        key = (frozenset(plan.items()), gain)
        found = self._known.pop(key, None)
        if found is None:
            self.method.model.runtime.check()
            found = self.method.estimate(self.board.counts(plan), replace(self._ask, gain=gain))
        self._known[key] = found
        if len(self._known) > _REMEMBERED:
            del self._known[next(iter(self._known))]
        return found

    def merit(self, plan: Placement) -> float:
        return self.method.model.goal.sense * self.estimate(plan).value

    def gain(self, plan: Placement) -> Array:
        return self.board.by_slot(self.estimate(plan, gain=True).gain)

    def earned(self, plan: Placement) -> float:
        """What the value gains for each relative increase of every reading."""
        gain = self.gain(plan)
        return float(sum(gain[slot] * count for slot, count in plan.items()))

    def beats(self, trial: Placement, plan: Placement, allowance: float = 0.0) -> bool:
        """Whether the trial is better by more than its sampling error, or worse by less than the allowance."""
        first, second = self.estimate(trial), self.estimate(plan)
        if not (math.isfinite(first.value) and math.isfinite(second.value)):
            return math.isfinite(first.value)
        margin = 1e-12 * abs(second.value) + paired_error(first, second) / 2
        return self.method.model.goal.sense * (first.value - second.value) > (
            -allowance - margin if allowance else margin
        )

    def best(self, plan: Placement, trials: Iterator[Placement]) -> Placement:
        for trial in trials:
            if self.method.model.runtime.out_of_time:
                break
            plan = trial if trial != plan and self.beats(trial, plan) else plan
        return plan


def _slot(board: Board, flat: SupportsInt) -> Slot:
    return divmod(int(flat), len(board.times))


def refill(judge: Judge, plan: Placement, enough: int = 24) -> Placement:
    """Spend what is left where the gain for its cost is highest. Beyond `enough` readings, several go in at once."""
    board = judge.board
    while (free := board.free(plan)).any():
        worth = judge.gain(plan) / board.costs[:, None]
        enough = 1 if judge.method.model.runtime.out_of_time and math.isfinite(judge.merit(plan)) else enough
        share = max(1, int(board.spare(plan) / board.costs[free.any(axis=1)].min() / enough))
        while share > 0 and free.any():
            slot = _slot(board, np.argmax(np.where(free, worth, -1)))
            piles = board.rules.stacks[slot[0]] and slot[0] not in board.devices
            count = max(1, int(min(share, board.room(plan, slot[0])))) if piles else 1
            plan, share = added(plan, slot, count), share - count
            free = board.free(plan)
    return plan


def promising(board: Board, gain: Array, free: Array, breadth: int) -> list[Slot]:
    """Free slots by their gain for the cost: all if there are few, or else the peaks first."""
    worth = np.where(free, gain / board.costs[:, None], -1)
    padded = np.pad(worth, ((0, 0), (1, 1)), constant_values=-1)
    peaks = (worth > padded[:, :-2]) & (worth >= padded[:, 2:])
    flats = np.flatnonzero(free if free.sum() <= breadth or board.rules.candidates.listed else free & peaks)
    order = np.lexsort((-worth.flat[flats], ~peaks.flat[flats]))
    return [_slot(board, flat) for flat in flats[order[:breadth]]]


def shift(judge: Judge, plan: Placement, slot: Slot) -> Placement:
    """Slide a slot's readings in time with doubling strides, for as long as that helps."""
    board, (channel, start) = judge.board, slot
    if channel in board.devices:
        return plan
    for way in (1, -1):
        best, stride = plan, 1
        while not judge.method.model.runtime.out_of_time:
            trial = board.shifted(plan, slot, start + way * stride)
            if trial is None or not (judge.method.exact or stride > 1 or _uphill(judge, plan, trial)):
                break
            # One step of a sampled search may be lost in the noise, where four are not.
            if judge.beats(trial, best):
                best = trial
            elif judge.method.exact or stride > 1:
                break
            stride *= 2 if best is trial else 4
        if best is not plan:
            return best
    return plan


def _uphill(judge: Judge, plan: Placement, trial: Placement) -> bool:
    gain = judge.gain(plan)
    return sum(gain[slot] * count for slot, count in trial.items()) > judge.earned(plan)


def exchange(judge: Judge, plan: Placement, slot: Slot, breadth: int) -> Placement:
    """Take one reading away, and try its cost elsewhere."""
    board = judge.board
    if board.movable(plan, slot) <= 0:
        return plan
    rest = added(plan, slot, -1)
    free = board.free(rest)
    free[slot] = False
    others = promising(board, judge.gain(rest), free, breadth)
    return judge.best(plan, (refill(judge, added(rest, other)) for other in others))


def trade_up(judge: Judge, plan: Placement, breadth: int) -> Placement:
    """Add a reading that no single one could pay for, and drop those that are worth least until it is paid."""
    board = judge.board
    cheapest = min((board.costs[channel] for channel, _ in plan), default=math.inf)
    free = board.free(plan, board.spare(board.required)) & (board.costs > cheapest)[:, None]

    def paid(slot: Slot) -> Placement:
        trial = added(plan, slot)
        while board.spare(trial) < 0:
            worth = judge.gain(trial) / board.costs[:, None]
            victims = [other for other in sorted(trial) if board.movable(trial, other) > (other == slot)]
            victim = min(victims, key=lambda other: worth[other])
            needed = math.ceil(-board.spare(trial) / board.costs[victim[0]] / 2)
            trial = added(trial, victim, -min(needed, board.movable(trial, victim) - (victim == slot)))
        return refill(judge, trial)

    return judge.best(plan, map(paid, promising(board, judge.gain(plan), free, breadth))) if free.any() else plan


def merge(judge: Judge, plan: Placement) -> Placement:
    """Join neighbours that have all but met, where that costs next to nothing."""
    board = judge.board
    waiting = sorted(plan, reverse=True)
    while waiting:
        channel, index = waiting.pop()
        later = min((own for row, own in plan if row == channel and own > index), default=None)
        if (
            later is None
            or not board.rules.stacks[channel]
            or board.times[later] - board.times[index] > 2.001 * board.rules.step
        ):
            continue
        if board.rules.gaps[channel] or board.rules.candidates.listed or judge.method.model.runtime.out_of_time:
            continue
        first, second = plan[channel, index], plan[channel, later]
        middle = round((index * first + later * second) / (first + second))
        trial = plan if middle == index else board.shifted(plan, (channel, index), middle)
        trial = trial if trial is None or middle == later else board.shifted(trial, (channel, later), middle)
        if trial is not None and judge.beats(trial, plan, (1e-7 if judge.method.exact else 1e-3) * judge.earned(plan)):
            # The joined readings take the later one's turn, and may join the next as well.
            plan, waiting[-1] = trial, (channel, middle)
    return plan
