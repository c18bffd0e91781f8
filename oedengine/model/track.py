"""Draws that have been solved once, and can be read at any times."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from oedengine.arrays import Array
from oedengine.model.paths import Paths
from oedengine.ode.solver import Solution, Start
from oedengine.results import Notice

_NUMBERS_IN_A_PART = 2**21


def unpack(times: Array, values: Array, notices: tuple[Notice, ...]) -> Paths:
    """From the solver's `[side, variable, column, time, draw]`."""
    before = unpack(times, values[1:], ()) if len(values) > 1 else None
    return Paths(times, values[0, :, 0], values[0, :, 1:] if values.shape[2] > 1 else None, before, notices)


@dataclass(frozen=True)
class Track:
    begin: Start
    solution: Solution | None
    """None if nothing moves, or if the steps would take too much memory. Then each reading solves again."""
    read: Callable[[Array, bool], Array]
    """The solver's values at some times, and whether before the inputs too."""
    notices: tuple[Notice, ...]
    chosen: Array | None = None

    @property
    def start(self) -> float:
        return self.begin.first

    @property
    def stop(self) -> float:
        return self.begin.last

    @property
    def initial(self) -> Array:
        """`[variable, draw]`"""
        x = self.begin.x[:, 0]
        return x if self.chosen is None else x[:, self.chosen]

    def of(self, draws: Array, notices: tuple[Notice, ...] = ()) -> "Track":
        """Only the draws that this mask marks, of all that were solved."""
        return replace(self, chosen=None if draws.all() else np.flatnonzero(draws), notices=(*self.notices, *notices))

    def _values(self, times: Array, before: bool) -> Array:
        values = self.read(times, before)
        return values if self.chosen is None else values[..., self.chosen]

    def at(self, times: Array, before: bool = False) -> Array:
        """`[variable, column, time, draw]`, at times in any order. Columns after the first are the tangents."""
        order = np.argsort(times)
        return self._values(times[order], before)[int(before)][:, :, np.argsort(order)]

    def each_at(self, times: Array) -> Array:
        """As `at`, for `times[time, draw]` of each draw's own. It needs the `solution`, unless nothing moves."""
        if self.solution is None or (times == times[:, :1]).all():
            distinct, places = np.unique(times[:, 0], return_inverse=True)
            return self._values(distinct, False)[0][:, :, places]
        order = np.argsort(times, axis=0)
        values = self.solution.at(np.take_along_axis(times, order, axis=0))[0]
        return np.take_along_axis(values, np.argsort(order, axis=0)[None, None], axis=2)

    def paths(self, times: Array) -> Paths:
        """At ascending times."""
        return unpack(times, self._values(times, self.begin.doses.meet(times, self.begin.slack)), self.notices)

    def parts(self, times: int) -> list[slice]:
        """So many times in stretches that are best read one by one, as what is made of each stays in the cache."""
        size = max(_NUMBERS_IN_A_PART // self.begin.x.size, 8) if self.solution else max(times, 1)
        return [slice(first, first + size) for first in range(0, times, size)]

    def step_ends(self, draw: int = 0) -> Array:
        """The times at which the solver's steps ended. They are close together where the path changes fast."""
        return self.solution.step_ends(draw)[0] if self.solution else np.array([self.start, self.stop])

    def breaks(self, draw: int = 0) -> Array:
        """The times inside the span at which this draw meets an input, or a switch of the drift."""
        if self.solution is None:
            return np.empty(0)
        ends, restarts = self.solution.step_ends(draw)
        slack = self.begin.slack
        return np.unique(ends[restarts & (ends > self.start + slack) & (ends < self.stop - slack)])
