"""Laplace noise, whose density falls as exp(−|error| / scale)."""

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import ONE, Node
from oedengine.likelihoods.continuous import Continuous
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time


class Laplace(Continuous):
    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        super().__init__(sensor, scope, path, time)
        self._add_written("scale")

    def _log_density(self, t: Array, z: Array) -> Array:
        return -np.abs(z) - np.log(2)

    def _log_cdf(self, t: Array, z: Array) -> Array:
        return np.where(z < 0, z - np.log(2), np.log1p(-0.5 * np.exp(-np.abs(z))))

    def _pull(self, t: Array, z: Array) -> Array:
        return np.sign(z)

    def _standard(self, t: Array, shape: tuple[int, ...], generator: np.random.Generator) -> Array:
        return generator.laplace(size=shape)

    def _whole_information(self, t: Array) -> dict[tuple[str, str], Array]:
        return {("g", "g"): np.array(1.0), ("scale", "scale"): np.array(1.0)}

    def _centre_information(self) -> Node:
        return ONE
