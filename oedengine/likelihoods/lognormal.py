"""Lognormal noise: the signal is the median. A median of 0 is read as 0 for certain."""

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import Node, apply
from oedengine.likelihoods.bell import Bell
from oedengine.likelihoods.family import CERTAIN, scaled
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time

_TINY = 1e-90  # Any smaller median is 0.
# Below a lower limit the solver need not resolve the signal, which may then be negative by this share of the limit.
_SLACK = 1e-2


class Lognormal(Bell):
    relative = True

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        super().__init__(sensor, scope, path, time)
        if (variance := sensor.noise.log_variance) is None:
            self._add("scale", scope.compile(sensor.noise.log_sd or 0), "log_sd")
        else:
            self._add("scale", apply("sqrt", apply("max", scope.compile(variance), 0)), "log_variance")

    def _fault(self, name: str, values: Array) -> tuple[Array, str]:
        return super()._fault("scale", values)

    def placed(self, values: Array) -> Array:
        return np.where(values == -np.inf, values, np.log(np.maximum(values, _TINY)))

    def _unplaced(self, places: Array) -> Array:
        return np.exp(places)

    def _placed_node(self, value: Node) -> Node:
        return apply("log", apply("max", value, _TINY))

    def unit(self, t: Array, g: Array) -> Array:
        return self.scale(t, g) * np.maximum(g, _TINY)

    def _log_stretch(self, g: Array, value: Array) -> Array:
        return self.placed(g) - self.placed(value)

    def sd(self, t: Array, g: Array) -> Array:
        return np.where(g > _TINY, super().sd(t, g), CERTAIN**0.5)

    def information(self, t: Array, g: Array, limited: bool = True) -> dict[tuple[str, str], Array]:
        return {pair: value * (g > _TINY) for pair, value in super().information(t, g, limited).items()}

    def variance(self, signal: Node) -> Node:
        least = self.nodes["lower_limit"] * -_SLACK if "lower_limit" in self.nodes else -_TINY
        variance = apply("where", apply("<", _TINY, signal), super().variance(signal) * signal * signal, CERTAIN)
        return self._if_possible(variance, apply("<", signal, least))

    def shifted(self, g: Array, change: Array) -> tuple[Array, Array]:
        return scaled(g, change)

    def undefined(self, t: Array, g: Array) -> tuple[Array, str] | None:
        least = -_SLACK * self.limits(t)[0] if "lower_limit" in self.nodes else -_TINY
        return g < least, "is negative, but the median of lognormal noise cannot be"

    def impossible(self, t: Array, value: Array) -> str | None:
        reason = 'must be greater than 0 for lognormal noise; for a reading that was too small to measure, use "below"'
        return super().impossible(t, value) or (reason if (value <= 0).any() else None)
