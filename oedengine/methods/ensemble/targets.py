"""The objective on the atoms: the wanted quantities at each of its times."""

from functools import cache, cached_property

import numpy as np

from oedengine.arrays import ROUNDING, Array
from oedengine.errors import ProblemError
from oedengine.methods.beliefs import moments
from oedengine.methods.ensemble.atoms import Atoms
from oedengine.methods.ensemble.focus import Focus, bin_labels
from oedengine.methods.ensemble.terms import Terms
from oedengine.objectives.atoms import Utility, deviations
from oedengine.objectives.base import Scaling
from oedengine.study import Study


class Targets:
    """The quantities on the atoms, `[frame, quantity, atom]`, and the utility that reads them."""

    def __init__(self, study: Study, atoms: Atoms, focus: Focus, terms: Terms) -> None:
        self._study, self._atoms, self._focus = study, atoms, focus
        self._times, function = terms.frame_times, study.objective.quantities
        self.values = np.empty((len(self._times), len(study.objective.names), len(atoms)))
        if function.symbols.isdisjoint(study.system.states) and not study.system.runs:
            self.values[:] = function.finite(self._times[:, None], study.system.begin(atoms.z)[:, None]).swapaxes(0, 1)
        else:
            for part, paths in atoms.paths(study, self._times):
                self.values[:, :, part] = function.finite(self._times[:, None], paths.x).swapaxes(0, 1)
        mean, self.sd = moments(self.values, atoms.weights)
        self.values -= mean[:, :, None]
        self.sd[self.sd <= ROUNDING * np.abs(mean)] = 0
        self.exact_labels, self._powers = True, cache(self._first_powers)
        if not self.sd.any() and (atoms.complete or not study.data):
            raise ProblemError.at("objective.of", "none of these quantities is uncertain, so no reading can help")
        self._shares = np.bincount(terms.frame, terms.weights) / (terms.weights.sum() or 1)
        self._used = self._shares > 0

    @cached_property
    def importance(self) -> tuple[Array, Array]:
        """`[atom]` and `[frame]`: how much each adds to the quantities' variances, where the mean is 1."""
        variances = self._shares @ self.sd**2
        units = np.divide(1, variances, out=np.zeros_like(variances), where=variances > 0) / max(
            (variances > 0).sum(), 1
        )
        return np.einsum("f,q,fqa,fqa->a", self._shares, units, self.values, self.values), self.sd**2 @ units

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

    def _first_powers(self, kind: np.dtype) -> Array:
        """`[atom, (each quantity in its sds, then its square)]`"""
        scores = self.values[0] / np.where(self.sd[0] > 0, self.sd[0], 1)[:, None]
        return np.vstack([scores, scores**2]).T.astype(kind, order="C")

    def surprises(self, q: Array) -> Array:
        """`[sample, power, quantity]`: the first two moments less the prior's. Over experiments they average to 0."""
        return (q @ self._powers(q.dtype) - self._prior_powers).reshape(len(q), 2, -1)

    @cached_property
    def _prior_powers(self) -> Array:
        return self._atoms.weights @ self._powers(np.dtype(float))

    def variances(self, q: Array, frames: Array, slopes: Array | None = None) -> Array:
        """`[sample, quantity]`, less `slopes[power, quantity]` times the `surprises`, for a single frame."""
        control: Array | float = 0.0
        if len(self.values) == 1:
            powers = (q @ self._powers(q.dtype)).astype(float)
            if slopes is not None:
                control = ((powers - self._prior_powers).reshape(len(q), 2, -1) * slopes).sum(axis=1)
            means, squares = np.split(powers, 2, axis=1)
            variances = squares - means**2
            # The difference serves while rounding leaves it three digits.
            if (variances > 1e3 * np.finfo(q.dtype).eps * squares)[:, self.sd[0] > 0].all():
                return variances * self.sd**2 - control
            if q.dtype == np.float32:
                exact = q.astype(float)
                exact *= 1 / exact.sum(axis=1, keepdims=True)
                return self.variances(exact, frames, slopes)
        sd = np.where(self.sd[frames] > 0, self.sd[frames], 1)
        squares = np.square(deviations(q, (self.values[frames] / sd[:, :, None]).astype(q.dtype)))
        return np.vecdot(squares, q[:, None]) * self.sd[frames] ** 2 - control

    def value(self, covariances: Array, frames: Array) -> Array:
        """u, for an objective that reads the covariance alone."""
        scaling = self._scaled[1]
        values = self._study.objective.on_covariance(scaling.apply(scaling.apply(covariances, frames).mT, frames))[0]
        return scaling.unit * values + scaling.offsets[frames]
