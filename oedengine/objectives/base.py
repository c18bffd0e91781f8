"""What every objective offers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple

import numpy as np

from oedengine.arrays import Array
from oedengine.objectives.atoms import PairMoments, Utility
from oedengine.problem.question import Kind

if TYPE_CHECKING:
    from oedengine.expressions.function import Function

Form = Literal["atoms", "grid", "particles"]


class Scaling(NamedTuple):
    """Brings the quantities to order 1, for single precision. Then u is `unit` times theirs, plus the offset."""

    matrices: Array | None
    """`[time, quantity, quantity]`; None if dividing by the root of `unit` serves."""
    unit: float
    offsets: Array

    def apply(self, values: Array, time: int | slice | Array) -> Array:
        return values / self.unit**0.5 if self.matrices is None else self.matrices[time] @ values


@dataclass(frozen=True)
class Objective:
    """The expectation of `final` · u(end) + `running` · ∫ u dt, for a utility u of the quantities' posterior.

    `on_covariance` is all that `kalman` and `linearised` need. Each sampled method needs a form of its own.
    """

    kind: ClassVar[Kind]
    label: ClassVar[str]
    """What reports call the value."""
    phrase: ClassVar[str]
    """What a design is judged by, with {} for the quantities."""
    forms: ClassVar[tuple[Form, ...]] = ()
    """Which of `on_atoms`, `on_grid` and `on_particles` it has."""
    unit: ClassVar[str] = ""
    sense: ClassVar[int] = -1
    """+1 if a larger value is better, −1 if a smaller one is."""
    least: ClassVar[float] = -math.inf
    """A sampled value below this is reported as this."""
    logarithmic: ClassVar[bool] = False
    """Whether, for a normal law, u follows from the log-determinant, for which the sweeps have a compiled form."""
    relative_to_prior: ClassVar[bool] = False
    """Whether u compares the law itself with that without new readings. If not, it reads the covariance alone."""
    sums_variances: ClassVar[bool] = False
    """Whether u is the sum of the quantities' variances, and so linear in their covariance."""

    names: list[str]
    quantities: "Function"
    """f, as `[quantity]`."""
    final: float
    running: float
    span: tuple[float, float]
    """From now to the end."""

    @property
    def weight(self) -> float:
        """Of u, over all times."""
        return self.final + self.running * (self.span[1] - self.span[0])

    def scale(self, value: float) -> float:
        """What an error in the value is measured against."""
        return max(abs(value), 1e-300)

    def sampling_scale(self, value: float) -> float:
        """What the standard error of a reported value is measured against."""
        return abs(value)

    @classmethod
    def obstacle(cls, form: Form) -> str | None:
        """Why a method that needs this form cannot serve, as a clause."""
        return None if form in cls.forms else f"{'a ' * (form == 'grid')}{form} cannot score {cls.kind}"

    @property
    def smoothing(self) -> float:
        """Where u has kinks, the most by which its smooth stand-in exceeds it, as a share. Certificates add it."""
        return 0.0

    def on_covariance(self, covariance: Array, smooth: bool = False) -> tuple[Array, Array]:
        """u for each of `covariance[..., quantity, quantity]`, and square W such that its derivative is WᵀW.

        An estimate with a gain asks for `smooth`, and gets both from the stand-in if there is one.
        """
        raise NotImplementedError

    def standardise(self, covariances: Array, times: Array) -> Scaling:
        """From the covariances without new readings. This one suits a u that is proportional to the covariance."""
        return Scaling(None, max(float(covariances.max()), 1e-300), np.zeros(len(times)))

    def on_atoms(self, q: Array, *quantities: Array) -> Utility:
        """Of standardised `quantities[1 or sample, quantity, atom]`; or, if relative, of labels and their prior."""
        raise NotImplementedError

    def on_grid(self) -> tuple[Any, int]:
        """Its compiled kernel in `kernels`, and how many features it has at each node if that is fixed."""
        raise NotImplementedError

    def on_particles(self, pair: PairMoments, features: bool) -> tuple[Array, Array | None]:
        """u as `[sample]`, and if asked `sources[sample, 2, feature, particle]`: weight times centred feature.

        They are scaled so that the gain is the sum of their squared covariances with h.
        """
        raise NotImplementedError

    @cached_property
    def variables(self) -> frozenset[str]:
        """Those that are quantities themselves, under whatever label."""
        return frozenset(node.value for node in self.quantities.entries.values() if node.operation == "symbol")

    @cached_property
    def switches(self) -> Array:
        """The times at which a quantity jumps, by a comparison in t."""
        return self.quantities.switches(*self.span)

    @cached_property
    def invertible(self) -> bool:
        """Whether the quantities are a constant linear map from which all the variables follow."""
        if self.quantities.jacobian.symbols or not self.quantities.affine:
            return False
        matrix = self.quantities.jacobian(self.span[0])
        sizes = np.linalg.norm(matrix, axis=1, keepdims=True)
        return bool(np.linalg.matrix_rank(matrix / np.where(sizes > 0, sizes, 1), tol=1e-8) == matrix.shape[1])
