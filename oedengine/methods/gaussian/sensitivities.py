"""The slopes of readings and quantities along paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.model.system import System
from oedengine.study import Study

_FEW_VARIABLES = 12


def _carried(sensitivities: Array, paths: Paths) -> Array:
    """`[row, variable, time, draw]` times the paths' tangents, if they have any."""
    if paths.tangents is None:
        return sensitivities
    # A reading depends on few of the variables, and a track holds only those.
    carried = np.zeros((len(sensitivities), *paths.tangents.shape[1:]))
    for row, used in enumerate(np.asarray(sensitivities.any(axis=(2, 3)))):
        if used.sum() > _FEW_VARIABLES:
            np.einsum("vtm,vctm->ctm", sensitivities[row], paths.tangents, out=carried[row])
            continue
        for variable in np.flatnonzero(used):
            carried[row] += sensitivities[row, variable] * paths.tangents[variable]
    return carried


def sensor_sensitivities(system: System, paths: Paths) -> Array:
    """Of the whitened readings, as `[row, coordinate, time, draw]`."""
    jacobian = system.sensors.whitened_jacobian
    return paths.per_row(system, lambda side: _carried(jacobian(side.times[:, None], side.x), side))


def quantity_sensitivities(study: Study, paths: Paths) -> Array:
    """`[draw, time, quantity, coordinate]`"""
    quantities = study.objective.quantities
    quantities.finite(paths.times[:, None], paths.x)
    return _carried(quantities.jacobian.finite(paths.times[:, None], paths.x), paths).transpose(3, 2, 0, 1)


def whitened(system: System, paths: Paths) -> Array:
    """h as `[row, time, draw]`."""
    return system.sensors.whiten(paths.times[:, None], paths.signals(system))


@dataclass(frozen=True)
class Entries:
    """Observations taken apart into single numbers, in the order of time."""

    times: Array
    """The distinct times."""
    place: Array
    """`[entry]`: its time among them."""
    row: Array
    weight: Array
    """The root of its count."""
    value: Array

    @classmethod
    def of(cls, study: Study, observations: Sequence[Observation]) -> "Entries":
        table = [
            (seen.time, study.system.sensors.channels[seen.channel].rows.start + offset, seen.count, value)
            for seen in sorted(observations, key=lambda seen: seen.time)
            for offset, value in enumerate(seen.whitened)
            if seen.count > 0
        ]
        when, row, count, value = np.array(table).reshape(-1, 4).T
        return cls(*np.unique(when, return_inverse=True), row.astype(int), np.sqrt(count), value)

    def __len__(self) -> int:
        return len(self.row)

    def misfits(self, study: Study, paths: Paths) -> Array:
        """`[draw, entry]` in sds, for paths at `times`."""
        return (self.value - whitened(study.system, paths)[self.row, self.place].T) * self.weight

    def sensitivities(self, study: Study, paths: Paths) -> Array:
        """`[draw, entry, coordinate]`, in sds too."""
        rows = sensor_sensitivities(study.system, paths)[self.row, :, self.place]
        return rows.transpose(2, 0, 1) * self.weight[:, None]
