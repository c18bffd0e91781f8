"""Plans on a fixed lattice of times: which are allowed, and how one becomes another."""

import math
from collections.abc import Iterator

import numpy as np

from oedengine.arrays import Array, nearest
from oedengine.plans.rules import Rules, Taken

Slot = tuple[int, int]
"""(channel, index of the time). A permanent device, with all its readings, is the one slot (channel, 0)."""
Placement = dict[Slot, int]
"""slot → count"""


def added(plan: Placement, slot: Slot, count: int = 1) -> Placement:
    changed = plan | {slot: plan.get(slot, 0) + count}
    if not changed[slot]:
        del changed[slot]
    return changed


class Lattice:
    def __init__(self, rules: Rules, times: Array, budget: float) -> None:
        self.rules, self.times, self.budget = rules, times, budget * (1 + 1e-12)
        self.costs = rules.candidates.costs
        self.devices = {channel: nearest(times, own) for channel, own in rules.devices.items()}
        since = times - rules.last[:, None]
        clear = (since >= rules.gaps[:, None] - rules.tolerance) & (since > rules.study.system.slack)
        clear |= rules.replicable[:, None] & (since <= rules.study.system.slack)
        self.allowed = rules.candidates.clear(times) & clear & (rules.most_readings[:, None] >= 1)
        for channel, own in self.devices.items():
            self.allowed[channel] = (np.arange(len(times)) == 0) & bool(len(own))
        self.required = self.place(list(rules.candidates.required_readings))

    def place(self, readings: list[Taken]) -> Placement:
        plan: Placement = {}
        places = nearest(self.times, np.array([time for _, time, _ in readings])).tolist()
        for (channel, _, count), place in zip(readings, places, strict=True):
            if channel in self.devices:
                plan[channel, 0] = 1
            else:
                plan[channel, place] = plan.get((channel, place), 0) + round(count)
        return plan

    def readings(self, plan: Placement) -> list[Taken]:
        return [
            (channel, float(self.times[index]), count)
            for (channel, own), count in sorted(plan.items())
            for index in self.devices.get(channel, [own])
        ]

    def counts(self, plan: Placement) -> Array:
        counts = np.zeros(self.allowed.shape)
        for (channel, index), count in plan.items():
            counts[channel, self.devices.get(channel, index)] = count
        return counts

    def by_slot(self, gain: Array) -> Array:
        """The gain of one more in each slot."""
        gain = gain.copy()
        for channel, own in self.devices.items():
            gain[channel, 0] = gain[channel, own].sum()
        return gain

    def spare(self, plan: Placement) -> float:
        return self.budget - sum(self.costs[channel] * count for (channel, _), count in plan.items())

    def movable(self, plan: Placement, slot: Slot) -> int:
        """How many of the slot's readings are not required."""
        return plan.get(slot, 0) - self.required.get(slot, 0)

    def free(self, plan: Placement, spare: float | None = None) -> Array:
        """`[channel, time]`: where one more reading may go."""
        rules, free, used = self.rules, self.allowed.copy(), np.zeros(len(self.costs))
        for (channel, index), count in plan.items():
            used[channel] += count
            if reach := max(rules.gaps[channel] - rules.tolerance, 0):
                first = self.times.searchsorted(self.times[index] - reach, "right")
                free[channel, first : self.times.searchsorted(self.times[index] + reach)] = False
        for channel, index in plan:
            free[channel, index] = rules.replicable[channel] and channel not in self.devices
        free[(used >= rules.most_readings) | (self.costs > (self.spare(plan) if spare is None else spare))] = False
        return free

    def room(self, plan: Placement, channel: int) -> float:
        """How many more readings the budget and max_readings allow on a channel."""
        used = sum(count for (own, _), count in plan.items() if own == channel)
        return min(math.floor(self.spare(plan) / self.costs[channel]), self.rules.most_readings[channel] - used)

    def shifted(self, plan: Placement, slot: Slot, target: int) -> Placement | None:
        """Move a slot's readings to another time, pushing on those that come too close. None if that is barred."""
        channel, index = slot
        direction, rules = 1 if target > index else -1, self.rules
        ahead = sorted(
            (own for row, own in plan if row == channel and direction * (own - index) > 0), reverse=direction < 0
        )
        apart = max(rules.gaps[channel] - rules.tolerance, 0 if rules.replicable[channel] else rules.study.system.slack)
        moves = [(index, target)]
        for other in ahead if apart else ():
            clear = self.times[moves[-1][1]] + direction * apart if 0 <= moves[-1][1] < len(self.times) else math.nan
            if not direction * (self.times[other] - clear) < 0:
                break
            moves.append(
                (other, int(self.times.searchsorted(clear, "left" if direction > 0 else "right")) - (direction < 0))
            )
        moved = dict(plan)
        for old, new in moves:
            if not 0 <= new < len(self.times) or not self.allowed[channel, new] or (channel, old) in self.required:
                return None
            del moved[channel, old]
        for old, new in moves:
            moved[channel, new] = moved.get((channel, new), 0) + plan[channel, old]
        return moved

    def all_plans(self, limit: int) -> list[Placement] | None:
        """Every plan to which nothing can be added, unless there are more than `limit`."""
        slots, most = int(self.free(self.required).sum()), self.spare(self.required) / self.costs.min()
        if (
            most > 200
            or math.comb(slots, min(int(self.spare(self.required) / self.costs.max()), slots // 2)) > 50 * limit
        ):
            return None
        visits, plans = 0, []
        for visits, (plan, full) in enumerate(self._extensions(self.required, 0)):
            plans += [plan] if full else []
            # Every subset of its further slots is a plan to visit too.
            if len(plans) > limit or max(visits, 2 ** (len(plan) - len(self.required)) - 1) > 3 * limit:
                return None
        return plans

    def _extensions(self, plan: Placement, first: int) -> Iterator[tuple[Placement, bool]]:
        free = np.flatnonzero(self.free(plan))
        yield plan, not len(free)
        for flat in free[free >= first].tolist():
            yield from self._extensions(added(plan, divmod(flat, len(self.times))), flat)
