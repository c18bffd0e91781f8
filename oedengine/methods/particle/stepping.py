"""The steps from now to the end, the true paths along them, and the scale of the objective at each."""

from collections.abc import Callable, Iterator

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError
from oedengine.expressions.function import Function
from oedengine.methods.particle.filtering import Present
from oedengine.methods.steps import fine_timeline, precision_weights
from oedengine.model.diffusions import advance
from oedengine.study import Study

# Steps may be this much coarser than a grid's, since the particles' own error is larger.
_FINENESS = 0.75
_KEPT_BYTES = 2**24


def without_strays(read: Callable[[float, Array], Array], function: Function, time: float, x: Array) -> Array:
    """`read(time, x)`, where a rare draw that has strayed outside the function's domain counts as another."""
    try:
        return read(time, x)
    except ProblemError:
        undefined = ~np.isfinite(function(time, x))
        strays = undefined[~undefined.all(axis=1)].any(axis=0)
        if not 0 < strays.sum() <= 1 + 3e-4 * strays.size:
            raise
        return read(time, np.where(strays, x[:, [strays.argmin()]], x))


class Stepping:
    """What all schedules on the same times share."""

    def __init__(self, study: Study, times: Array, halvings: int, present: Present) -> None:
        self.study, self.present, self.stepper = study, present, study.sde.stepper.lighter()
        line = fine_timeline(study, times, halvings, _FINENESS)
        self.nodes, self.index, self.weights = line.nodes.tolist(), line.index, np.array([line.before, line.after])
        self.precision, objective = precision_weights(study, self.weights), study.objective
        self._signals: dict[tuple[str, int], Array] = {}
        self._places: dict[tuple[int, int], int] = {}
        pilot, scored = list[Array](), []
        for node, sides in enumerate(self.paths(np.random.default_rng(0), 256 + 4 * len(objective.names))):
            for side in np.flatnonzero(self.weights[:, node]).tolist():
                self._places[side, node] = len(pilot)
                pilot.append(objective.quantities.finite(self.nodes[node], sides[side]))
                scored.append(self.nodes[node])
        self._centres = np.array(pilot)[:, :, :1]
        covariances = np.array([np.atleast_2d(np.cov(values)) for values in pilot - self._centres])
        self._variances = np.maximum(covariances.diagonal(0, 1, 2), 1e-300)
        self.scaling = objective.standardise(covariances, np.array(scored))

    def paths(self, generator: np.random.Generator, size: int) -> Iterator[tuple[Array, Array]]:
        """True paths from now on: at each node, before and after its inputs."""
        x = self.present.draw(generator, size, paired=False)
        for node, time in enumerate(self.nodes):
            if node:
                self.study.runtime.check()
                normals = generator.standard_normal((self.stepper.sources, size))
                x = advance(self.stepper, x, self.nodes[node - 1], time, normals, node)
            early, x = x, self.stepper.jump(x, time)
            yield early, x

    def read(self, time: float, early: Array, late: Array) -> Array:
        """g, each row from its own side of the inputs."""
        sensors = self.study.system.sensors
        g = without_strays(sensors.read, sensors.signal, time, late)
        if late is not early and sensors.before_inputs.any():
            g[sensors.before_inputs] = without_strays(sensors.read, sensors.signal, time, early)[sensors.before_inputs]
        return g

    def true_signals(self, generator: np.random.Generator, size: int) -> Array:
        """g as `[time, row, path]`, for a fresh generator. A plan's search asks for the same few again and again."""
        key = (str(generator.bit_generator.state), size)
        if (signals := self._signals.get(key)) is None:
            read = [
                self.read(self.nodes[node], *sides) if node in self.index else NOTHING
                for node, sides in enumerate(self.paths(generator, size))
            ]
            signals = np.array([read[node] for node in self.index])
            if len(self._signals) * signals.nbytes < _KEPT_BYTES:
                self._signals[key] = signals
        return signals

    def scaled(self, x: Array, side: int, node: int, alone: bool) -> tuple[Array, Array | float]:
        """The quantities on a scale of order 1, and what turns the results back.

        That is each one's squared unit if they are to be taken `alone`, and else what to add to u.
        """
        quantities, place = self.study.objective.quantities, self._places[side, node]
        values = without_strays(quantities.finite, quantities, self.nodes[node], x) - self._centres[place]
        if alone:
            return values / np.sqrt(self._variances[place, :, None]), self._variances[place]
        return self.scaling.apply(values, place), self.scaling.offsets[place]
