"""What every law of a reading offers."""

from abc import ABC, abstractmethod
from functools import reduce
from typing import ClassVar, NamedTuple, Self

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.expressions.graph import Node
from oedengine.problem.names import Scope
from oedengine.problem.question import Outcome
from oedengine.problem.sections import Sensor, Time, spans


class Span(NamedTuple):
    """Where a reading lay. The ends are equal for a plain value, and one is infinite for a reading beyond a limit."""

    low: Array
    high: Array

    @property
    def value(self) -> Array:
        """The value, or the limit."""
        return np.where(np.isinf(self.low), self.high, self.low)


class Likelihood(ABC):
    """The law of one sensor's readings, given their signal `g[row, *batch]`. `t` broadcasts against the batch.

    A fraction of a reading has no law. Schedules use a normal one on the scale of `whiten`, which has the same Fisher
    information, and whole readings use the law itself.
    """

    normal = False
    """Whether a reading is normal given its signal, with the noise that `sd` and `decorrelate` describe."""
    departure: str | None = "a sensor's noise is not normal"
    """How the law differs from that normal one, as a clause; None if it does not."""
    steady = True
    """Whether the law is the same at all times."""
    modelled = False
    """Whether its entries use a variable. They then have their typical values, unless `under` gives others."""
    discrete = False
    """Whether its readings are counts."""
    relative = False
    """Whether its noise is added to the logarithm of the signal."""
    linear = True
    """Whether it has `factors`, so that many log-likelihoods are one matrix product."""
    shapes: ClassVar[dict[str, float]] = {}
    """The entries that are positive and may be unknown, each with a stand-in for when it has no typical value."""

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        self.sensor, self._slack = sensor, 1e-9 * (time.end - time.start)
        self.windows = spans(sensor.windows, time)
        """With their repeats written out; empty if the sensor may always read."""

    def open(self, t: float | Array) -> Array:
        """Whether the sensor may read at these times. At others its law need not exist."""
        if not (windows := self.windows):
            return np.ones(np.shape(t), dtype=bool)
        return reduce(np.logical_or, (np.abs(np.clip(t, *window) - t) <= self._slack for window in windows))

    @property
    def uneven(self) -> bool:
        """Whether its weight differs so much between subjects that the typical one's cannot stand for theirs."""
        return self.plain.discrete or self.sensor.noise.limited

    def most(self, t: Array) -> Array:
        """The largest reading that it can give."""
        return np.array(np.inf)

    @property
    def plain(self) -> "Likelihood":
        """The law of the signal's rows alone, with typical entries."""
        return self

    def entries(self, signal: Node) -> dict[str, Node]:
        """Those of the law's own numbers that use a variable."""
        return {}

    def under(self, entries: dict[str, Array]) -> Self:
        """The law with these values of `entries`, which broadcast against the signals that it will be given."""
        return self

    def limits(self, t: Array) -> tuple[Array, Array]:
        return np.array(-np.inf), np.array(np.inf)

    def recorded(self, t: Array, value: Array) -> Span:
        """What the sensor shows of a value from `draw`."""
        lower, upper = self.limits(t)
        low, high = np.where(value < lower, -np.inf, value), np.where(value > upper, np.inf, value)
        return Span(np.minimum(low, upper), np.maximum(high, lower))

    def span(self, t: Array, reading: Outcome, path: str) -> Span:
        """Of a reading that has been taken."""
        if reading.value is not None:
            value = np.atleast_1d(reading.value).astype(float)
            if reason := self.impossible(t, value):
                raise ProblemError.at(f"{path}.value", reason)
            return Span(value, value)
        given, side = (reading.below, 0) if reading.above is None else (reading.above, 1)
        edge, far = np.ravel(self.limits(t)[side] if given == "limit" else given or 0.0)[:1], np.array([np.inf])
        return Span(edge, far) if side else Span(-far, edge)

    def centre(self, t: Array, g: Array) -> Array:
        """The signal in the units of a reading."""
        return g

    def shifted(self, g: Array, change: Array) -> tuple[Array, Array]:
        """g plus the change, to first order, but within the range of a signal; and its slope in the change."""
        return g + change, np.ones_like(change)

    def impossible(self, t: Array, value: Array) -> str | None:
        """Why no signal could give this reading, as a clause about it."""
        found = self.undefined(t, value)
        return found[1] if found and found[0].any() else None

    def standardise(self, t: Array, g: Array, slopes: Array) -> Array:
        """Slopes of the signal, `[row, variable, *batch]`, as rows whose squares sum to the Fisher information."""
        return self.decorrelate(t, slopes) / np.broadcast_to(self.sd(t, g), g.shape)[:, None]

    def surprise(self, t: Array, g: Array, span: Span) -> Array:
        """How far a reading lies out in its law, as the score that is as rare under N(0, 1)."""
        return self.whiten(t, span.value) - self.whiten(t, g)

    def fitted(self, t: Array, g: Array, span: Span, slopes: Array) -> tuple[Array, Array]:
        """Residuals `[row, *batch]` and their slopes, whose least squares climb the reading's log probability."""
        return self.surprise(t, g, span), self.standardise(t, g, slopes)

    def scores(self, t: Array, g: Array, span: Span, names: list[str]) -> Array:
        """`[name, row, *batch]`: the slopes of `log_probability`, in the decorrelated "g" and the logs of `shapes`."""
        raise NotImplementedError

    def curvature(self, t: Array, g: Array, span: Span | None, names: list[str]) -> Array:
        """`[term, name, row, *batch]`: R whose RᵀR is the Fisher matrix in the names of `scores`.

        With a span it knows whether the reading lay beyond a limit, which a climb needs far from the top.
        """
        raise NotImplementedError

    @abstractmethod
    def sd(self, t: Array, g: Array) -> Array:
        """The Fisher information of one reading about its signal, to the power −½. It broadcasts against g."""

    @abstractmethod
    def variance(self, signal: Node) -> Node:
        """The square of `sd`, as an expression in t and the variables. It is negative where the law is impossible."""

    @abstractmethod
    def whiten(self, t: Array, g: Array) -> Array:
        """h: the integral of 1 / `sd` over g, decorrelated. On this scale one reading has noise N(0, I)."""

    @abstractmethod
    def unwhiten(self, t: Array, h: Array) -> Array: ...

    def decorrelate(self, t: Array, values: Array, undo: bool = False) -> Array:
        """Combine the entries of each reading so that their noises are independent."""
        return values

    def undefined(self, t: Array, g: Array) -> tuple[Array, str] | None:
        """Which signals have no law, and why, as a clause about the signal; None if all have one."""
        return None

    @abstractmethod
    def draw(self, t: Array, g: Array, generator: np.random.Generator) -> Array:
        """One whole reading for each signal, before any limit."""

    @abstractmethod
    def log_probability(self, t: Array, g: Array, span: Span) -> Array:
        """Of each row of one whole reading, with its constants: a density for a continuous value."""

    def factors(self, t: Array, g: Array, origin: Array) -> Array:
        """`[term, row, *batch]`. The log-likelihood is these times `statistics`, and the last of them times the count.

        `origin` is a typical signal, from which both may be measured to keep them small.
        """
        raise NotImplementedError

    def statistics(self, t: Array, g: Array, origin: Array, counts: Array, generator: np.random.Generator) -> Array:
        """`[term, row, *batch]`: what matters of so many whole readings, drawn at the signals g.

        Unless the law is `linear`, the terms are the readings themselves, as many as the largest count.
        """
        return np.array([self.draw(t, g, generator) for _ in range(max(int(np.rint(np.max(counts))), 1))])

    def log_likelihood(self, t: Array, g: Array, origin: Array, statistics: Array, counts: Array) -> Array:
        """`[row, *batch]`, up to a constant, of the readings that gave these statistics."""
        if self.linear:
            *factors, last = self.factors(t, g, origin)
            return sum(map(np.multiply, factors, statistics)) + counts * last
        total = np.zeros(np.broadcast_shapes(g.shape, statistics.shape[1:]))
        for number, value in enumerate(statistics[: int(np.rint(np.max(counts)))]):
            total += (number + 0.5 < counts) * self.log_probability(t, g, self.recorded(t, value))
        return total
