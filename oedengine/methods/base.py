"""What every method offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from oedengine.arrays import Array
from oedengine.model.paths import Paths, prior_paths
from oedengine.model.sensors import Observation
from oedengine.model.system import Model
from oedengine.problem.parts import MethodName
from oedengine.results import Marginal, Notice


@dataclass(frozen=True)
class Ask:
    """What one estimate is to hold. Exact methods read only `gain` and `variances`."""

    gain: bool = True
    variances: bool = False
    samples: int = 1024
    stream: tuple[int, ...] = (0,)
    """Picks the random numbers, with the problem's seed. The same stream gives common random numbers."""
    whole: bool = False
    """The counts are whole readings, to be scored with the exact likelihood."""
    published: bool = False
    """Also give the paper's gradient."""
    paired: bool = False
    """Keep each replicate's value, for the standard error of a difference."""


@dataclass(frozen=True)
class Estimate:
    value: float
    """Infinite if the readings leave the objective unbounded. Never NaN."""
    standard_error: float | None = 0.0
    """None if there was only one sample."""
    gain: Array = field(default_factory=lambda: np.empty(0))
    """`[channel, time]`, ≥ 0: the improvement of the value per reading."""
    gain_error: Array | float = 0.0
    variances: Array = field(default_factory=lambda: np.empty(0))
    """`[quantity]`: the expected variance at the end, or its mean over time if `final` is 0. May be infinite."""
    published: Array | None = None
    """The paper's gradient, in the sense of `gain`."""
    replicates: Array = field(default_factory=lambda: np.empty(0))
    samples: int = 0


@dataclass(frozen=True)
class Settled:
    """A method at the resolution that some readings need."""

    method: "Method"
    notices: list[Notice] = field(default_factory=list)
    failure: str | None = None
    """Why even this resolution is too far off to use, such as "the posterior is narrower than its grid"."""
    error: float = 0.0
    """Roughly what this resolution leaves wrong in the value, as a share of `steps.value_scale`."""


@dataclass(frozen=True)
class Belief:
    """The filter's course. Arrays are `[variable, time]`, after the readings and inputs at each time."""

    mean: Array
    sd: Array
    densities: dict[str, Marginal]
    notices: list[Notice] = field(default_factory=list)


class Method(ABC):
    """Scores counts `n[channel, time]` of readings on fixed times, given the model's data.

    A method is wholly determined by its three arguments, so another process can build the same one.
    """

    name: ClassVar[MethodName]
    exact: ClassVar[bool]
    """Whether it gives the same value and gain for any stream."""

    def __init__(self, model: Model, times: Array, level: int = 0) -> None:
        """`times` ascend, within [now, end]. `level` counts refinements, each method in its own way."""
        self.model, self.times, self.level = model, times, level

    @classmethod
    @abstractmethod
    def obstacle(cls, model: Model) -> str | None:
        """Why it cannot serve this model, as a clause: "the drift is not linear". Quick; loads no kernels."""

    @classmethod
    @abstractmethod
    def memory(cls, model: Model) -> float:
        """Roughly the most bytes that it needs on the problem's grid. Quick."""

    @property
    @abstractmethod
    def convex(self) -> bool:
        """Whether a small gap proves a global optimum."""

    @abstractmethod
    def estimate(self, counts: Array, ask: Ask) -> Estimate: ...

    @abstractmethod
    def settle(self, counts: Array) -> Settled:
        """Refine from this level until these counts are resolved, or the runtime is hurried."""

    @abstractmethod
    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        """Filter from the model's start on these observations alone. `times` hold theirs, and end at the end."""

    def diagnose(self, counts: Array) -> list[Notice]:
        """What these readings cannot tell, in the user's names. Raises ProblemError if the value is unbounded."""
        return []

    def sample_paths(self, times: Array, draws: int, generator: np.random.Generator) -> Paths:
        """True paths from the prior, with process noise if there is any. The model's data play no part."""
        if self.model.noisy:
            from oedengine.model.diffusions import sample_paths

            return sample_paths(self.model, times, draws, generator)
        return prior_paths(self.model, generator.standard_normal((self.model.prior.dimension, draws)), times)

    def at(self, times: Array) -> Self:
        """The same method on other times."""
        return type(self)(self.model, times, self.level)

    def for_search(self) -> Self:
        """A cheaper one that still ranks plans alike, if there is one."""
        return self

    def finer(self) -> Self:
        if "_finer" not in vars(self):
            self._finer = type(self)(self.model, self.times, self.level + 1)
        return self._finer
