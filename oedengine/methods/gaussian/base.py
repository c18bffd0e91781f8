"""What `kalman` and `linearised` share: a criterion on their times, and the refinement of integrals over time."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Protocol, Self

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.methods.base import Estimate, EstimateOptions, Method
from oedengine.methods.gaussian.nodes import FINEST
from oedengine.results import Notice, distinct


class Criterion(Protocol):
    notices: list[Notice]

    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]: ...

    def variances(self, counts: Array) -> Array: ...


class GaussianMethod(Method):
    deterministic = True

    @abstractmethod
    def _build(self) -> Criterion: ...

    @cached_property
    def criterion(self) -> Criterion:
        return self._build()

    @property
    def convex(self) -> bool:
        return True

    @property
    def quadrature(self) -> int | None:
        """The level of the Gauss points in time, or None if there is no need for any."""
        return self.resolution.steps if self.study.objective.running else None

    @property
    def notices(self) -> list[Notice]:
        return distinct(self.criterion.notices)

    def _plan_effort(self, size: int, draws: int) -> int:
        """For so many variables and draws. The constants are seconds, fitted to timings of the sweeps."""
        seconds = 6e-5 + draws * len(self.times) * (2e-8 + 2e-9 * size**2 + 2e-10 * size**3 * self.system.noisy)
        return int(min(max(3 / seconds, 250), 30_000))

    def estimate(self, counts: Array, options: EstimateOptions) -> Estimate:
        counts = np.ascontiguousarray(counts, dtype=float)
        if not counts.flags.writeable:
            counts = counts.copy()
        value, gain = self.criterion.score(counts, options.gain)
        return Estimate(
            value,
            gain=gain,
            variances=self.criterion.variances(counts) if options.variances else NOTHING,
            published=gain if options.published else None,
        )

    def change(self, other: Self, counts: Array) -> float:
        """How far the other's value is from this one's, as a share. A log det near 0 is judged in absolute terms."""
        ours, theirs = (method.estimate(counts, EstimateOptions(gain=False)).value for method in (self, other))
        if ours == theirs or math.isinf(ours) or math.isinf(theirs):
            return 0.0
        return abs(ours - theirs) / self.study.objective.scale(ours)

    def refine_in_time(self, counts: Array) -> tuple[Self, list[Notice]]:
        method, change = self, 0.0
        while method.quadrature is not None and method.quadrature < FINEST and not self.study.runtime.out_of_time:
            if (change := method.change(method.finer("steps"), counts)) < 2e-4:
                break
            method = method.finer("steps")
        if change < 1e-3:
            return method, []
        message = (
            f"The integral over time has not settled: the last refinement changed it by {change:.1%}. "
            "More time.points would help."
        )
        return method, [Notice(code="unsettled", message=message)]
