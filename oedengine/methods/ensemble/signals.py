"""What every atom would read at every time, held in low rank.

Signals are smooth in time, so a dozen components often carry hundreds of times. Every product with them is cheaper
by that ratio, and memory no longer grows with atoms × times.
"""

from functools import cached_property

import numpy as np

from oedengine.arrays import ROUNDING, Array
from oedengine.methods.ensemble.atoms import Atoms
from oedengine.methods.sampled import generator_for
from oedengine.study import Study

_SKETCH = 24  # Random combinations of the signals from which the basis grows at a time.


class Signals:
    """h[atom, column] = mean + scores @ basis, where a column is a row of the sensors at a time."""

    def __init__(self, study: Study, atoms: Atoms, times: Array, weights: Array) -> None:
        """Errors are small on average under the `weights`."""
        system = study.system
        self.shape = (len(system.sensors.row_channel), len(times))
        columns = self.shape[0] * self.shape[1]
        self._generator, self.basis = generator_for(0, 103), np.empty((0, columns))
        # The first part holds the heaviest atoms, which set the origin and the scale.
        order, parts = [], list[Array]()
        for part, g in atoms.signals(study, times):
            order.append(part)
            h = system.sensors.whiten(times[:, None], g).reshape(columns, -1).T
            if not parts:
                self.mean = h[0].copy()
                tolerance = _tolerance(study, h - self.mean, self.mean)
            parts.append(self._project(h - self.mean, tolerance))
        scores = np.zeros((len(atoms), len(self.basis)))
        for part, found in zip(order, parts, strict=True):
            scores[part, : found.shape[1]] = found
        self._trim(scores, weights, tolerance)

    def _project(self, h: Array, tolerance: float) -> Array:
        """The scores of these atoms, after extending the basis until it holds them."""
        while True:
            scores = h @ self.basis.T
            rest = h - scores @ self.basis
            if len(self.basis) >= h.shape[1] or np.abs(rest).max() <= max(tolerance, ROUNDING * np.abs(h).max()):
                return scores
            sketch = self._generator.standard_normal((max(_SKETCH, len(self.basis) // 2), len(h))) @ rest
            self.basis = np.concatenate([self.basis, _new_directions(self.basis, sketch)])

    def _trim(self, scores: Array, weights: Array, tolerance: float) -> None:
        """Centre, turn to principal axes, and drop those that no column needs."""
        centre = weights @ scores
        self.mean = self.mean + centre @ self.basis
        if not len(self.basis):
            self.scores, self.basis = np.zeros((len(weights), 1)), np.zeros((1, len(self.mean)))
            return
        scores -= centre
        _, spread, axes = np.linalg.svd(np.linalg.qr(scores * np.sqrt(weights)[:, None], mode="r"), full_matrices=False)
        basis = axes @ self.basis
        left_out = np.sqrt(np.cumsum(np.square(spread[:, None] * basis)[::-1], axis=0).max(axis=1))[::-1]
        rank = max(1, int((left_out > tolerance).sum()))
        scale = np.where(spread[:rank] > 0, spread[:rank], 1)
        self.scores, self.basis = scores @ axes[:rank].T / scale, basis[:rank] * scale[:, None]

    @cached_property
    def squares(self) -> tuple[Array, Array]:
        """Two factors of (scores @ basis)², the smaller of two ways."""
        first, second = np.triu_indices(len(self.basis))
        if len(first) >= len(self.mean):
            return np.square(self.scores @ self.basis), np.eye(len(self.mean))
        doubled = np.where(first == second, 1, 2)[:, None]
        return self.scores[:, first] * self.scores[:, second], doubled * self.basis[first] * self.basis[second]


def _new_directions(basis: Array, sketch: Array) -> Array:
    _, sizes, directions = np.linalg.svd(sketch, full_matrices=False)
    directions = directions[sizes > 1e-7 * sizes[0]][: basis.shape[1] - len(basis)]
    # Twice, since what is left of a nearly spanned signal is mostly rounding.
    for _ in range(2):
        directions = np.linalg.qr((directions - directions @ basis.T @ basis).T)[0].T
    return directions


def _tolerance(study: Study, h: Array, origin: Array) -> float:
    """An error in h far below both the signal's spread and what the whole budget could detect."""
    problem = study.problem
    budget = problem.budget if isinstance(problem.budget, float) else 1e4
    readings = max(budget / min(sensor.cost for sensor in problem.sensors.values()), 1)
    spread = float(np.sqrt(np.mean(np.square(h), axis=0)).max())
    return max(min(3e-3 / np.sqrt(readings), 1e-3 * spread), 1e-14 * float(np.abs(origin).max()))
