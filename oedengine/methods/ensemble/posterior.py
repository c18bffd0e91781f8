"""Where readings leave the unknowns, and where the variances of heavy-tailed quantities come from."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble import rules
from oedengine.methods.ensemble.proposals import Proposal
from oedengine.methods.sampled import generator_for
from oedengine.model.sensors import Observation
from oedengine.study import Study

CHUNK = 4096
"""Draws solved together: enough to hide Python's overhead, few enough for the cache."""
FURTHEST = 9.0
"""In sds of the prior. Beyond it the quantile functions run out of digits."""
# The points of each round of importance sampling, at first and at most, and the most rounds.
_TRIAL_POINTS, _MOST_TRIAL_POINTS, _MOST_ROUNDS = 4096, 32_768, 80
# The effective points that a proposal is fitted to: at least so many, and this share of those at the last power.
_FEWEST_EFFECTIVE, _KEPT_SHARE = 200, 0.3
# A proposal is this much wider than the law that it covers.
_WIDENING = 1.2
# Weighted by a quantity's square, a coordinate has a mean square of 3 if the quantity is normal. It passes this at a
# lognormal's log_sd of 0.8, above which the tail needs atoms of its own.
_HEAVY = 5.0
# Far modes are looked for among so few unknowns, on a prior so much wider.
_FEW_UNKNOWNS, _WIDE_PRIOR = 3, 2.0
# That prior gets half the atoms, if this share of a variance lies where it makes them so many times as dense.
_LEAST_MISSED, _SPARSER = 5e-3, 4.0

Cover = tuple[Proposal, int]
"""A proposal for the posterior of the first so many observations."""


def log_likelihoods(study: Study, observations: Sequence[Observation], z: Array, whole: bool = False) -> Array:
    """`[observation, draw]`; −∞ for a draw for which the model fails up to the last of them, or with `whole` at all."""
    system = study.system
    times = np.unique([observation.time for observation in observations] + [system.end] * (whole and not system.runs))
    found = np.full((len(observations), z.shape[1]), -np.inf)
    for first in range(0, z.shape[1], CHUNK):
        part = np.arange(first, min(first + CHUNK, z.shape[1]))
        if system.runs:
            paths = study.ode.prior_paths(z[:, part], times)
        else:
            usable, paths = study.ode.up_to(study.ode.starts(z[:, part]), times)
            part = part[usable]
        for row, observation in enumerate(observations if len(part) else ()):
            study.runtime.check()
            found[row, part] = paths.log_likelihood(system, observation)
    return found


def log_likelihood(study: Study, observations: Sequence[Observation], z: Array) -> Array:
    return log_likelihoods(study, observations, z, whole=True).sum(axis=0)


def misfit(study: Study, observations: Sequence[Observation], z: Array, discrete: Array) -> float:
    """χ² of the readings and the prior together, at the best of these draws."""
    whitened = [replace(observation, value=None) for observation in observations]
    return float((np.square(z[~discrete]).sum(axis=0) - 2 * log_likelihood(study, whitened, z)).min())


def effective_size(log_weights: Array) -> float:
    return float(1 / np.square(special.softmax(log_weights)).sum())


def _next_power(log_weights: Array, likelihood: Array, power: float) -> float:
    """The largest power of the likelihood, up to 1, that leaves enough points to fit a proposal to."""
    enough = max(_KEPT_SHARE * effective_size(log_weights + power * likelihood), _FEWEST_EFFECTIVE)
    step = 1 - power
    while step > 1e-3 * power + 1e-30 and effective_size(log_weights + (power + step) * likelihood) < enough:
        step /= 1.5
    return power + step if step < 1 - power else 1.0


class Adapter:
    """Fits proposals by adaptive importance sampling, in coordinates that `rotation` turns into the prior's."""

    def __init__(self, study: Study, observations: Sequence[Observation], rotation: Array, free: Array) -> None:
        """Only the `free` coordinates move; the others are discrete."""
        self._study, self._observations, self._rotation, self._free = study, observations, rotation, free

    def _trial(self, proposal: Proposal, size: int, stage: int) -> tuple[Array, Array, Array]:
        """Points for which the model works, their weights under the prior, and each observation's log-likelihood."""
        generator = generator_for(self._study.problem.solver.seed, 101, stage)
        if len(proposal) > 1:
            rule = rules.sobol(self._free, size, generator)
        else:
            replicas = rules.replicated(self._free, size, generator)
            rule = replicas.points, replicas.log_weights
        components = np.searchsorted(np.cumsum(proposal.shares)[:-1], (np.arange(size) + 0.5) / size)
        points, log_weights = proposal.place(*rule, components)
        near = np.abs(points).max(axis=0) <= FURTHEST
        points, log_weights = points[:, near], log_weights[near]
        likelihood = np.zeros((0, len(log_weights)))
        if self._observations:
            likelihood = log_likelihoods(self._study, self._observations, self._rotation @ points)
        works = likelihood.sum(axis=0) > -np.inf
        return points[:, works], log_weights[works], likelihood[:, works]

    def to_data(self, earlier: Cover | None = None) -> Proposal:
        """The likelihood comes in by degrees, so that no mode is lost on the way."""
        proposal, known = earlier or (Proposal.standard(len(self._free)), 0)
        power, size, stalls = 0.0, _TRIAL_POINTS, 0
        for stage in range(_MOST_ROUNDS if self._observations and self._free.any() else 0):
            points, log_weights, each = self._trial(proposal, size, stage)
            settled, likelihood = each[:known].sum(axis=0), each[known:].sum(axis=0)
            if len(log_weights) < _FEWEST_EFFECTIVE:
                break
            previous, power = power, _next_power(log_weights + settled, likelihood, power)
            # It is fitted to the root of the density, in which a light mode stands out before it is lost.
            flattening = (settled + power * likelihood + np.square(points[self._free]).sum(axis=0) / 2) / 2
            proposal = Proposal.fit(points, log_weights + flattening, self._free, _WIDENING / 2**0.5)
            if power < min(1.2 * previous, 1):
                size, stalls = min(2 * size, _MOST_TRIAL_POINTS), stalls + 1
            if previous == 1 or stalls > 8 or self._study.runtime.out_of_time:
                break
        return proposal

    def to_tails(self, proposal: Proposal, quantities: Callable[[Array], Array]) -> Proposal:
        """A wider one, if `quantities(z)[quantity, draw]` owe much of their variance to draws that this one lacks."""
        bulk = proposal
        if self._observations and 0 < self._free.sum() <= _FEW_UNKNOWNS:
            proposal = self._to_far_modes(bulk, quantities)
        for stage in range(3 if self._free.any() and len(proposal) == 1 else 0):
            points, log_weights, likelihood = self._trial(proposal, 1024 if stage else 512, _MOST_ROUNDS + stage)
            values = quantities(self._rotation @ points)
            works = np.isfinite(values).all(axis=0)
            if not works.any():
                break
            points, weights = points[:, works], special.softmax((log_weights + likelihood.sum(axis=0))[works])
            shares = variance_shares(values[:, works], weights)
            scores = np.linalg.solve(bulk.roots[0], points - bulk.centres[0][:, None])[self._free]
            squares = np.linalg.eigvalsh((scores * (shares * weights)[:, None]) @ scores.T)
            if not stage and squares.max(initial=0) < _HEAVY:
                break
            tilted = np.log(weights * (1 + shares.mean(axis=0)) + 1e-300)
            proposal = Proposal.fit(points, tilted, self._free, _WIDENING, split=False)
        return proposal

    def _to_far_modes(self, bulk: Proposal, quantities: Callable[[Array], Array]) -> Proposal:
        """Modes far out in the prior may be too light for the bulk's atoms to reach, and yet count in a variance."""
        prior = Proposal.standard(len(self._free))
        both = bulk.mixed(replace(prior, roots=prior.roots * np.where(self._free, _WIDE_PRIOR, 1)), 0.5)
        points, log_weights, likelihood = self._trial(both, _TRIAL_POINTS, _MOST_ROUNDS + 3)
        values = quantities(self._rotation @ points)
        if not (works := np.isfinite(values).all(axis=0)).any():
            return bulk
        points, weights = points[:, works], special.softmax((log_weights + likelihood.sum(axis=0))[works])
        sparse = bulk.log_ratio(points) - both.log_ratio(points) > np.log(_SPARSER)
        missed = variance_shares(values[:, works], weights) @ (weights * sparse)
        return both if missed.max() > _LEAST_MISSED else bulk


def variance_shares(values: Array, weights: Array) -> Array:
    """`[quantity, atom]`: squared deviations in units of the variance, for the quantities that vary."""
    squares = np.square(values - (values @ weights)[:, None])
    variances = squares @ weights
    varies = variances > 1e-20 * (np.square(values) @ weights)
    return squares[varies] / variances[varies, None] if varies.any() else np.ones((1, len(weights)))
