"""Laws with a centre and a scale, which may have limits."""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.expressions.graph import Node
from oedengine.likelihoods.base import Span
from oedengine.likelihoods.family import Family
from oedengine.likelihoods.limits import Censoring
from oedengine.problem.names import Scope
from oedengine.problem.sections import Sensor, Time

_LIMITS = ("lower_limit", "upper_limit")


class Continuous(Family):
    """On the axis of `placed`, a reading is its signal plus `scale` times a draw of a symmetric standard law."""

    shapes: ClassVar[dict[str, float]] = {"scale": 1e-3}
    linear = False

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        super().__init__(sensor, scope, path, time)
        self.limited = sensor.noise.limited
        self._add_written(*_LIMITS)
        if not any(node.symbols for node in self.nodes.values()):
            self.limits(np.array(time.start))

    @abstractmethod
    def _log_density(self, t: Array, z: Array) -> Array: ...

    @abstractmethod
    def _log_cdf(self, t: Array, z: Array) -> Array: ...

    @abstractmethod
    def _pull(self, t: Array, z: Array) -> Array:
        """Minus the slope of `_log_density`."""

    @abstractmethod
    def _standard(self, t: Array, shape: tuple[int, ...], generator: np.random.Generator) -> Array: ...

    @abstractmethod
    def _whole_information(self, t: Array) -> dict[tuple[str, str], Array]:
        """As `information`, for a scale of 1 and no limits."""

    @abstractmethod
    def _centre_information(self) -> Node:
        """Its first entry, as an expression."""

    def placed(self, values: Array) -> Array:
        return values

    def _unplaced(self, places: Array) -> Array:
        return places

    def _placed_node(self, value: Node) -> Node:
        return value

    def _scale_node(self, signal: Node) -> Node:
        return self.nodes["scale"]

    def scale(self, t: Array, g: Array) -> Array:
        return self.entry("scale", t)

    def unit(self, t: Array, g: Array) -> Array:
        return self.scale(t, g)

    def _level(self, t: Array, g: Array) -> Array:
        """The signal, counted in scales."""
        return self.placed(g) / self.entry("scale", t)

    def _unlevel(self, t: Array, level: Array) -> Array:
        return self._unplaced(level * self.entry("scale", t))

    @property
    def _blurs(self) -> tuple[float, float]:
        """By how much `whiten` widens each limit's edge. It must still tell apart what any larger scale could."""
        return (3, 3) if self.modelled else (1, 1)

    @cached_property
    def _censoring(self) -> Censoring:
        t = np.array(0.0)
        return Censoring(lambda z: self._log_density(t, z), lambda z: self._log_cdf(t, z), lambda z: self._pull(t, z))

    def limits(self, t: Array) -> tuple[Array, Array]:
        lower, upper = (
            self.entry(key, t) if key in self.nodes else np.array(far)
            for key, far in zip(_LIMITS, (-np.inf, np.inf), strict=True)
        )
        if np.any(lower >= upper) and np.any((lower >= upper) & (self.steady or self.open(t))):
            raise ProblemError.at(f"{self.path}.lower_limit", 'must be below "upper_limit"')
        return lower, upper

    def _errors(self, t: Array, g: Array, values: Array) -> Array:
        return (self.placed(values) - self.placed(g)) / self.scale(t, g)

    def _depths(self, t: Array, g: Array) -> tuple[Array, Array]:
        lower, upper = self.limits(t)
        return self._errors(t, g, lower), -self._errors(t, g, upper)

    def sd(self, t: Array, g: Array) -> Array:
        if self.limited:
            return self.unit(t, g) / np.sqrt(self._censoring.information(0, *self._depths(t, g)))
        return self.unit(t, g) / np.sqrt(self._whole_information(t)["g", "g"])

    def variance(self, signal: Node) -> Node:
        scale, centre = self._scale_node(signal), self._placed_node(signal)
        depths = [
            (self._placed_node(self.nodes[key]) - centre) / scale * sign
            for key, sign in zip(_LIMITS, (1, -1), strict=True)
            if key in self.nodes
        ]
        information = self._censoring.information_node(depths) if depths else self._centre_information()
        return self._if_possible(scale * scale / information)

    def information(self, t: Array, g: Array, limited: bool = True) -> dict[tuple[str, str], Array]:
        matrix, unit = self._whole_information(t), self.unit(t, g)
        if limited and self.limited:
            depths, pairs = self._depths(t, g), (("g", "g"), ("g", "scale"), ("scale", "scale"))
            matrix = {pair: self._censoring.information(entry, *depths) for entry, pair in enumerate(pairs)}
        return {pair: value / unit ** pair.count("g") for pair, value in matrix.items()}

    def _strayed(self, t: Array, g: Array, spread: Array, score: float) -> tuple[Array, Array]:
        """Only the share of the information that the limits leave differs from the typical subject's."""
        own = self.shifted(g, score * spread)[0]
        return own, self.unit(t, own) / self.unit(t, g)

    def _squeezed(self, t: Array, level: Array, side: int, edge: Array, undo: bool = False) -> Array:
        sign, blur = 1 - 2 * side, self._blurs[side]
        change = self._censoring.stretch if undo else self._censoring.squeeze
        return edge + sign * blur * change(sign * (level - edge) / blur)

    def _edges(self, t: Array) -> list[tuple[int, Array]]:
        """Each limit's side and level. The upper one is placed after the lower has squeezed the axis."""
        edges: list[tuple[int, Array]] = []
        for side, limit in enumerate(self.limits(t)):
            if _LIMITS[side] in self.nodes:
                level = self._level(t, limit)
                edges.append((side, self._squeezed(t, level, *edges[0]) if edges else level))
        return edges

    def whiten(self, t: Array, g: Array) -> Array:
        level = self._level(t, g)
        for edge in self._edges(t):
            level = self._squeezed(t, level, *edge)
        return level * np.sqrt(self._whole_information(t)["g", "g"])

    def unwhiten(self, t: Array, h: Array) -> Array:
        level = h / np.sqrt(self._whole_information(t)["g", "g"])
        for edge in reversed(self._edges(t)):
            level = self._squeezed(t, level, *edge, undo=True)
        return self._unlevel(t, level)

    def impossible(self, t: Array, value: Array) -> str | None:
        lower, upper = self.limits(t)
        for key, limit, beyond in (("below", lower, value < lower), ("above", upper, value > upper)):
            if beyond.any():
                edge = float(np.max(limit))
                return f'lies {key} its sensor\'s limit of {edge:g}; write {{{key}: {edge:g}}} in place of "value"'
        return None

    def draw(self, t: Array, g: Array, generator: np.random.Generator) -> Array:
        return self._unplaced(self.placed(g) + self.scale(t, g) * self._standard(t, g.shape, generator))

    def log_probability(self, t: Array, g: Array, span: Span) -> Array:
        value = span.value
        z = self._errors(t, g, value)
        found = self._log_density(t, z) - np.log(self.unit(t, g)) + self._log_stretch(g, value)
        if (beyond := span.low != span.high).any():
            return np.where(beyond, self._log_cdf(t, np.where(np.isinf(span.low), z, -z)), found)
        return found

    def log_likelihood(self, t: Array, g: Array, origin: Array, statistics: Array, counts: Array) -> Array:
        """The chance of passing a limit is costly, and the same for every simulated reading."""
        if self.linear or not self.limited:
            return super().log_likelihood(t, g, origin, statistics, counts)
        (lower, upper), total = self.limits(t), np.zeros(np.broadcast_shapes(g.shape, statistics.shape[1:]))
        tails = [self._log_cdf(t, depth) for depth in self._depths(t, g)]
        for number, value in enumerate(statistics[: int(np.rint(np.max(counts)))]):
            within = np.clip(value, lower, upper)
            found = self.log_probability(t, g, Span(within, within))
            found = np.where(value < lower, tails[0], np.where(value > upper, tails[1], found))
            total += (number + 0.5 < counts) * found
        return total

    def scores(self, t: Array, g: Array, span: Span, names: list[str]) -> Array:
        """A plain value has them in closed form."""
        if (span.low != span.high).any() or not set(names) <= {"g", "scale"}:
            return super().scores(t, g, span, names)
        z = self._errors(t, g, span.low)
        pull = self._pull(t, z)
        by_scale = z * pull - 1
        by_signal = pull / self.unit(t, g) + by_scale * self._log_scale_slope(t, g)
        return np.array([by_signal if name == "g" else by_scale for name in names])

    def _log_scale_slope(self, t: Array, g: Array) -> Array | float:
        """In the signal."""
        return 0.0

    def _log_stretch(self, g: Array, value: Array) -> Array | float:
        """The log of the slope of `placed` at the value, over that at the signal."""
        return 0.0

    def log_tails(self, t: Array, g: Array, span: Span) -> tuple[Array, Array]:
        return self._log_cdf(t, self._errors(t, g, span.high)), self._log_cdf(t, -self._errors(t, g, span.low))
