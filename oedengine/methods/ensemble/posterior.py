"""Where readings leave the unknowns, so that new atoms can be laid there instead of across the prior."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble.rules import sobol
from oedengine.methods.sampled import generator_for
from oedengine.model.sensors import Observation
from oedengine.study import Study

CHUNK = 2048
"""Draws solved together: enough to hide Python's overhead, few enough for the cache."""
_TRIAL_POINTS = 4096
_WIDENING = 1.25
# Beyond this many prior sds a model is often not meant to work, and the prior has no mass to speak of.
FURTHEST = 7.0


def log_likelihood(study: Study, observations: Sequence[Observation], z: Array) -> Array:
    total, times = np.zeros(z.shape[1]), np.unique([observation.time for observation in observations])
    for first in range(0, z.shape[1] if observations else 0, CHUNK):
        paths = study.ode.prior_paths(z[:, first : first + CHUNK], times)
        for observation in observations:
            study.runtime.check()
            total[first : first + CHUNK] += paths.log_likelihood(study.system, observation)
    return total


def misfit(study: Study, observations: Sequence[Observation], z: Array, discrete: Array) -> float:
    """χ² of the readings and the prior together, at the best of these draws."""
    whitened = [replace(observation, value=None) for observation in observations]
    return float((np.square(z[~discrete]).sum(axis=0) - 2 * log_likelihood(study, whitened, z)).min())


@dataclass(frozen=True)
class Proposal:
    """A normal law that covers the posterior. `root` is lower triangular."""

    centre: Array
    root: Array

    def place(self, points: Array, log_weights: Array) -> tuple[Array, Array]:
        """Move a rule for N(0, I) here, and weight it so that it still stands for N(0, I)."""
        moved = self.centre[:, None] + self.root @ points
        return moved, log_weights + (np.square(points) - np.square(moved)).sum(axis=0) / 2


def normalised(log_weights: Array) -> Array:
    return special.softmax(log_weights)


def effective_size(log_weights: Array) -> float:
    return float(1 / np.square(normalised(log_weights)).sum())


def _next_power(log_weights: Array, likelihood: Array, power: float) -> float:
    """The largest power of the likelihood, up to 1, that leaves enough atoms to fit a frame to."""
    enough = max(0.25 * effective_size(log_weights + power * likelihood), 40)
    step = 1 - power
    while step > 1e-14 and effective_size(log_weights + (power + step) * likelihood) < enough:
        step /= 1.5
    return power + step if step < 1 - power else 1.0


def fit_proposal(study: Study, observations: Sequence[Observation], rotation: Array, discrete: Array) -> Proposal:
    """Adaptive importance sampling, with the likelihood brought in by degrees. Discrete coordinates stay put."""
    size = len(discrete)
    proposal, power = Proposal(np.zeros(size), np.eye(size)), 0.0
    if not observations or discrete.all():
        return proposal
    free = np.flatnonzero(~discrete)
    for stage in range(60):
        rule = sobol(~discrete, _TRIAL_POINTS, generator_for(study.problem.solver.seed, 101, stage))
        points, log_weights = proposal.place(*rule)
        near = np.abs(points).max(axis=0) <= FURTHEST
        points, log_weights = points[:, near], log_weights[near]
        likelihood = log_likelihood(study, observations, rotation @ points)
        previous, power = power, _next_power(log_weights, likelihood, power)
        if effective_size(log_weights + power * likelihood) < 30:
            break
        weights = normalised(log_weights + power * likelihood)
        centre, root = np.zeros(size), np.eye(size)
        centre[free] = points[free] @ weights
        spread = np.transpose(np.linalg.qr(((points[free] - centre[free, None]) * np.sqrt(weights)).T, mode="r"))
        root[np.ix_(free, free)] = _WIDENING * spread
        proposal = Proposal(centre, root)
        if previous == 1 or (power < 1 and power < 1.05 * previous) or study.runtime.out_of_time:
            break
    return proposal
