"""What every method offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.problem.question import MethodName
from oedengine.results import Marginal, Notice
from oedengine.study import Study

PRECISION_TOLERANCE = 7e-3
"""The relative error of a quantity's sd at which to refine: it is printed to three digits, and read to two."""
AxisName = Literal["atoms", "steps", "modes"]


@dataclass(frozen=True)
class Resolution:
    """How many times a method has been refined along each axis."""

    atoms: int = 0
    """The points that hold a law: atoms, cells, particles or draws."""
    steps: int = 0
    """The steps in time, and the quadrature of a running objective."""
    modes: int = 0
    """If not 0, each posterior is held round its own mode: as a normal law, and from 2 on points."""

    def finer(self, axis: AxisName, levels: int = 1) -> "Resolution":
        return replace(self, **{axis: getattr(self, axis) + levels})


COARSEST = Resolution()


@dataclass(frozen=True)
class EstimateOptions:
    """What one estimate is to hold. Deterministic methods read only `gain` and `variances`."""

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
    """Keep each replicate's figures, for the standard error of a difference."""
    rare: bool = False
    """Draw rare outcomes more often and weight them back. For ranking designs, and for variances alone."""
    enough: Callable[["Estimate"], bool] | None = None
    """Sees the estimate after each block, and ends the sampling early if it returns True."""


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
    replicates: Array = field(default_factory=lambda: np.empty((0, 1)))
    """`[replicate, figure]`, if paired: the value, and then any variances."""
    samples: int = 0


@dataclass(frozen=True)
class Axis:
    """One way in which a method can be made finer."""

    name: AxisName
    tolerance: float
    """The error, as a share of the objective's scale, above which it is refined."""
    limit: float
    """Likewise, above which the result carries a warning."""
    can_refine: bool
    warning: tuple[str, str, str]
    """Its code, what the method works with, such as "512 atoms", and advice."""
    ratio: float = 0.25
    """Roughly the share of the error that each level leaves."""
    coarser_first: bool = False
    """Whether to compare with the level below first, since the one above is costly."""
    fixed: bool = False
    """Whether the user set it. The level above then serves only as a check."""
    precision_tolerance: float = PRECISION_TOLERANCE


@dataclass(frozen=True)
class Inaccuracy:
    """What a resolution leaves wrong along one axis, beyond the chance of sampling."""

    value: float = 0.0
    scale: float = 1.0
    """`Objective.scale` of the value."""
    precision: float = 0.0
    """The largest relative error of a quantity's sd."""
    faults: Sequence[Notice] = ()
    """Signs that the resolution is too coarse, whatever the figures say."""
    failure: str | None = None
    """Why it is too far off to use, such as "the posterior is narrower than its grid"."""
    levels: int = 1
    """How many it seems to lack."""


class TooLarge(ProblemError):
    """The method would not fit in memory."""


@dataclass(frozen=True)
class Belief:
    """A filter's means and sds over time. Arrays are `[variable, time]`, after the readings and inputs at each time."""

    mean: Array
    sd: Array
    densities: dict[str, Marginal]
    notices: list[Notice] = field(default_factory=list)


class Method(ABC):
    """Scores counts `n[channel, time]` of readings on fixed times, given the study's data.

    The study, the times and the resolution determine it wholly, so another process can build the same one.
    """

    name: ClassVar[MethodName]
    deterministic: ClassVar[bool]
    """Whether it gives the same value and gain for any stream."""
    noiseless: ClassVar[bool] = False
    """Whether this resolution of a sampled method does so too. It only guides a search."""
    needs_process_noise: ClassVar[bool] = False
    shared_class: ClassVar[Any]
    """Is made from the study, to work out and keep what does not depend on the times. `at` hands it on."""
    linear: ClassVar[bool] = False
    """Whether it serves only linear Gaussian models, whose paths can be conditioned by regression."""
    needs_warm_start: ClassVar[bool] = False
    """Whether an iteration costs so much that a search should start from the linearised optimum."""
    keeps_resolutions: ClassVar[bool] = True
    """Whether its other resolutions are small enough to keep for reuse."""
    costly_samples: ClassVar[bool] = False
    """Whether each sample solves the model, so that few are affordable."""
    small = False
    """Whether costly samples are still cheap enough to take many times the usual number."""
    most_samples = 1
    """The most samples to spend on an iteration, unless they are set."""
    report_samples = 1
    """The most samples to spend on a reported value, unless a precision is asked for."""
    check_samples = 1
    """For comparing two resolutions."""

    def __init__(self, study: Study, times: Array, resolution: Resolution = COARSEST, shared: Any = None) -> None:
        """`times` ascend, within [now, end]."""
        self.study, self.system, self.times, self.resolution = study, study.system, times, resolution
        self.shared = shared or self.shared_class(study)
        self._resolutions: dict[Resolution, Any] = {}

    @classmethod
    @abstractmethod
    def obstacle(cls, study: Study) -> str | None:
        """Why it cannot serve this model, as a clause: "the drift is not linear". Quick; loads no kernels."""

    @classmethod
    @abstractmethod
    def memory(cls, study: Study) -> float:
        """Roughly the most bytes that it needs on the problem's grid. Quick."""

    @property
    @abstractmethod
    def convex(self) -> bool:
        """Whether a small gap proves a global optimum."""

    @property
    @abstractmethod
    def plan_effort(self) -> int:
        """How many plans it can score in some seconds, judged from sizes so that the clock never changes a result."""

    @property
    def variances_with_value(self) -> bool:
        """Whether one set of samples serves both well."""
        return self.study.objective.sums_variances or self.costly_samples

    @property
    def fewest_report_samples(self) -> int:
        """For a reported value that is precise enough on fewer, since its gain and its standard error need more."""
        return min(8192, self.report_samples)

    @property
    def search_samples(self) -> int:
        """For telling two designs apart on common random numbers."""
        return max(self.most_samples // 4, 1)

    @property
    @abstractmethod
    def notices(self) -> list[Notice]:
        """Warnings that hold for any counts: how the data fit, and what the solvers could not follow."""

    @abstractmethod
    def estimate(self, counts: Array, options: EstimateOptions) -> Estimate: ...

    @abstractmethod
    def axes(self) -> list[Axis]:
        """In the order in which `refinement.refine` takes them. None if the method is exact."""

    def inspect(self, axis: Axis, counts: Array, precisions: bool) -> Inaccuracy | None:
        """The error, if it can tell that alone, or else any faults. With None, two levels are compared."""
        return None

    def caveats(self, counts: Array) -> list[Notice]:
        """Warnings about these counts that no refinement would remove."""
        return []

    @abstractmethod
    def filter(self, observations: Sequence[Observation], times: Array) -> Belief:
        """Filter from the model's start on these observations alone. `times` hold theirs, and end at the end."""

    @classmethod
    def filter_data(cls, study: Study, times: Array) -> Belief:
        """Likewise on the study's own data, for a caller that wants nothing else of the method."""
        return cls(study, np.array([study.system.end])).filter(study.data, times)

    def out_of_reach(self, counts: Array, improve: Callable[[Array, Array], Array] | None = None) -> str | None:
        """Why no refinement could resolve these readings, if a quick estimate shows it.

        With `improve`, which turns counts and their gain into better counts, it speaks of the best readings.
        """
        return None

    def for_report(self) -> Self:
        """Where refining begins for a figure that is reported."""
        return self

    def shortcut(self, counts: Array, precisions: bool) -> Self | None:
        """A resolution of another kind, if it may resolve these readings for less than refining this one would take."""
        return None

    def guide(self, counts: Array, improve: Callable[[Array, Array], Array]) -> Self | None:
        """A resolution that is far cheaper to search on, if it ranks the best readings alike. See `out_of_reach`."""
        return None

    def additions(self, counts: Array, count: float) -> Array | None:
        """`[channel, time]`: exactly what so many further readings there would improve, if it has a closed form."""
        return None

    def expect(self, times: Array) -> None:
        """Several designs are about to be scored, on these times in all. It may save work, and changes no digit."""
        return

    def prior_variances(self) -> Array | None:
        """`Estimate.variances` without new readings, if it has them without an estimate."""
        return None

    def covariance(self, counts: Array) -> Array | None:
        """The expected covariance of the quantities at the end; None if the method does not keep one."""
        return None

    def choices(self, counts: Array, whole: bool) -> Array:
        """`[true, chosen]`: how often each rival model would be chosen. Only a method that serves rivals has this."""
        raise NotImplementedError

    def diagnose(self, counts: Array) -> list[Notice]:
        """What these readings cannot tell, in the user's names. Raises ProblemError if the value is unbounded."""
        return []

    def sample_paths(self, times: Array, draws: int, generator: np.random.Generator) -> Paths:
        """True paths from the prior, with process noise if there is any. The model's data play no part."""
        if self.system.noisy:
            return self.study.sde.sample_paths(times, draws, generator)
        return self.study.ode.sample(generator, draws, times)

    def normal_signals(self, times: Array) -> tuple[Array, Array] | None:
        """Their means and sds `[row, time]` before any data, if they are normal and that is quicker than paths."""
        return None

    def at(self, times: Array) -> Self:
        """The same method on other times."""
        return type(self)(self.study, times, self.resolution, self.shared)

    def for_search(self) -> Self:
        """A cheaper one that still ranks plans alike, if there is one."""
        return self

    def for_optimum(self, counts: Array) -> Self:
        """A finer one, if these best readings need it and it is still cheap enough to search on."""
        return self

    def _class_at(self, resolution: Resolution) -> Any:
        return type(self)

    def at_resolution(self, resolution: Resolution) -> Self:
        """The same method on the same times."""
        if resolution == self.resolution:
            return self
        kind = self._class_at(resolution)
        found = self._resolutions.get(resolution) or kind(self.study, self.times, resolution, self.shared)
        if self.keeps_resolutions:
            self._resolutions |= {self.resolution: self, resolution: found}
            found._resolutions = self._resolutions
        return found

    def finer(self, axis: AxisName, levels: int = 1) -> Self:
        return self.at_resolution(self.resolution.finer(axis, levels))
