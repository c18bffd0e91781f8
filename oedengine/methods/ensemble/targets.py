"""The objective on the atoms: the terms of its sum over time, and the wanted quantities at each."""

from functools import cached_property

import numpy as np

from oedengine.arrays import NOTHING, ROUNDING, Array
from oedengine.errors import ProblemError
from oedengine.methods.beliefs import moments
from oedengine.methods.ensemble.atoms import Atoms
from oedengine.methods.ensemble.focus import Focus, bin_labels
from oedengine.methods.ensemble.posterior import CHUNK
from oedengine.methods.steps import timeline
from oedengine.objectives.atoms import Utility, deviations
from oedengine.objectives.base import Scaling
from oedengine.study import Study

# Steps of the integral over time, where the quantities move.
_STEPS = 256
# For up to this many quantities, a table of their products is the quicker way to covariances.
_FEW_QUANTITIES = 8


def quantities_move(study: Study) -> bool:
    return bool(study.objective.running) and not study.objective.quantities.symbols <= set(study.system.parameters)


class Terms:
    """The objective as Σ weight · u(the law given the first `seen` times, of the quantities in `frame`)."""

    def __init__(self, study: Study, times: Array) -> None:
        system = study.system
        self.frame_times, self.frame_early = np.array([system.end]), np.array([False])
        if not study.objective.running:
            self.weights, self.seen = np.array([study.objective.final]), np.array([len(times)])
            self.frame = np.array([0])
            return
        moving = quantities_move(study)
        line = timeline(study, times, np.linspace(study.now, system.end, _STEPS + 1) if moving else NOTHING)
        self.weights = np.column_stack([line.before, line.after]).ravel()
        self.seen = np.column_stack([np.searchsorted(times, line.nodes, side) for side in ("left", "right")]).ravel()
        self.frame = np.zeros(len(self.seen), dtype=int)
        if moving:
            jumps = np.flatnonzero((np.abs(system.breaks - line.nodes[:, None]) <= system.slack).any(axis=1))
            self.frame = np.repeat(np.arange(len(line.nodes)), 2)
            self.frame[2 * jumps] = len(line.nodes) + np.arange(len(jumps))
            self.frame_times = np.concatenate([line.nodes, line.nodes[jumps]])
            self.frame_early = np.arange(len(self.frame_times)) >= len(line.nodes)

    def choose(self, uniforms: Array) -> Array:
        """Terms drawn by weight: a sample scores one term, so an integral costs no more than a final value."""
        cumulative = np.cumsum(self.weights)
        return np.searchsorted(cumulative, uniforms * cumulative[-1])


class Targets:
    """The quantities on the atoms, `[frame, quantity, atom]`, and the utility that reads them."""

    def __init__(self, study: Study, atoms: Atoms, focus: Focus, terms: Terms) -> None:
        self._study, self._atoms, self._focus = study, atoms, focus
        self.values = self._evaluate(terms)
        mean, self.sd = moments(self.values, atoms.weights)
        self.values -= mean[:, :, None]
        self.sd[self.sd <= ROUNDING * np.abs(mean)] = 0
        self.exact_labels = True
        if not self.sd.any():
            raise ProblemError.at("objective.of", "none of these quantities is uncertain, so no reading can help")
        self._times = terms.frame_times
        self._used = np.isin(np.arange(len(self.values)), terms.frame[terms.weights > 0])

    def _evaluate(self, terms: Terms) -> Array:
        study, z, times = self._study, self._atoms.z, terms.frame_times[~terms.frame_early]
        function, index = study.objective.quantities, np.searchsorted(times, terms.frame_times[terms.frame_early])
        values = np.empty((len(terms.frame_times), len(study.objective.names), z.shape[1]))
        for first in range(0, z.shape[1], CHUNK):
            part = slice(first, first + CHUNK)
            if function.symbols.isdisjoint(study.system.states) and not study.system.runs:
                x = early = np.repeat(study.system.begin(z[:, part])[:, None], len(times), axis=1)
            else:
                paths = study.ode.prior_paths(z[:, part], times)
                x, early = paths.x, (paths.before or paths).x
            both = np.concatenate([x, early[:, index]], axis=1)
            values[:, :, part] = function.finite(terms.frame_times[:, None], both).transpose(1, 0, 2)
        return values

    @cached_property
    def labels(self) -> Array | None:
        """`[frame, atom]`: which atoms share their quantities. None if all differ."""
        atoms = self._atoms
        if atoms.labels is not None:
            return np.broadcast_to(atoms.labels, (len(self.values), len(atoms)))
        if not self._focus.binned:
            return None
        cells = len(atoms) if atoms.complete else round(len(atoms) ** (1 / 2 if self.values.shape[1] == 1 else 2 / 3))
        binned = []
        for frame, sd in zip(self.values, self.sd, strict=True):
            self._study.runtime.check()
            binned.append(bin_labels(frame * (sd > 0)[:, None], cells))
        self.exact_labels = all(exact for _, exact in binned)
        return np.array([labels for labels, _ in binned])

    @cached_property
    def reference(self) -> Array:
        """`[frame, label]`: the labels' law without new readings."""
        assert self.labels is not None
        return np.array([np.bincount(row, self._atoms.weights, self.labels.max() + 1) for row in self.labels])

    @cached_property
    def _scaled(self) -> tuple[Array, Scaling]:
        values = self.values * (self.sd > 0)[:, :, None]
        covariances = (values * self._atoms.weights) @ values.mT
        covariances[~self._used] = covariances[self._used][-1]
        scaling = self._study.objective.standardise(covariances, self._times)
        return scaling.apply(values, slice(None)), scaling

    def utility(self, q: Array, frames: Array) -> tuple[Utility, float, Array | float]:
        """For each sample's frame, or one for all. The true utility is the scale times this one, plus the offset."""
        objective = self._study.objective
        if objective.relative_to_prior:
            assert self.labels is not None
            return objective.on_atoms(q, self.labels[frames], self.reference[frames]), 1.0, 0.0
        values, scaling = self._scaled
        return objective.on_atoms(q, values[frames].astype(q.dtype)), scaling.unit, scaling.offsets[frames]

    def variances(self, q: Array, frames: Array) -> Array:
        """`[sample, quantity]`"""
        sd = np.where(self.sd[frames] > 0, self.sd[frames], 1)
        squares = np.square(deviations(q, (self.values[frames] / sd[:, :, None]).astype(q.dtype)))
        return np.vecdot(squares, q[:, None]) * self.sd[frames] ** 2

    def moments(self, q: Array, frames: Array, atoms: Array) -> tuple[Array, Array]:
        """Means `[sample, quantity]` and covariances, for laws `q` on the atoms that the mask marks."""
        values = self.values[frames][:, :, atoms]
        means = (q[:, None] @ values.mT)[:, 0] if len(frames) > 1 else q @ values[0].T
        if len(frames) > 1 or values.shape[1] > _FEW_QUANTITIES:
            centred = values - means[:, :, None]
            return means, (centred * q[:, None]) @ centred.mT
        squares = q @ (values[0, :, None] * values[0]).reshape(-1, q.shape[1]).T
        return means, squares.reshape(*means.shape, -1) - means[:, None] * means[:, :, None]

    def value(self, covariances: Array, frames: Array) -> Array:
        """u, for an objective that reads the covariance alone."""
        scaling = self._scaled[1]
        values = self._study.objective.on_covariance(scaling.apply(scaling.apply(covariances, frames).mT, frames))[0]
        return scaling.unit * values + scaling.offsets[frames]
