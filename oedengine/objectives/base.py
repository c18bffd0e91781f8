"""What every objective offers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from oedengine.arrays import Array
from oedengine.problem.parts import Kind

if TYPE_CHECKING:
    from oedengine.expressions.function import Function


@dataclass(frozen=True)
class Objective:
    """The expectation of `final` · u(end) + `running` · ∫ u dt, for a utility u of the quantities' posterior."""

    kind: ClassVar[Kind]
    label: ClassVar[str]
    """What reports call the value."""
    unit: ClassVar[str] = ""
    sense: ClassVar[int] = -1
    """+1 if a larger value is better, −1 if a smaller one is."""
    least: ClassVar[float] = -math.inf
    """A sampled value below this is reported as this."""
    logarithmic: ClassVar[bool] = False
    """Whether u is a logarithm, so that its differences are free of units."""
    relative_to_prior: ClassVar[bool] = False
    """Whether u is counted from the law without new readings, which a guess lacks."""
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
