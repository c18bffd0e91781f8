"""How far the atoms are from resolving a schedule's posteriors, judged by the two independent replicas among them.

With a the share of a posterior on one replica, E[(2a − 1) log(a / (1 − a))] is the gap between a lower and an upper
estimate of the information, and has far less sampling noise than either. Moments are compared replica by replica.
"""

from functools import cached_property

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.base import EstimateOptions, Inaccuracy
from oedengine.methods.ensemble.sampler import EnsembleSampler, Tables
from oedengine.methods.refinement import beyond_chance
from oedengine.methods.sampled import generator_for
from oedengine.objectives.information import label_sums

# The experiments that are simulated: so many independent groups, of this size.
_GROUPS, _GROUP = 16, 32
# With this many nats lost, the atoms no longer tell good schedules from bad.
_HOPELESS = 0.3
# For up to this many quantities, a table of their products is the quicker way to covariances.
_FEW_QUANTITIES = 8


def inaccuracy(tables: Tables, counts: Array, precisions: bool) -> Inaccuracy:
    study, atoms, targets = tables.study, tables.atoms, tables.targets
    objective = study.objective
    splits = [split for split in (atoms.half, atoms.label_half) if split is not None]
    if any(split.all() or not split.any() for split in splits) or not targets.sd.any():
        return Inaccuracy(precision=1.0, failure=f"the data leave nearly all the weight on {len(atoms):,} atoms")
    sampler = EnsembleSampler(tables, counts, EstimateOptions(gain=False, variances=precisions))
    truths, terms, coefficients = sampler.draw(generator_for(study.problem.solver.seed, 104), _GROUPS, _GROUP)
    corrections = sampler.corrections(truths, terms) / _GROUP
    information, moments = [], []
    sides = [(_Side(tables, split), _Side(tables, ~split)) for split in splits]
    for rows in np.split(np.arange(len(terms)), _GROUPS):
        study.runtime.check()
        logs, frames = sampler.logs(coefficients[rows]), tables.terms.frame[terms[rows]]
        frames = frames if len(targets.values) > 1 else frames[:1]
        replicas = [_Replicas(logs, pair) for pair in sides]
        if objective.relative_to_prior:
            information.append(_information(tables, frames, replicas) @ corrections[rows])
        if precisions or not objective.relative_to_prior:
            moments.append([_moments(tables, pair, frames, corrections[rows]) for pair in replicas])
    value = error = precision = 0.0
    if moments:
        # Each is `[group, split, figure]`, where the figures are the variances and then any value.
        means, biases, differences = np.moveaxis(np.array(moments), 2, 0)
        errors = (np.abs(biases.mean(axis=0)) + beyond_chance(differences) / 2).sum(axis=0)
        value, error, size = means[:, 0, -1].mean(), errors[-1], len(objective.names)
        shares = errors[:size] / np.maximum(means[:, 0, :size].mean(axis=0), 1e-300) * targets.sd.any(axis=0)
        precision = max(shares.max() / 2, *(_prior_disagreement(tables, split) for split in splits)) * precisions
    if information:
        value, error = np.mean(information, axis=0)
    failure = f"the posterior is too narrow for {len(atoms):,} atoms" if information and error > _HOPELESS else None
    scale = objective.scale(float(objective.weight * value))
    return Inaccuracy(float(objective.weight * error), scale, float(precision), (), failure)


def _lost(log_odds: Array, dimension: int) -> Array:
    """The nats lost: a quarter of the gap while it is small, and after that the logarithm of the atoms' spacing."""
    return dimension / 2 * np.log1p(np.tanh(log_odds / 2) * log_odds / (2 * dimension))


class _Side:
    """The atoms of one replica, with what all posteriors on them share. Laws are `q[sample, atom]`."""

    def __init__(self, tables: Tables, chosen: Array) -> None:
        self._targets, self.atoms = tables.targets, np.flatnonzero(chosen)
        self._labels = labels = tables.targets.labels if tables.study.objective.relative_to_prior else None
        if labels is not None and len(labels) == 1:
            self.atoms = self.atoms[np.argsort(labels[0, self.atoms], kind="stable")]
        self.weights = tables.atoms.weights[self.atoms]
        self.log_weights = np.log(self.weights)

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        assert self._labels is not None
        return np.unique(self._labels[0, self.atoms], return_index=True)

    def by_label(self, q: Array, frames: Array) -> Array:
        assert self._labels is not None
        size = self._targets.reference.shape[1]
        if len(self._labels) > 1:
            return label_sums(q, self._labels[frames][:, self.atoms], size)
        sums, (used, starts) = np.zeros((len(q), size)), self._runs
        sums[:, used] = np.add.reduceat(q, starts, axis=1)
        return sums

    @cached_property
    def _values(self) -> Array:
        return self._targets.values[0][:, self.atoms]

    @cached_property
    def _products(self) -> Array:
        return (self._values[:, None] * self._values).reshape(-1, len(self.atoms)).T

    def moments(self, q: Array, frames: Array) -> tuple[Array, Array]:
        """Means `[sample, quantity]` and covariances."""
        moving = len(self._targets.values) > 1
        values = self._targets.values[frames][:, :, self.atoms] if moving else self._values[None]
        means = (q[:, None] @ values.mT)[:, 0] if moving else q @ self._values.T
        if moving or values.shape[1] > _FEW_QUANTITIES:
            centred = values - means[:, :, None]
            return means, (centred * q[:, None]) @ centred.mT
        return means, (q @ self._products).reshape(*means.shape, -1) - means[:, None] * means[:, :, None]


class _Replicas:
    """Posteriors `logs[sample, atom]` normalised on each side of a split, and the log of the odds between them."""

    def __init__(self, logs: Array, sides: tuple[_Side, _Side]) -> None:
        self.sides, self.laws, self.logs, self.log_totals, masses = sides, [], [], [], []
        for side in sides:
            own = logs.take(side.atoms, axis=1)
            top = own.max(axis=1, keepdims=True)
            # Below its peak a weight needs few digits. Subnormal numbers would slow every later product.
            own = np.subtract(own, top, out=own).astype(np.float32, copy=False)
            law = np.exp(np.maximum(own, -80, out=own)).astype(float)
            total = law.sum(axis=1, keepdims=True)
            self.laws.append(np.multiply(law, 1 / total, out=law))
            self.logs.append(own)
            self.log_totals.append(np.log(total[:, 0]))
            masses.append(top[:, 0] + self.log_totals[-1])
        self.log_odds = masses[0] - masses[1]
        self.shares = special.expit([self.log_odds, -self.log_odds])

    def divergence(self) -> Array:
        """`[sample]`: of the whole posterior from the prior."""
        parts = zip(self.sides, self.laws, self.logs, self.log_totals, strict=True)
        own = [np.einsum("sa,sa->s", law, logs) - total - law @ side.log_weights for side, law, logs, total in parts]
        return (self.shares * own - special.entr(self.shares)).sum(axis=0)


def _information(tables: Tables, frames: Array, replicas: list[_Replicas]) -> Array:
    """`[2, sample]`: the information, and how much the atoms leave wrong in it."""
    atoms, targets, dimension, halves = tables.atoms, tables.targets, len(tables.atoms.z), replicas[0]
    if targets.labels is None:
        return np.array([halves.divergence(), _lost(halves.log_odds, dimension)])
    parts = zip(halves.sides, halves.laws, halves.shares, strict=True)
    first, second = (side.by_label(law, frames) * share[:, None] for side, law, share in parts)
    priors = [side.by_label(np.tile(side.weights, (len(frames), 1)), frames) for side in halves.sides]
    both = (priors[0] > 0) & (priors[1] > 0)
    log_odds = both * (np.log(first * priors[1] + 1e-300) - np.log(second * priors[0] + 1e-300))
    lost = np.vecdot(first + second, _lost(log_odds, dimension))
    if atoms.label_half is not None:
        lost += _lost(replicas[1].log_odds, dimension)
    if not targets.exact_labels:
        # Bins of width Δ cost a normal law of sd σ about (Δ/σ)²/24 nats a dimension, and Σq² is Δ/(2√π σ).
        count = targets.values.shape[1] if tables.study.system.runs else min(targets.values.shape[1], dimension)
        after, before = (np.square(law).sum(axis=1) ** (2 / count) for law in (first + second, sum(priors)))
        lost += count * np.pi / 6 * np.maximum(after - before, 0)
    return np.array([special.rel_entr(first + second, np.maximum(sum(priors), 1e-30)).sum(axis=1), lost])


def _moments(tables: Tables, replicas: _Replicas, frames: Array, weights: Array) -> list[Array]:
    """Each figure's mean, what pooling the replicas adds to it, and the first replica's less the second's."""
    targets, share = tables.targets, replicas.shares[0][:, None]
    halves = (side.moments(law, frames) for law, side in zip(replicas.laws, replicas.sides, strict=True))
    (mean, first), (other, second) = halves
    pooled = (first + second) / 2 + (mean - other)[:, None] * (mean - other)[:, :, None] / 4

    def figures(covariances: Array) -> Array:
        value = [] if tables.study.objective.relative_to_prior else [targets.value(covariances, frames)]
        return np.column_stack([covariances.diagonal(0, 1, 2), *value])

    both, first, second = map(figures, (pooled, first, second))
    # Each replica sees the data as often as its own share of the posterior says.
    centre, masses = weights @ both, 2 * weights @ share / weights.sum()
    difference = (first - centre) * share / (masses + 1e-300) - (second - centre) * (1 - share) / (2 - masses + 1e-300)
    return [centre, weights @ (both - (first + second) / 2), 2 * weights @ difference]


def _prior_disagreement(tables: Tables, split: Array) -> float:
    """The largest relative error of a quantity's sd without new readings."""
    targets, weights = tables.targets, tables.atoms.weights
    squares = np.square(targets.values).sum(axis=0)
    first, second = (np.sqrt(squares[:, side] @ weights[side] / weights[side].sum()) for side in (split, ~split))
    return float((np.abs(first - second) / np.maximum(first + second, 1e-300) * targets.sd.any(axis=0)).max())
