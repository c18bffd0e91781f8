"""Many draws that several designs are scored on. They are solved once, for the times of all those designs."""

from dataclasses import dataclass, field

import numpy as np

from oedengine.arrays import Array
from oedengine.model.ode import AS_NEEDED
from oedengine.model.paths import Paths
from oedengine.results import Notice, distinct
from oedengine.study import Study

_MOST_KEPT = 2**23
_BLOCK = 2048


@dataclass
class Expected:
    """The times of the designs that are yet to be scored. They change what is kept, and never a digit."""

    times: Array = field(default_factory=lambda: np.empty(0))


class Solved:
    """Signals `[row, time, draw]` of the prior's draws `z[coordinate, draw]`. They are NaN where the model fails."""

    def __init__(self, study: Study, z: Array, expected: Expected) -> None:
        self._study, self._z, self._expected = study, z, expected
        self._times, self._table, self._known = np.empty(0), np.empty(0), np.zeros(0, dtype=bool)

    @property
    def keeps(self) -> bool:
        rows = len(self._study.system.sensors.row_channel)
        return 0 < rows * len(self._expected.times) * self._z.shape[1] <= _MOST_KEPT

    def _open(self) -> None:
        if self._times is not self._expected.times:
            self._times, self._known = self._expected.times, np.zeros(self._z.shape[1], dtype=bool)
            self._table = np.empty((len(self._study.system.sensors.row_channel), len(self._times), len(self._known)))

    def _read(self, paths: Paths) -> Array:
        system = self._study.system
        return paths.per_row(system, lambda side: system.sensors.signal(side.times[:, None], side.x))

    def _solve(self, draws: Array, times: Array) -> Array:
        # The last step is cut short at the last time, so each solve goes on to the end, whatever is read.
        paths, works = self._study.ode.glimpse(self._z[:, draws], np.append(times, self._study.system.end))
        return np.where(works, self._read(paths)[:, :-1], np.nan)

    def signals(self, draws: Array, times: Array) -> Array:
        if not (self.keeps and np.isin(times, self._expected.times).all()):
            return self._solve(draws, times)
        self._open()
        if len(new := draws[~self._known[draws]]):
            self._table[:, :, new], self._known[new] = self._solve(new, self._times), True
        return self._table[:, self._times.searchsorted(times)[:, None], draws]

    def screen(self) -> tuple[Notice, ...] | None:
        """The solver's warnings, or None if the model fails for a draw. The same solves give what it `keeps`."""
        ode, notices = self._study.ode, list[Notice]()
        self._open()
        for first in range(0, len(self._known), _BLOCK):
            block = slice(first, first + _BLOCK)
            usable, track = ode.usable(ode.starts(self._z[:, block]), None, AS_NEEDED)
            if not usable.all():
                return None
            self._table[:, :, block], self._known[block] = self._read(track.paths(self._times)), True
            notices += track.notices
        return tuple(distinct(notices))
