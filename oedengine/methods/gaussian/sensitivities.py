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


def _carried(slopes: Array, variables: Array, tangents: Array) -> Array:
    """`slopes[row, variable, time, draw]`, in these variables, times the tangents."""
    carried = np.zeros((len(slopes), *tangents.shape[1:]))
    for row, used in enumerate(np.asarray(slopes.any(axis=(2, 3)))):
        if used.sum() > _FEW_VARIABLES:
            np.einsum("vtm,vctm->ctm", slopes[row], tangents[variables], out=carried[row])
            continue
        for place in np.flatnonzero(used):
            carried[row] += slopes[row, place] * tangents[variables[place]]
    return carried


def sensor_sensitivities(system: System, paths: Paths) -> Array:
    """Of the whitened readings, as `[row, coordinate, time, draw]`; without tangents, in the variables."""
    sensors = system.sensors

    def read(side: Paths) -> Array:
        slopes = sensors.whitened_jacobian(side.times[:, None], side.x, narrow=side.tangents is not None)
        return slopes if side.tangents is None else _carried(slopes, sensors.signal.narrow_jacobian[0], side.tangents)

    return paths.per_row(system, read)


def quantity_sensitivities(study: Study, paths: Paths) -> Array:
    """`[draw, time, quantity, coordinate]`"""
    quantities, times = study.objective.quantities, paths.times[:, None]
    quantities.finite(times, paths.x)
    if paths.tangents is None:
        return quantities.jacobian.finite(times, paths.x).transpose(3, 2, 0, 1)
    variables, jacobian = quantities.narrow_jacobian
    return _carried(jacobian.finite(times, paths.x), variables, paths.tangents).transpose(3, 2, 0, 1)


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
