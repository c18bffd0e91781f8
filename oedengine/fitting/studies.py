"""What `verify` asks of whatever simulates and analyses whole studies."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from oedengine.arrays import Array
from oedengine.results import ScoredProtocol

HALF_WIDTH = 1.959964
"""Of a 95% interval, in sds."""


class Outcomes(NamedTuple):
    """Arrays are `[study, quantity]` or `[study]`."""

    truths: Array
    simulated: Array
    """Whether the model worked for this truth and all its subjects."""
    converged: Array
    estimates: Array
    covered: Array
    models: Array
    """`[study, (true, chosen)]`, among rivals."""

    @classmethod
    def of(cls, truths: Array, simulated: Array) -> "Outcomes":
        """Before any analysis."""
        count = len(truths)
        blanks = np.full(truths.shape, np.nan), np.zeros(truths.shape, dtype=bool), np.zeros((count, 2))
        return cls(truths, simulated, np.zeros(count, dtype=bool), *blanks)


class SimulatedStudies(ABC):
    names: list[str]
    """Of the quantities."""
    analysis: str
    """How each study is analysed, as a phrase."""
    block: int
    """How many studies are best taken at once. It depends on the problem alone."""
    memory: int
    """In MiB."""

    @property
    @abstractmethod
    def protocols(self) -> list[ScoredProtocol]: ...

    @abstractmethod
    def outcomes(self, count: int, generator: np.random.Generator) -> Outcomes:
        """Safe to call from several threads."""
