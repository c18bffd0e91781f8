"""What `kalman` and `linearised` share: a scorer built for their times, and the refinement of integrals over time."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.methods.base import Ask, Estimate, Method
from oedengine.methods.gaussian.nodes import FINEST
from oedengine.results import Notice

_LEVELS = FINEST + 1


class Scorer(Protocol):
    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]: ...

    def variances(self, counts: Array) -> Array: ...


class GaussianMethod(Method):
    """`level` is the quadrature's level, plus `FINEST + 1` for each time that the draws were multiplied."""

    exact = True

    @abstractmethod
    def _build(self) -> Scorer: ...

    @cached_property
    def scorer(self) -> Scorer:
        return self._build()

    @property
    def convex(self) -> bool:
        return True

    @property
    def quadrature(self) -> int | None:
        """The level of the Gauss points in time, or None if there is no need for any."""
        return self.level % _LEVELS if self.model.goal.running else None

    @property
    def growth(self) -> int:
        return self.level // _LEVELS

    def grown(self, steps: int) -> Self:
        return type(self)(self.model, self.times, self.level + steps * _LEVELS)

    def estimate(self, counts: Array, ask: Ask) -> Estimate:
        counts = np.ascontiguousarray(counts, dtype=float)
        if not counts.flags.writeable:
            counts = counts.copy()
        value, gain = self.scorer.score(counts, ask.gain)
        return Estimate(
            value,
            gain=gain,
            variances=self.scorer.variances(counts) if ask.variances else NOTHING,
            published=gain if ask.published else None,
        )

    def change(self, other: Self, counts: Array) -> float:
        """How far the other's value is from this one's, as a share. A log det near 0 is judged in absolute terms."""
        ours, theirs = (method.estimate(counts, Ask(gain=False)).value for method in (self, other))
        if ours == theirs or math.isinf(ours) or math.isinf(theirs):
            return 0.0
        goal = self.model.goal
        weight = goal.final + goal.running * (self.model.end - self.model.now)
        least = weight * {"variance": 0.0, "information": 1e-9, "logdet": 0.1}[goal.kind]
        return abs(ours - theirs) / max(abs(ours), abs(theirs), least)

    def refine_in_time(self, counts: Array) -> tuple[Self, list[Notice]]:
        method, change = self, 0.0
        while method.quadrature is not None and method.quadrature < FINEST and not self.model.runtime.out_of_time:
            if (change := method.change(method.finer(), counts)) < 2e-4:
                break
            method = method.finer()
        if change < 1e-3:
            return method, []
        message = (
            f"The integral over time has not settled: the last refinement changed it by {change:.1%}. "
            "More time.points would help."
        )
        return method, [Notice(code="unsettled", message=message)]
