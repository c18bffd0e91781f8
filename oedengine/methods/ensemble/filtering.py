"""The course of the posterior as readings arrive, on atoms that are renewed whenever it outgrows them."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import quote
from oedengine.methods.base import PRECISION_TOLERANCE, Belief
from oedengine.methods.beliefs import marginals, moments, unexplained_data
from oedengine.methods.ensemble.atoms import MOST_ATOMS, AtomPlacer
from oedengine.methods.ensemble.focus import Focus
from oedengine.methods.ensemble.posterior import Cover, effective_size, misfit
from oedengine.model.ode import AS_NEEDED
from oedengine.model.paths import Paths
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

_MOST_NUMBERS, _FEWEST, _FEW_VARIABLES = 2**23, 50, 6
_ATOMS = 4096  # At first. They are quadrupled while the replicas disagree.
# The error at which to warn, as a share of an sd. For runs it is higher, since they are the prior as it was given.
_LIMIT, _LIMIT_FOR_RUNS = 1.5e-2, 0.1
_LIGHT = 1e-6  # Of the posterior.
_FAR = 4  # In sds.
_TRACE = 0.05  # Of a variable's largest later sd.
_GONE = 1e-9  # Of its largest mean.


class _Posterior:
    """Atoms on the posterior of some observations, to which later ones can be added."""

    def __init__(
        self, study: Study, observations: Sequence[Observation], times: Array, earlier: Cover | None = None
    ) -> None:
        """It is made fine enough for the first of the `times`, and can be asked about the others."""
        self._study, self._times, system = study, times, study.system

        def variables(z: Array) -> Array:
            paths = study.ode.solve(np.nan_to_num(study.ode.starts(z)), times[-1:], tolerance=AS_NEEDED, strict=False)
            return paths.x[:, 0]

        # No outcomes are simulated on these atoms, so a small model can afford more of them.
        most = MOST_ATOMS * (4 if len(system.variables) <= _FEW_VARIABLES else 1)
        placer = AtomPlacer(study, Focus(np.eye(system.prior.dimension)), observations, variables, earlier, most)
        self.cover = placer.cover if observations else None
        self.discrete, level = placer.discrete, next((level for level in range(8) if placer.size(level) >= _ATOMS), 0)
        coarser = np.full(len(system.variables), np.inf) if observations else None
        while True:
            self.atoms = placer.atoms(level, screened=False)
            self._paths: Paths | None = None
            self.logs, self._first = np.log(self.atoms.weights), 0
            self.laid = effective_size(self.logs)
            mean, sd, errors = self.at(0)
            if coarser is not None:
                # The level before is a third replica.
                change = np.minimum(np.abs(sd - coarser), sd) / _scale(mean, sd) / 2
                errors, coarser = np.maximum(errors, np.minimum(self.by_chance(0), change)), sd
            error = max(errors.max(), self.at(len(times) - 1)[2].max())
            if (
                error <= PRECISION_TOLERANCE
                or placer.size(level + 2) == placer.size(level)
                or study.runtime.out_of_time
            ):
                break
            level += 2

    def paths(self, index: int) -> tuple[Paths, int]:
        """For a stretch of the times that holds this one, and its place there."""
        span = max(1, _MOST_NUMBERS // (len(self._study.system.variables) * len(self.atoms)))
        if self._paths is None or not 0 <= index - self._first < span:
            self._paths, self._first = self._solved(self._times[index : index + span]), index
        return self._paths, index - self._first

    def _solved(self, times: Array) -> Paths:
        """An atom far in a tail may fail here though it could be weighed. If it is light, it is left out."""
        ode = self._study.ode
        if self._study.system.runs:
            return ode.prior_paths(self.atoms.z, times)
        paths = ode.solve(self._study.system.begin(self.atoms.z), times, tolerance=AS_NEEDED, strict=False)
        if (works := np.isfinite(paths.x).all(axis=(0, 1))).all():
            return paths
        if special.softmax(self.logs)[~works].sum() > _LIGHT:
            return ode.prior_paths(self.atoms.z, times)
        self.logs[~works] = -np.inf
        return paths.of(np.where(works, np.arange(len(self.atoms)), works.argmax()))

    def at(self, index: int) -> tuple[Array, Array, Array]:
        """The variables' means and sds, and the larger error of the two as a share of the sd."""
        (paths, place), half = self.paths(index), self.atoms.half
        mean, sd = moments(x := paths.x[:, place], special.softmax(self.logs))
        if self.atoms.complete or half.all() or not half.any():
            return mean, sd, np.full(len(mean), float(not self.atoms.complete))
        first, second = (np.array(moments(x[:, side], special.softmax(self.logs[side]))) for side in (half, ~half))
        return mean, sd, (np.abs(first - second) / _scale(mean, sd) * [[0.25], [0.5]]).max(axis=0)

    def by_chance(self, index: int) -> Array:
        """The error that each sd may have though the replicas agree, where a few far atoms carry its variance."""
        paths, place = self.paths(index)
        mean, sd = moments(x := paths.x[:, place], weights := special.softmax(self.logs))
        squares = np.square((x - mean[:, None]) / _scale(mean, sd)[:, None])
        return np.linalg.norm(squares * weights * (squares > _FAR**2), axis=1) / 3 * (not self.atoms.complete)


def _scale(mean: Array, sd: Array) -> Array:
    """What an error is relative to. Smaller differences are the solver's own."""
    return np.maximum(sd, 1e-7 * np.abs(mean)) + 1e-300


def data_notices(
    study: Study, observations: Sequence[Observation], z: Array, weights: Array, discrete: Array
) -> list[Notice]:
    if not observations:
        return []
    best, numbers = z[:, np.argsort(-weights)[:256]], sum(len(item.whitened) for item in observations)
    return unexplained_data(misfit(study, observations, best, discrete), numbers)


def _unresolved(study: Study, times: Array, errors: Array) -> list[Notice]:
    """From `errors[variable, time]`."""
    rough = errors > (_LIMIT_FOR_RUNS if study.system.runs else _LIMIT)
    if not rough.any():
        return []
    row, place = np.unravel_index(errors.argmax(), errors.shape)
    worst = f"the sd of {quote(study.system.variables[row])} at t = {times[place]:g}"
    others = f" So may {rough.sum() - 1:,} of the other {rough.size - 1:,} sds, by less." if rough.sum() > 1 else ""
    message = f"The atoms do not fully resolve the posterior: {worst} may be off by about {min(errors.max(), 1):.0%}."
    return [Notice(code="unresolved", message=message + others)]


def follow(study: Study, observations: Sequence[Observation], times: Array) -> Belief:
    system = study.system
    mean, sd, errors = np.empty((3, len(system.variables), len(times)))
    arrivals = np.searchsorted(times, [observation.time - system.slack for observation in observations])
    order = np.argsort(arrivals, kind="stable").tolist()
    law, first = _Posterior(study, [], times), 0
    failures, lightened = law.atoms.notices, False
    prior = [(x, law.atoms.weights) for x in law.paths(len(times) - 1)[0].x[:, -1].copy()]
    for index in range(len(times)):
        study.runtime.check()
        for arrival in np.flatnonzero(arrivals == index).tolist():
            law.logs += law.paths(index - first)[0].log_likelihood(system, observations[arrival])
        mean[:, index], sd[:, index], errors[:, index] = law.at(index - first)
        effective = effective_size(law.logs)
        thinned = effective < 0.7 * law.laid and not law.discrete.all()
        # Two replicas on a handful of atoms each may agree by chance.
        too_few = thinned and (
            effective < _FEWEST or max(errors[:, index].max(), law.by_chance(index - first).max()) > PRECISION_TOLERANCE
        )
        # Once time is up, new atoms are few, and are laid only to be rid of many.
        too_many = study.runtime.out_of_time and len(law.atoms) > 4 * _ATOMS and not (lightened or system.runs)
        if too_few or too_many:
            seen = [observations[arrival] for arrival in order[: np.count_nonzero(arrivals <= index)]]
            lay = partial(_Posterior, study, seen, times[index:], law.cover)
            lightened = lightened or bool(too_many)
            if fresh := lay() if too_many else study.runtime.unless_late(lay, lambda: None):
                law, first = fresh, index
                mean[:, index], sd[:, index], errors[:, index] = law.at(0)
            else:
                errors[:, index] = np.maximum(errors[:, index], (2 * effective) ** -0.5)
    (paths, place), weights = law.paths(len(times) - 1 - first), special.softmax(law.logs)
    notices = [*failures, *data_notices(study, observations, law.atoms.z, weights, law.discrete)]
    # Before an input of uncertain time, or once a state has died away, a trace of an sd rests on a few atoms.
    # Nobody needs its digits.
    later = np.maximum.accumulate(sd[:, ::-1], axis=1)[:, ::-1]
    trace = (sd < _TRACE * later) | (sd < _GONE * np.abs(mean).max(axis=1, keepdims=True))
    notices += _unresolved(study, times, np.where(trace, 0, errors))
    return Belief(mean, sd, marginals(system.variables, prior, ((x, weights) for x in paths.x[:, place])), notices)
