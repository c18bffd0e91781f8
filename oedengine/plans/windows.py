"""How early or late each reading may be taken."""

import math
from collections.abc import Callable

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Ask
from oedengine.plans.board import Slot, added
from oedengine.plans.moves import Judge
from oedengine.plans.rules import Taken

_CUT = 0.01


class Leeway:
    """Finds where a slot's readings can go alone, losing less than a 1% cut of every reading would."""

    def __init__(self, judge: Judge, readings: list[Taken]) -> None:
        plan = judge.board.place(readings)
        self._judge, self._plan, self._times = judge, plan, judge.board.times
        model = judge.method.model
        self._open = model.sensors.open(self._times)
        self._jumps = np.union1d(model.breaks, model.sensors.signal.switches(model.start, model.end))
        self._allowed = _CUT * judge.earned(plan)
        if judge.method.exact:
            cut = judge.method.estimate((1 - _CUT) * judge.board.counts(plan), Ask(gain=False))
            self._allowed = judge.merit(plan) - model.goal.sense * cut.value

    def window(self, channel: int, time: float, quick: bool) -> tuple[float, float]:
        """`quick` takes the loss from the gain without the readings, which is exact only to first order."""
        judge = self._judge
        (slot,) = judge.board.place([(channel, time, 1)])
        index = slot[1]
        if slot in judge.board.required:
            return float(self._times[index]), float(self._times[index])
        count, merit = self._plan[slot], judge.merit(self._plan)
        rest = added(self._plan, slot, -count)

        def exactly(other: int) -> float:
            return merit - judge.merit(added(rest, (channel, other), count))

        def roughly(other: int) -> float:
            gain = judge.gain(rest)[channel]
            return (
                count * math.sqrt(judge.gain(self._plan)[slot] / max(gain[index], 1e-300)) * (gain[index] - gain[other])
            )

        def edge(way: int) -> float:
            step = judge.board.rules.step
            if judge.method.exact and not quick:
                return self._edge(slot, way, exactly, step)
            # Sampled values are dear, so they only correct the first-order answer.
            rough = self._edge(slot, way, roughly, step)
            return rough if quick else self._edge(slot, way, exactly, abs(rough - self._times[index]))

        return edge(-1), edge(1)

    def _edge(self, slot: Slot, way: int, loss_at: Callable[[int], float], guess: float) -> float:
        channel, index = slot
        ahead = np.arange(index, len(self._times)) if way > 0 else np.arange(index, -1, -1)
        ahead = ahead[: np.argmin(np.append(self._open[channel, ahead], False))]
        distance = np.abs(self._times[ahead] - self._times[index])
        inner, outer, losses = 0, len(ahead), {0: 0.0}
        probe = self._next(distance, guess, inner, outer)
        while inner + 1 < outer:
            losses[probe] = loss = loss_at(int(ahead[probe]))
            inner, outer = (probe, outer) if loss <= self._allowed else (inner, probe)
            if (
                outer < len(ahead)
                and inner
                and distance[outer] < 1.3 * distance[inner]
                and not self._judge.board.rules.candidates.listed
            ):
                break
            # The loss grows about as the square of the distance. Bounded strides keep a dip from being leapt.
            factor = math.sqrt(self._allowed / loss) if 0 < loss < math.inf else 2.0 if loss <= 0 else 0.25
            factor = min(max(1.1 * factor, 1.25), 2.0) if inner == probe else min(max(0.9 * factor, 0.1), 0.8)
            probe = self._next(distance, factor * distance[probe], inner, outer)
        return self._between(ahead, inner, outer, losses)

    @staticmethod
    def _next(distance: Array, wanted: float, inner: int, outer: int) -> int:
        return min(max(int(distance.searchsorted(wanted)), inner + 1), outer - 1)

    def _between(self, ahead: Array, inner: int, outer: int, losses: dict[int, float]) -> float:
        """Along the chord, which errs on the safe side where the loss curves upward."""
        safe, rules = float(self._times[ahead[inner]]), self._judge.board.rules
        if outer == len(ahead) or rules.candidates.listed or not math.isfinite(losses[outer]):
            return safe
        unsafe, slack = float(self._times[ahead[outer]]), rules.model.slack
        if ((self._jumps >= min(safe, unsafe) - slack) & (self._jumps <= max(safe, unsafe) + slack)).any():
            return safe
        return safe + (unsafe - safe) * max(self._allowed - losses[inner], 0) / (
            losses[outer] - losses[inner] or math.inf
        )
