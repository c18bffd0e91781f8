"""Normal noise that has limits, or whose size depends on variables."""

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import ONE, Node, apply
from oedengine.likelihoods.base import Span
from oedengine.likelihoods.bell import Bell
from oedengine.likelihoods.family import CERTAIN
from oedengine.likelihoods.normal import Normal
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time

_TINY = 1e-30


class Gaussian(Bell):
    """Its entry `scale` is the sd over the one that typical values give, so it holds only what the unknowns change."""

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        super().__init__(sensor, scope, path, time)
        self._plain = plain = Normal(sensor, scope, path, time)
        self._add("scale", ONE)
        self.normal, self.steady = not self.limited, self.steady and plain.steady
        self.modelled |= plain.modelled
        self.departure = "a sensor has limits" if self.limited else plain.departure

    def entries(self, signal: Node) -> dict[str, Node]:
        if not self._plain.modelled:
            return super().entries(signal)
        typical = self._plain.variance(signal, typical=True)
        ratio = apply("where", apply("==", typical, 0), 1, self._plain.variance(signal) / typical)
        return super().entries(signal) | {"scale": apply("sqrt", apply("max", ratio, 0))}

    def _scale_node(self, signal: Node) -> Node:
        return apply("sqrt", self._plain.variance(signal))

    def variance(self, signal: Node) -> Node:
        plain = self._plain.variance(signal)
        if not self.limited:
            return plain
        silent = CERTAIN if "lower_limit" in self.nodes else 0
        return apply("where", apply("<", 0, plain), super().variance(signal), apply("where", plain, -1, silent))

    def scale(self, t: Array, g: Array) -> Array:
        return np.maximum(self._plain.sd(t, g), _TINY) * self.entry("scale", t)

    def _log_scale_slope(self, t: Array, g: Array) -> Array:
        return self._plain.log_sd_slope(t, g)

    def curvature(self, t: Array, g: Array, span: Span | None, names: list[str]) -> Array:
        """Relative noise makes the signal move the scale too."""
        both = ["g", "scale"]
        root = super().curvature(t, g, span, both)
        moving = True if span is None else span.low == span.high
        root[:, 0] += root[:, 1] * (moving * self._plain.log_sd_slope(t, g))
        return root[:, [both.index(name) for name in names]]

    def _level(self, t: Array, g: Array) -> Array:
        # Relative noise alone has no level at 0, which a lower limit hides anyway.
        found = self._plain.undefined(t, g) if "lower_limit" in self.nodes else None
        return self._plain.whiten(t, np.where(found[0], _TINY, g) if found else g)

    def _unlevel(self, t: Array, level: Array) -> Array:
        return self._plain.unwhiten(t, level)

    @property
    def _blurs(self) -> tuple[float, float]:
        return super()._blurs[0], 5 if self._plain.departure else super()._blurs[1]

    def undefined(self, t: Array, g: Array) -> tuple[Array, str] | None:
        return None if "lower_limit" in self.nodes else self._plain.undefined(t, g)
