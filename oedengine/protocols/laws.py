"""What readings that are not normal tell of their own noise, in the terms that a normal reading's Fisher matrix has."""

from collections.abc import Iterator

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ZERO, apply
from oedengine.likelihoods.family import Family
from oedengine.model.system import System


class OtherLaws:
    """Of a free system. A normal reading adds (∂g / sd)² + ½ u², where u = ∂r / r; any other is given such a u."""

    def __init__(self, system: System) -> None:
        self._sensors = sensors = system.sensors
        owners = [sensors.channels[channel] for channel in sensors.row_channel]
        self.relative = np.array([own.likelihood.plain.relative for own in owners], dtype=bool)
        self.mixed: frozenset[str] = frozenset()
        """The symbols of noises that have limits. How often a limit is passed confounds them with the mean."""
        self.averaged = [row for row, own in enumerate(owners) if own.likelihood.uneven]
        """The rows whose weight differs between subjects, even to first order."""
        self._rows: list[tuple[int, str | None, Function]] = []
        for row, own in enumerate(owners):
            if own.likelihood.normal:
                continue
            entries = own.likelihood.entries(sensors.signal.entries.get(row, ZERO))
            unknown = [name for name in entries if entries[name].symbols - {"t", *system.controls.variables}]
            if len(unknown) > 1:
                message = 'in a whole study, "linearised" can learn "scale" or "dof", but not both; give one a value'
                raise ProblemError.at(f"{own.path}.noise", message)
            node = apply("log", entries[unknown[0]]) if unknown else ZERO
            self.mixed |= node.symbols if own.sensor.noise.limited else frozenset()
            self._rows.append((row, unknown[0] if unknown else None, Function.of([node], system.variables, [own.path])))

    def _root(self, row: int, names: list[str], t: Array, x: Array, g: Array, spread: Array | None) -> Array:
        channel = int(self._sensors.row_channel[row])
        law, rows = self._sensors.law_at(channel, t, x), self._sensors.channels[channel].rows
        assert isinstance(law, Family)
        own = spread[rows] if spread is not None and row in self.averaged else None
        return law.root(t, g[rows], names, spread=own)[:, :, row - rows.start]

    def variances(self, t: Array, x: Array, g: Array, spread: Array, typical: Array) -> Array:
        """`[row, *batch]`: the `typical` ones, with the weights averaged over signals that have the sd `spread`."""
        variances = typical.copy()
        for row in self.averaged:
            root = self._root(row, ["g"], t, x, g, spread)[0, 0]
            variances[row] = np.where((typical[row] > 0) & (root > 0), 1 / root**2, typical[row])
        return variances

    def slopes(self, t: Array, x: Array, g: Array, spread: Array | None) -> Iterator[tuple[int, Array, Array]]:
        """Each such row, what its noise adds to the slopes of g, and u. Both are `[variable, *batch]`."""
        for row, name, logarithm in self._rows:
            slopes, channel = logarithm.jacobian(t, x)[0], int(self._sensors.row_channel[row])
            if name is None or not isinstance(self._sensors.channels[channel].likelihood, Family):
                yield row, slopes, slopes
                continue
            (first, mixed), (_, last) = self._root(row, ["g", name], t, x, g, spread)
            yield row, slopes * np.where(first > 0, mixed / first, 0), slopes * last * np.sqrt(2)
