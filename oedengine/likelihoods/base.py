"""What every law of a reading offers."""

from abc import ABC, abstractmethod
from functools import reduce
from typing import ClassVar

import numpy as np

from oedengine.arrays import Array
from oedengine.expressions.graph import Node
from oedengine.problem.names import Scope
from oedengine.problem.parts import Sensor, Time, spans


class Likelihood(ABC):
    """The law of one sensor's readings, given their signal `g[row, *batch]`. `t` broadcasts against the batch.

    A fraction of a reading has no law. Schedules use a normal one on the scale of `whiten`, which has the same Fisher
    information, and whole readings use the law itself.
    """

    normal: ClassVar[bool] = False
    """Whether a reading is normal given its signal, with the noise that `sd` and `decorrelate` describe."""
    departure: str | None = "a sensor's noise is not normal"
    """How the law differs from that normal one, as a clause; None if it does not."""
    steady = True
    """Whether the law is the same at all times."""
    modelled = False
    """Whether its entries use a variable. Only `variance` then follows it; the rest takes `scope.typical`."""

    def __init__(self, sensor: Sensor, scope: Scope, path: str, time: Time) -> None:
        self.sensor, self._slack = sensor, 1e-9 * (time.end - time.start)
        self.windows = spans(sensor.windows, time)
        """With their repeats written out; empty if the sensor may always read."""

    def open(self, t: float | Array) -> Array:
        """Whether the sensor may read at these times. At others its law need not exist."""
        if not (windows := self.windows):
            return np.ones(np.shape(t), dtype=bool)
        return reduce(np.logical_or, (np.abs(np.clip(t, *window) - t) <= self._slack for window in windows))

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
        """One whole reading for each signal."""

    @abstractmethod
    def log_density(self, t: Array, g: Array, value: Array) -> Array:
        """Of each row of one whole reading, up to a constant."""

    @abstractmethod
    def factors(self, t: Array, g: Array, origin: Array) -> Array:
        """`[term, row, *batch]`. The log-likelihood is these times `statistics`, and the last of them times the count.

        `origin` is a typical signal, from which both may be measured to keep them small.
        """

    @abstractmethod
    def statistics(self, t: Array, g: Array, origin: Array, counts: Array, generator: np.random.Generator) -> Array:
        """`[term, row, *batch]`: the sufficient statistics of so many whole readings, drawn at the signals g."""
