"""What a limit leaves of the Fisher information of a symmetric law."""

from collections.abc import Callable

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import Curve, Node, apply

# Tables are even in asinh z, which reaches the far tails of a Student law. They are right to about 1e-5.
_GRID = np.linspace(-14, 14, 11_201)
_LEAST = 1e-100


class Censoring:
    """For a standard law. A `depth` is how far the centre lies beyond a limit, in scales; it is negative inside."""

    def __init__(
        self, log_density: Callable[[Array], Array], log_cdf: Callable[[Array], Array], pull: Callable[[Array], Array]
    ) -> None:
        """`pull` is minus the slope of the log density."""
        step, z = _GRID[1] - _GRID[0], np.sinh(_GRID)
        nodes = _GRID[:-1] + step * (0.5 + np.array([[-0.5], [0.5]]) / np.sqrt(3))
        inner = np.sinh(nodes)
        mass, centre = np.exp(log_density(inner)) * np.cosh(nodes) * step / 2, pull(inner)
        scale, edge = inner * centre - 1, np.exp(2 * log_density(z) - log_cdf(z))
        self._kept = []
        for power, product in enumerate((centre * centre, centre * scale, scale * scale)):
            inside = np.append(np.cumsum((product * mass).sum(axis=0)[::-1])[::-1], 0)
            self._kept.append(inside + edge * z**power)
        self._curve = Curve(_GRID.tolist(), self._kept[0].tolist(), linear=True)
        slopes = np.sqrt(self._kept[0] / self._kept[0][0])
        # Summed from the far side, where the increments are too small to add to anything else.
        self._rise = np.append(0, np.cumsum(((slopes[1:] + slopes[:-1]) / 2 * np.diff(z))[::-1]))
        self._height = -z[::-1]
        moving = np.flatnonzero(self._rise > 1e-9)[0]
        self._rise, self._height = self._rise[moving:], self._height[moving:]

    def information(self, entry: int, lower: Array, upper: Array) -> Array:
        """For the depths of both limits. The entries are (centre, centre), (centre, log scale) and both log scale."""
        table = self._kept[entry]
        below, above = (np.interp(np.arcsinh(depth), _GRID, table) for depth in (lower, upper))
        if entry == 1:
            # Far beyond a limit this is rounding error alone, and must not exceed what the other two entries allow.
            most = np.sqrt(self.information(0, lower, upper) * self.information(2, lower, upper))
            return np.clip(below - above, -most, most)
        return np.maximum(np.minimum(below, above) - (table[0] - np.maximum(below, above)), _LEAST)

    def information_node(self, depths: list[Node]) -> Node:
        """The first entry of `information`, as an expression."""
        kept = [apply(self._curve, apply("asinh", depth)) for depth in depths]
        if len(kept) == 2:
            kept = [apply("min", *kept) + (apply("max", *kept) - float(self._kept[0][0]))]
        return apply("max", kept[0], _LEAST)

    def squeeze(self, height: Array) -> Array:
        """A height above a lower limit, on the scale whose slope is the root of the share of information left."""
        return np.interp(height, self._height, self._rise) + np.maximum(height - self._height[-1], 0)

    def stretch(self, rise: Array) -> Array:
        """The inverse of `squeeze`. Heights that no reading could tell apart come back as one."""
        return np.interp(rise, self._rise, self._height) + np.maximum(rise - self._rise[-1], 0)
