"""The slopes of readings and quantities along paths."""

from collections.abc import Iterator, Sequence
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
    exact: list[tuple[slice, Observation]]
    """The readings whose law is not normal, with their entries."""

    @classmethod
    def of(cls, study: Study, observations: Sequence[Observation]) -> "Entries":
        observations = sorted((seen for seen in observations if seen.count > 0), key=lambda seen: seen.time)
        ends = np.cumsum([len(seen.whitened) for seen in observations]).tolist()
        pairs = zip(ends, observations, strict=True)
        exact = [(slice(end - len(seen.whitened), end), seen) for end, seen in pairs if seen.span]
        table = [
            (seen.time, study.system.sensors.channels[seen.channel].rows.start + offset, seen.count, value)
            for seen in observations
            for offset, value in enumerate(seen.whitened)
        ]
        when, row, count, value = np.array(table).reshape(-1, 4).T
        return cls(*np.unique(when, return_inverse=True), row.astype(int), np.sqrt(count), value, exact)

    def __len__(self) -> int:
        return len(self.row)

    def _met(self, study: Study, paths: Paths) -> Iterator[tuple[slice, Observation, Paths]]:
        """Each of `exact`, with the paths at its time."""
        for own, seen in self.exact:
            side = paths.before if paths.before and study.system.sensors.before_inputs[self.row[own.start]] else paths
            at = slice(self.place[own.start], self.place[own.start] + 1)
            tangents = None if side.tangents is None else side.tangents[:, :, at]
            yield own, seen, Paths(side.times[at], side.x[:, at], tangents)

    def misfits(self, study: Study, paths: Paths) -> Array:
        """`[draw, entry]` in sds, for paths at `times`."""
        misfits = (self.value - whitened(study.system, paths)[self.row, self.place].T) * self.weight
        for own, seen, there in self._met(study, paths):
            misfits[:, own] = study.system.sensors.misfit(seen, there.x[:, 0]).T
        return misfits

    def fitted(self, study: Study, paths: Paths) -> tuple[Array, Array, Array]:
        """Residuals and deviances `[draw, entry]`, and `[draw, entry, coordinate]`: the residuals' slopes, negated."""
        sensors, residuals = study.system.sensors, self.misfits(study, paths)
        slopes = sensor_sensitivities(study.system, paths)[self.row, :, self.place].transpose(2, 0, 1)
        deviances, slopes = np.square(residuals), slopes * self.weight[:, None]
        for own, seen, there in self._met(study, paths):
            found, rows, costs = sensors.fitted(seen, there.x)
            rows = rows if there.tangents is None else _carried(rows, np.arange(len(there.x)), there.tangents)
            residuals[:, own], slopes[:, own] = found[:, 0].T, rows[:, :, 0].transpose(2, 0, 1)
            deviances[:, own] = costs[:, 0].T
        return residuals, deviances, slopes

    def sensitivities(self, study: Study, paths: Paths) -> Array:
        """`[draw, entry, coordinate]`, in sds."""
        return self.fitted(study, paths)[2]
