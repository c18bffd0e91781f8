"""What a search asks of whatever scores whole designs."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from threading import Lock

import numpy as np

from oedengine.arrays import Array
from oedengine.journal import State, Stored
from oedengine.protocols.protocol import Change, Protocol, Protocols
from oedengine.protocols.quantities import Quantities
from oedengine.protocols.space import Space
from oedengine.results import Band, ExactScore, Notice
from oedengine.study import Study

# Missing a target by 1% costs a merit of 10, far more than any design gains by it.
_PENALTY = 1e3


class Appraisal(State):
    """What is reported of a design. Arrays are `[quantity]`; what is unbounded is infinite."""

    value: float
    standard_error: float = 0.0
    discretisation_error: float = 0.0
    before: Stored
    after: Stored
    covariance: Stored | None = None
    shrinkage: dict[str, float] = {}
    models: dict[str, dict[str, float]] = {}
    notices: list[Notice] = []
    exact: ExactScore | None = None


class DesignScorer(ABC):
    """An assessment is `[design, 1 + target]`: the merit, and the slack of each target among the constraints.

    A merit is higher for a better design, and its differences are free of units. No result depends on what was
    asked before.
    """

    smooth = True
    """Whether small differences of the merit give its gradient."""
    batched = True
    """Whether many designs in one call cost little more than one."""
    dear = False
    """Whether solving the model again for each new time costs too much, so that readings keep to the lattice."""
    sampled = False
    """Whether designs must keep to the lattice, to be compared on common random numbers."""

    def __init__(self, study: Study, quantities: Quantities, lattice: Array) -> None:
        """`lattice` holds the times at which a search tries new readings."""
        self.study, self.quantities, self.lattice = study, quantities, lattice
        self.work = 0.0
        """Roughly the seconds spent so far, judged from sizes so that the clock never changes a result."""
        self.lock = Lock()
        """One start runs at a time, since each counts its own work and Python's threads would gain nothing."""

    @abstractmethod
    def assess(self, design: Protocols, changes: Sequence[Change], fresh: bool = False) -> Array:
        """The design with each change alone. `fresh` says that none of its protocols has been seen before."""

    @abstractmethod
    def assess_sizes(self, design: Protocols, sizes: Array) -> Array:
        """With `sizes[design, protocol]`."""

    @abstractmethod
    def assess_additions(self, design: Protocols, index: int, channels: Array, times: Array, counts: Array) -> Array:
        """With each of these readings, at times of the lattice or its own, added to one protocol.

        A scorer that cannot afford them all gives the less promising ones a merit of −∞.
        """

    @abstractmethod
    def appraise(self, design: Protocols) -> Appraisal:
        """As exactly as a result needs."""

    @abstractmethod
    def gain(self, design: Protocols, times: Array) -> Array:
        """`[channel, time]`: the improvement of the value per reading that every subject adds there."""

    @abstractmethod
    def bands(self, protocol: Protocol) -> dict[str, Band]: ...

    def gap(self, space: Space, design: Protocols) -> float | None:
        """By how much at most any design at the candidate times is better; None if no bound holds."""
        return None

    def caveats(self, design: Protocols) -> list[Notice]:
        """Where a search has made more of the model than an experiment could."""
        return []

    def _assessment(self, values: Array, variances: Array | None) -> Array:
        objective = self.study.objective
        with np.errstate(all="ignore"):
            merits = objective.sense * (values if objective.logarithmic else np.log(values))
        slacks = [goal.slack(variances) for goal in self.quantities.binding if variances is not None]
        return np.concatenate([np.where(np.isfinite(merits), merits, -np.inf)[:, None], *slacks], axis=1)

    def value_of(self, merit: float) -> float:
        objective = self.study.objective
        return objective.sense * merit if objective.logarithmic else float(np.exp(objective.sense * merit))

    def merit(self, design: Protocols) -> float:
        return float(merits(self.assess_sizes(design, np.array([[protocol.size for protocol in design]])))[0])


def merits(assessment: Array) -> Array:
    """With a penalty for each target that is missed."""
    return assessment[:, 0] + _PENALTY * np.minimum(assessment[:, 1:], 0).sum(axis=1)


def promising(scores: Array, channels: Array, count: int) -> Array:
    """Indices of the best few, for `scores` in the order of channel and time. Each channel's peaks come first."""
    if len(scores) <= count:
        return np.arange(len(scores))
    same = channels[1:] == channels[:-1]
    peak = np.append(True, ~same | (scores[1:] > scores[:-1])) & np.append(~same | (scores[:-1] >= scores[1:]), True)
    return np.lexsort((-scores, ~peak))[:count]
