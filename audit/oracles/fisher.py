"""Classical design: Fisher matrices from central differences of a closed form, and a search by exchanges."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

# Relative. The error of a central difference is about its square.
STEP = 1e-6
# A quantity is estimable if no more than this share of its slope lies outside the readings' span.
ESTIMABLE = 1e-4


def sensitivities(
    function: Callable[[Mapping[str, float]], np.ndarray], values: Mapping[str, float], names: Sequence[str]
) -> np.ndarray:
    """Slopes in the logarithm of each name, along the last axis."""

    def moved(name: str, factor: float) -> np.ndarray:
        return np.asarray(function({**values, name: values[name] * factor}), float)

    return np.stack([(moved(name, 1 + STEP) - moved(name, 1 - STEP)) / (2 * STEP) for name in names], axis=-1)


@dataclass(frozen=True)
class Criterion:
    kind: str
    slopes: np.ndarray
    """[quantity, guess]"""

    def covariance(self, rows: np.ndarray) -> np.ndarray:
        """Of the quantities, given each reading's sensitivities in units of its noise. Infinite if not estimable."""
        _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
        seen = sizes > 1e-8 * sizes[0]
        inside = self.slopes @ directions[seen].T
        outside = np.linalg.norm(self.slopes - inside @ directions[seen], axis=1)
        if (outside > ESTIMABLE * np.linalg.norm(self.slopes, axis=1)).any():
            return np.diag(np.full(len(self.slopes), np.inf))
        return (inside / sizes[seen] ** 2) @ inside.T

    def score(self, covariance: np.ndarray) -> np.ndarray:
        if self.kind == "variance":
            return np.trace(covariance, axis1=-2, axis2=-1)
        if self.kind == "eigenvalue":
            return np.linalg.eigvalsh(covariance)[..., -1]
        return np.linalg.slogdet(covariance)[1]

    def value(self, rows: np.ndarray) -> float:
        return float(self.score(self.covariance(rows)))

    def efficiency(self, value: float, rival: float) -> float:
        """The share of the budget with which the rival would do as well."""
        return rival / value if self.kind == "variance" else float(np.exp((rival - value) / len(self.slopes)))


def best_weights(criterion: Criterion, rows: np.ndarray, required: np.ndarray) -> float:
    """About the best value of one reading that is split among the rows, by the multiplicative algorithm.

    The `required` rows are read as well.
    """
    weights = np.full(len(rows), 1 / len(rows))
    ridge = 1e-11 * np.diag((rows**2).max(axis=0)) + required.T @ required
    for _ in range(150):
        inverse = np.linalg.inv((rows.T * weights) @ rows + ridge)
        covariance, pulls = criterion.slopes @ inverse @ criterion.slopes.T, rows @ inverse @ criterion.slopes.T
        scaled = pulls if criterion.kind == "variance" else np.linalg.solve(covariance, pulls.T).T
        weights = weights * np.sqrt(np.abs((pulls * scaled).sum(axis=1)))
        weights /= weights.sum()
    return float(criterion.score(covariance))


def best_plan(
    criterion: Criterion,
    times: np.ndarray,
    rows: np.ndarray,
    count: int,
    fixed: Sequence[int],
    gap: float,
    rng: np.random.Generator,
) -> list[int]:
    """Indices of `count` readings, `fixed` among them: the best that exchanges reach from a dozen random starts."""
    outer = rows[:, :, None] * rows[:, None, :]
    # Keeps singular starts invertible.
    ridge = 1e-11 * np.diag((rows**2).max(axis=0))

    def scores(others: list[int]) -> np.ndarray:
        inverse = np.linalg.inv(outer[others].sum(axis=0) + outer + ridge)
        found = criterion.score(criterion.slopes @ inverse @ criterion.slopes.T)
        near = (np.abs(times[:, None] - times[others]) < gap).any(axis=1)
        return np.where(near, np.inf, found)

    def descend() -> tuple[float, list[int]]:
        plan, value = [*fixed, *rng.integers(len(times), size=count - len(fixed))], np.inf
        for _ in range(12):
            before = list(plan)
            for i in range(len(fixed), count):
                found = scores(plan[:i] + plan[i + 1 :])
                plan[i], value = int(found.argmin()), found.min()
            if plan == before:
                break
        return value, plan

    return min(descend() for _ in range(12))[1]
