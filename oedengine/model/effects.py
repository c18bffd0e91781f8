"""Random effects: what differs between subjects, and between one subject's occasions."""

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ZERO, Node, apply, symbol
from oedengine.model.controls import piece_names, piecewise
from oedengine.problem.format import Problem
from oedengine.problem.names import Scope
from oedengine.problem.shapes import path_of


class Effects:
    """Each occasion of an effect is a variable of its own."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._occasions = {name: effect.occasions or [] for name, effect in problem.random_effects.items()}
        self.variables: list[str] = []
        self.places: dict[str, slice] = {}
        for name, occasions in self._occasions.items():
            self.places[name] = slice(len(self.variables), len(self.variables) + len(occasions) + 1)
            self.variables += piece_names(name, occasions)

    def nodes(self, free: bool) -> dict[str, Node]:
        """What each effect's name stands for: its variables, or else 0."""
        pieces = [symbol(name) if free else ZERO for name in self.variables]
        return {name: piecewise(pieces[self.places[name]], times) for name, times in self._occasions.items()}

    def covariance(self, scope: Scope, variables: list[str]) -> Function:
        """Ω as `[effect, effect]`. A negative sd gives a negative variance, for `checked` to name."""
        size, paths, variances = len(self.variables), [], {}
        for name, effect in self._problem.random_effects.items():
            written = scope.compile(effect.sd if effect.sd is not None else effect.variance or 0)
            variances[name] = written if effect.sd is None else written * apply("abs", written)
            path = path_of(("random_effects", name, "variance" if effect.sd is None else "sd"))
            paths += [path] * (len(self._occasions[name]) + 1)
        pairs = {(name, name): variance for name, variance in variances.items()}
        for item in self._problem.correlations:
            first, second = item.between
            if first in variances:
                by_value = apply("sqrt", variances[first] * variances[second]) * (item.value or 0)
                pairs[first, second] = by_value if item.covariance is None else scope.compile(item.covariance)
                pairs[second, first] = pairs[first, second]
        entries = {
            (self.places[first].start + occasion) * size + self.places[second].start + occasion: node
            for (first, second), node in pairs.items()
            for occasion in range(len(self._occasions[first]) + 1)
        }
        return Function(entries, (size, size), variables, paths)


def checked(covariance: Function, time: float, x: Array) -> Array:
    """Ω as `[draw, effect, effect]` for `x[variable, draw]`, or a ProblemError if it is no covariance."""
    values = covariance(time, x)
    diagonal = np.eye(len(values), dtype=bool)[:, :, None]
    covariance.refuse(diagonal & (values < 0), time, x, "is negative; give it a guess or a prior that stays above 0")
    covariance.refuse(~np.isfinite(values), time, x)
    matrices = np.moveaxis(values, -1, 0)
    if len(covariance.entries) > 1 and (values * ~diagonal).any():
        sd = np.sqrt(np.maximum(matrices.diagonal(0, 1, 2), 1e-150))
        least = np.linalg.eigvalsh(matrices / sd[:, None] / sd[:, :, None]).min()
        if least < -1e-9:
            message = "the random effects' covariance matrix is not positive definite; weaken the covariances"
            raise ProblemError.at("correlations", message)
    return matrices
