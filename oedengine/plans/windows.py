"""How early or late each reading may be taken."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from oedengine.arrays import Array, nearest
from oedengine.methods.base import EstimateOptions
from oedengine.methods.sampled import paired_error
from oedengine.plans.lattice import added
from oedengine.plans.moves import PlanScorer
from oedengine.plans.packing import MANY_READINGS
from oedengine.plans.rules import Taken

# A window loses no more than cutting the budget by this share would.
_BUDGET_CUT = 0.01
# Times inside each side of a window that are scored: the deepest dips of the gain, and others spread evenly.
_DIPS, _CHECKS = 2, 8


class WindowFinder:
    """Finds how far one slot's readings can move while the others stay."""

    def __init__(self, scorer: PlanScorer, readings: list[Taken]) -> None:
        plan = scorer.lattice.place(readings)
        self._scorer, self._plan, self._times = scorer, plan, scorer.lattice.times
        study = scorer.method.study
        self._open, self._jumps = scorer.lattice.rules.candidates.clear(self._times), scorer.lattice.rules.jumps
        self._counts, self._merit = scorer.lattice.counts(plan), scorer.merit(plan)
        self._allowed, self._gain = _BUDGET_CUT * scorer.total_gain(plan), scorer.gain(plan)
        if scorer.method.deterministic:
            cut = scorer.method.estimate((1 - _BUDGET_CUT) * scorer.lattice.counts(plan), EstimateOptions(gain=False))
            self._allowed = scorer.merit(plan) - study.objective.sense * cut.value

    def _ahead(self, channel: int, index: int, direction: int) -> Array:
        """The places from this one on, for as long as the channel may read."""
        ahead = np.arange(index, len(self._times)) if direction > 0 else np.arange(index, -1, -1)
        return ahead[: max(np.argmin(np.append(self._open[channel, ahead], False)), 1)]

    def anywhere(self, channel: int, time: float) -> tuple[float, float] | None:
        """As far as the channel may read, if even leaving these readings out loses too little to matter."""
        scorer, slot = self._scorer, (channel, int(nearest(self._times, time)))
        if slot in scorer.lattice.required or self._plan[slot] * self._gain[slot] > self._allowed:
            return None
        self._counts[slot] = 0
        without = scorer.method.estimate(self._counts, replace(scorer.options, gain=False)).value
        self._counts[slot] = self._plan[slot]
        if not self._merit - scorer.method.study.objective.sense * without <= self._allowed:
            return None
        early, late = (float(self._times[self._ahead(*slot, direction)[-1]]) for direction in (-1, 1))
        return early, late

    def window(self, channel: int, time: float, quick: bool) -> tuple[float, float]:
        """`quick` takes the loss from the gain without the readings, which is exact only to first order."""
        scorer = self._scorer
        (slot,) = scorer.lattice.place([(channel, time, 1)])
        index = slot[1]
        if slot in scorer.lattice.required:
            return float(self._times[index]), float(self._times[index])
        count, merit = self._plan[slot], scorer.merit(self._plan)
        rest = added(self._plan, slot, -count)
        if (table := scorer.additions(rest, count)) is not None:
            losses = table[slot] - table[channel]
            return self._edge_of(losses, self._ahead(*slot, -1)), self._edge_of(losses, self._ahead(*slot, 1))

        # In a large plan the gain hardly changes without one reading, and it only says where to look.
        without = self._plan if len(self._plan) > MANY_READINGS and not (quick or scorer.method.deterministic) else rest

        def exact_loss(other: int) -> float:
            moved = added(rest, (channel, other), count)
            doubt = 0.0 if scorer.method.deterministic else paired_error(*map(scorer.estimate, (moved, self._plan)))
            return merit - scorer.merit(moved) + doubt

        def first_order_loss(other: int) -> float:
            gain = scorer.gain(without)[channel]
            return (
                count
                * math.sqrt(scorer.gain(self._plan)[slot] / max(gain[index], 1e-300))
                * (gain[index] - gain[other])
            )

        def edge(direction: int) -> float:
            ahead = self._ahead(channel, index, direction)
            guess, gain = scorer.lattice.rules.step_near(time), scorer.gain(without)[channel]
            if quick or not scorer.method.deterministic:
                # Sampled values are costly, so their search starts from the first-order edge.
                rough = self._edge(ahead, first_order_loss, guess, gain, len(ahead))
                if quick:
                    return rough
                guess = abs(rough - time)
            return self._edge(ahead, exact_loss, guess, gain, _CHECKS if scorer.method.deterministic else 0)

        return edge(-1), edge(1)

    def is_exact(self, channel: int, time: float) -> bool:
        """Whether the loss is known at every time at once, so that a quick window is no estimate."""
        slot = channel, int(nearest(self._times, time))
        return self._scorer.additions(added(self._plan, slot, -self._plan[slot]), self._plan[slot]) is not None

    def _edge_of(self, losses: Array, ahead: Array) -> float:
        own = np.append(0.0, losses[ahead[1:]])
        outer = int(np.argmin(np.append(own <= self._allowed, False)))
        near = {place: float(own[place]) for place in range(max(outer - 2, 0), min(outer + 1, len(own)))}
        return self._between(ahead, outer - 1, outer, near)

    def _edge(self, ahead: Array, loss_at: Callable[[int], float], guess: float, gain: Array, checks: int) -> float:
        """A search by strides can step over a dip, so the times that it passed are checked, and it is begun again."""
        while True:
            edge, inner = self._crossing(ahead, loss_at, guess)
            passed = gain[ahead[: inner + 1]]
            dips = 1 + np.flatnonzero((passed[1:-1] < passed[:-2]) & (passed[1:-1] <= passed[2:]))
            deepest = dips[np.argsort(passed[dips], kind="stable")[:_DIPS]]
            spread = np.linspace(0, inner, min(checks, inner) + 1).astype(int)
            suspects = np.setdiff1d(np.concatenate([dips[:1], deepest, spread]), [0, inner])
            failed = next((at for at in suspects.tolist() if not loss_at(int(ahead[at])) <= self._allowed), None)
            if failed is None:
                return edge
            ahead = ahead[: failed + 1]
            guess = abs(self._times[ahead[-1]] - self._times[ahead[0]])

    def _crossing(self, ahead: Array, loss_at: Callable[[int], float], guess: float) -> tuple[float, int]:
        """A time at which the loss reaches its limit, and the last place in `ahead` before it."""
        index = ahead[0]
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
                and losses[inner] > 0
                and not self._scorer.lattice.rules.candidates.listed
            ):
                break
            # The loss grows about as the square of the distance. Strides are bounded so as not to step over a dip.
            factor = math.sqrt(self._allowed / loss) if 0 < loss < math.inf else 2.0 if loss <= 0 else 0.25
            factor = min(max(1.1 * factor, 1.25), 2.0) if inner == probe else min(max(0.9 * factor, 0.1), 0.8)
            probe = self._next(distance, factor * distance[probe], inner, outer)
        if self._scorer.method.deterministic and 1 < inner < len(ahead) - 1 and losses[inner] < self._allowed / 2:
            losses[inner - 1] = loss_at(int(ahead[inner - 1]))
        return self._between(ahead, inner, outer, losses), inner

    @staticmethod
    def _next(distance: Array, wanted: float, inner: int, outer: int) -> int:
        return min(max(int(distance.searchsorted(wanted)), inner + 1), outer - 1)

    def _between(self, ahead: Array, inner: int, outer: int, losses: dict[int, float]) -> float:
        """The edge by the chord, which is safe where the loss is convex, or by the slope before it if that is less."""
        safe, rules = float(self._times[ahead[inner]]), self._scorer.lattice.rules
        if outer == len(ahead) or rules.candidates.listed or not math.isfinite(losses[outer]):
            return safe
        unsafe, slack = float(self._times[ahead[outer]]), rules.study.system.slack
        if ((self._jumps >= min(safe, unsafe) - slack) & (self._jumps <= max(safe, unsafe) + slack)).any():
            return safe
        rise = losses[outer] - losses[inner]
        if inner - 1 in losses:
            stretch = (unsafe - safe) / (safe - float(self._times[ahead[inner - 1]]))
            rise = max(rise, stretch * (losses[inner] - losses[inner - 1]))
        return safe + (unsafe - safe) * max(self._allowed - losses[inner], 0) / (rise or math.inf)
