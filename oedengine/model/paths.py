"""The paths of many draws at some times, and what the sensors read of them."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import Array
from oedengine.model.sensors import Observation
from oedengine.model.system import System
from oedengine.results import Notice


@dataclass(frozen=True)
class Paths:
    times: Array
    x: Array
    """`[variable, time, draw]`, after any input at that time."""
    tangents: Array | None = None
    """`[variable, coordinate, time, draw]`"""
    before: "Paths | None" = None
    """The same just before the inputs; None if no input falls on one of the times."""
    notices: tuple[Notice, ...] = ()
    """Warnings about these paths. Whoever derives a value from them passes them on with it."""

    def of(self, draws: Array) -> "Paths":
        """`draws` are their numbers."""
        tangents = None if self.tangents is None else self.tangents.take(draws, axis=-1)
        return Paths(
            self.times, self.x.take(draws, axis=-1), tangents, self.before and self.before.of(draws), self.notices
        )

    def per_row(self, system: System, read: Callable[["Paths"], Array]) -> Array:
        """`read(paths)[row, ...]`, with each sensor's rows taken from its own side of the inputs."""
        values, early = read(self), system.sensors.before_inputs
        if self.before is not None and early.any():
            values[early] = read(self.before)[early]
        return values

    def log_likelihood(self, system: System, observation: Observation) -> Array:
        """`[draw]`, for an observation at one of the times."""
        early = system.sensors.channels[observation.channel].sensor.before_inputs
        x = (self.before if early and self.before else self).x
        return system.sensors.log_likelihood(
            observation, x[:, np.searchsorted(self.times, observation.time - system.slack)]
        )

    def signals(self, system: System) -> Array:
        """g as `[row, time, draw]`."""
        return self.per_row(system, lambda paths: system.sensors.read(paths.times[:, None], paths.x))
