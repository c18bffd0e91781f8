"""What `kalman` and `linearised` share: a criterion on their times."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.methods.base import Axis, Estimate, EstimateOptions, Method
from oedengine.methods.gaussian.additions import has_additions
from oedengine.methods.gaussian.nodes import FINEST
from oedengine.results import Notice, distinct
from oedengine.runtime import Runtime

# The errors of an integral over time at which to refine it, and to warn.
_QUADRATURE_ERRORS = 2e-4, 1e-3


class Criterion(Protocol):
    notices: list[Notice]

    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]: ...

    def additions(self, counts: Array, count: float) -> Array | None: ...

    def variances(self, counts: Array) -> Array: ...

    def covariance(self, counts: Array) -> Array | None: ...


class Averaged:
    """The mean of criteria on separate draws. Each is small enough for the cache, and threads share them out."""

    def __init__(self, runtime: Runtime, parts: Sequence[Criterion], draws: Sequence[int]) -> None:
        self._runtime, self._parts, self._shares = runtime, parts, np.array(draws) / sum(draws)
        self.notices = [notice for part in parts for notice in part.notices]

    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]:
        values, gains = zip(*self._runtime.map(lambda part: part.score(counts, with_gain), self._parts), strict=True)
        return float(self._shares @ values), np.tensordot(self._shares, gains, 1)

    def additions(self, counts: Array, count: float) -> Array | None:
        found = self._runtime.map(lambda part: part.additions(counts, count), self._parts)
        tables = [table for table in found if table is not None]
        return np.tensordot(self._shares, tables, 1) if len(tables) == len(found) else None

    def variances(self, counts: Array) -> Array:
        return self._shares @ np.array(self._runtime.map(lambda part: part.variances(counts), self._parts))

    def covariance(self, counts: Array) -> Array | None:
        found = [covariance for part in self._parts if (covariance := part.covariance(counts)) is not None]
        return np.tensordot(self._shares, found, 1) if len(found) == len(self._parts) else None


class GaussianMethod(Method):
    deterministic = convex = True

    @abstractmethod
    def _build(self) -> Criterion: ...

    @cached_property
    def criterion(self) -> Criterion:
        return self._build()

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
        counts = np.require(counts, float, ["C", "W"])
        value, gain = self.criterion.score(counts, options.gain)
        variances = self.criterion.variances(counts) if options.variances else NOTHING
        return Estimate(value, gain=gain, variances=variances, published=gain if options.published else None)

    def covariance(self, counts: Array) -> Array | None:
        return self.criterion.covariance(np.require(counts, float, ["C", "W"]))

    def additions(self, counts: Array, count: float) -> Array | None:
        return self.criterion.additions(counts, count) if has_additions(self.study) else None

    def axes(self) -> list[Axis]:
        if self.quadrature is None:
            return []
        warning = ("unsettled", "the finest rule for the integral over time", "More time.points would help")
        return [Axis("steps", *_QUADRATURE_ERRORS, self.quadrature < FINEST, warning)]
