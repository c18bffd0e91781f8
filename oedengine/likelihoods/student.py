"""Student's t noise, whose heavy tails allow for outliers."""

from typing import ClassVar

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.expressions.graph import Node
from oedengine.likelihoods.continuous import Continuous
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time


class Student(Continuous):
    shapes: ClassVar[dict[str, float]] = {"scale": 1e-3, "dof": 4}

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        super().__init__(sensor, scope, path, time)
        self._add_written("scale", "dof")
        if self.limited and self.nodes["dof"].symbols:
            raise ProblemError.at(f"{self.path}.dof", "must be a known number if the noise has limits")

    def _log_density(self, t: Array, z: Array) -> Array:
        dof = self.entry("dof", t)
        return -(dof + 1) / 2 * np.log1p(z * z / dof) - (special.betaln(dof / 2, 0.5) + np.log(dof) / 2)

    def _log_cdf(self, t: Array, z: Array) -> Array:
        chance = special.stdtr(self.entry("dof", t), z)
        # Where the chance is too small for a float, the density is near enough on a log scale.
        return np.where(chance > 1e-300, np.log(np.maximum(chance, 1e-300)), self._log_density(t, z))

    def _pull(self, t: Array, z: Array) -> Array:
        dof = self.entry("dof", t)
        return (dof + 1) * z / (dof + z * z)

    def _standard(self, t: Array, shape: tuple[int, ...], generator: np.random.Generator) -> Array:
        return np.clip(generator.standard_t(self.entry("dof", t), shape), -1e15, 1e15)

    def _whole_information(self, t: Array) -> dict[tuple[str, str], Array]:
        """From Lange, Little and Taylor (1989)."""
        dof = self.entry("dof", t)
        matrix = {("g", "g"): (dof + 1) / (dof + 3), ("scale", "scale"): 2 * dof / (dof + 3)}
        if self.nodes["dof"].symbols - {"t"}:
            trigammas, product = special.zeta(2, dof / 2) - special.zeta(2, (dof + 1) / 2), (dof + 1) * (dof + 3)
            matrix["scale", "dof"] = -2 * dof / product
            matrix["dof", "dof"] = dof**2 * trigammas / 4 - dof * (dof + 5) / (2 * product)
        return matrix

    def _centre_information(self) -> Node:
        return (self.nodes["dof"] + 1) / (self.nodes["dof"] + 3)
