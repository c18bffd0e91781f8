"""The objective as a sum of terms over time, on a mesh that follows the quantities' own time scales."""

from dataclasses import dataclass

import numpy as np

from oedengine.arrays import NOTHING, Array, merge_times
from oedengine.methods.ensemble.atoms import Atoms
from oedengine.methods.ensemble.focus import quantities_move
from oedengine.study import Study

TOLERANCE = 1e-3
"""For the integral of the quantities' variances, as a share."""
_GAUSS = 0.5 + np.array([-1, 1]) / 12**0.5
# On a panel's ends, middle and Gauss points: Gauss's rule, and Simpson's, whose error has the other sign.
_POINTS, _RULES = np.array([0, _GAUSS[0], 0.5, _GAUSS[1], 1]), np.array([[0, 3, 0, 3, 0], [1, 0, 4, 0, 1]]) / 6
_PILOT_DRAWS, _FIRST_PANELS = 64, 16
# The panels that may be added at level 0. Each level doubles them.
_MORE_PANELS = 256


@dataclass(frozen=True)
class Mesh:
    bounds: Array
    error: float
    """Of the integral, as a share."""

    @classmethod
    def of(cls, study: Study, atoms: Atoms, level: int) -> "Mesh":
        """Halves the panels on which two rules disagree about the variances of a few of the atoms."""
        system, span = study.system, study.system.end - study.now
        if not quantities_move(study) or span <= system.slack:
            return cls(NOTHING, 0.0)
        places = np.searchsorted(np.cumsum(atoms.weights[atoms.order]), (np.arange(_PILOT_DRAWS) + 0.5) / _PILOT_DRAWS)
        z, bounds = atoms.z[:, atoms.order[places]], _first_bounds(study)
        most = len(bounds) + (_MORE_PANELS << level)
        while True:
            errors = _errors(study, z, bounds)
            worst = np.argsort(-errors)[: most - len(bounds)]
            worst = worst[(errors[worst] > TOLERANCE / len(errors)) & (np.diff(bounds)[worst] > 100 * system.slack)]
            if errors.sum() <= TOLERANCE or not len(worst):
                return cls(bounds, float(errors.sum()))
            bounds = np.union1d(bounds, (bounds[worst] + bounds[worst + 1]) / 2)


def _first_bounds(study: Study) -> Array:
    """Graded towards now and each input, where a pulse may come and go between any two points of an even mesh."""
    system, even = study.system, np.linspace(study.now, study.system.end, _FIRST_PANELS + 1)
    breaks = np.concatenate([[study.now, system.end], system.breaks, study.objective.switches])
    breaks = merge_times(NOTHING, breaks[breaks >= study.now], system.slack)
    graded = breaks[:-1, None] + np.diff(breaks)[:, None] * np.geomspace(1e-6, 0.03, 8 if len(breaks) < 10 else 4)
    return merge_times(breaks, np.append(even, graded), 100 * system.slack)


def _errors(study: Study, z: Array, bounds: Array) -> Array:
    """`[panel]`: the two rules' difference, as a share of the integral."""
    objective, widths = study.objective, np.diff(bounds)
    # The ends move inwards, so that each panel sees its own side of a jump.
    inset = np.minimum(4 * study.system.slack / widths, 0.1)[:, None]
    times = (bounds[:-1, None] + widths[:, None] * np.clip(_POINTS, inset, 1 - inset)).ravel()
    variances = objective.quantities.finite(times[:, None], study.ode.prior_paths(z, times).x).var(axis=2)
    variances = variances.reshape(len(variances), -1, len(_POINTS))
    if objective.logarithmic and not objective.relative_to_prior:
        gauss, simpson = np.moveaxis(np.log(variances + 1e-300) @ _RULES.T, 2, 0) * widths
        return np.abs(gauss - simpson).mean(axis=0) / widths.sum()
    gauss, simpson = np.moveaxis(variances @ _RULES.T, 2, 0) * widths
    return (np.abs(gauss - simpson) / np.maximum(gauss.sum(axis=1, keepdims=True), 1e-300)).max(axis=0) / 2


class Terms:
    """The objective as Σ weight · u(the law given the first `seen` times, of the quantities in `frame`)."""

    def __init__(self, study: Study, times: Array, mesh: Mesh) -> None:
        objective, end, nodes, weights = study.objective, study.system.end, NOTHING, NOTHING
        if objective.running:
            bounds = merge_times(times, np.append([study.now, end], mesh.bounds), study.system.slack)
            nodes = (bounds[:-1, None] + np.diff(bounds)[:, None] * _GAUSS).ravel()
            weights = objective.running * np.repeat(np.diff(bounds), 2) / 2
        self.weights = np.append(weights, objective.final)
        self.seen = np.append(np.searchsorted(times, nodes), len(times))
        self.frame_times = np.append(nodes if quantities_move(study) else [], end)
        self.frame = np.minimum(np.arange(len(self.weights)), len(self.frame_times) - 1)
