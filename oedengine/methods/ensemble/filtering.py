"""The course of the posterior as readings arrive, on atoms that are renewed whenever it outgrows them."""

from collections.abc import Sequence

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Belief
from oedengine.methods.beliefs import marginals, moments, unexplained_data
from oedengine.methods.ensemble.atoms import AtomPlacer, Atoms
from oedengine.methods.ensemble.focus import Focus
from oedengine.methods.ensemble.posterior import effective_size, misfit, normalised
from oedengine.model.sensors import Observation
from oedengine.results import Notice
from oedengine.study import Study

_ATOMS, _FEWEST = 4096, 100  # The atoms to lay, and the effective number below which they are laid afresh.


def _atoms(study: Study, observations: Sequence[Observation]) -> tuple[Atoms, Array]:
    """Atoms on the posterior, with more of them if it is too thin or bent for the first try."""
    placer = AtomPlacer(study, Focus(np.eye(study.system.prior.dimension)), observations)
    level = next((level for level in range(8) if placer.size(level) >= _ATOMS), 0)
    atoms = placer.atoms(level)
    if effective_size(np.log(atoms.weights)) < 2 * _FEWEST and placer.size(level + 3) > placer.size(level):
        atoms = placer.atoms(level + 3)
    return atoms, placer.discrete


def data_notices(study: Study, observations: Sequence[Observation], atoms: Atoms, discrete: Array) -> list[Notice]:
    if not observations:
        return []
    best, numbers = atoms.z[:, np.argsort(-atoms.weights)[:256]], sum(len(item.whitened) for item in observations)
    return unexplained_data(misfit(study, observations, best, discrete), numbers)


def follow(study: Study, observations: Sequence[Observation], times: Array) -> Belief:
    system = study.system
    mean, sd = np.empty((2, len(system.variables), len(times)))
    atoms, discrete = _atoms(study, [])
    prior = (study.ode.prior_paths(atoms.z, times[-1:]).x[:, 0], atoms.weights)
    arrivals = np.searchsorted(times, [observation.time - system.slack for observation in observations])
    span = max(1, 2**24 // (len(system.variables) * 8 * _ATOMS))
    logs, paths, first, enough = np.log(atoms.weights), None, 0, float(_FEWEST)
    for index in range(len(times)):
        study.runtime.check()
        if paths is None or index >= first + span:
            paths, first = study.ode.prior_paths(atoms.z, times[index : index + span]), index
        for arrival in np.flatnonzero(arrivals == index).tolist():
            logs += paths.log_likelihood(system, observations[arrival])
        if effective_size(logs) < enough and not discrete.all():
            atoms, _ = _atoms(study, [observations[arrival] for arrival in np.flatnonzero(arrivals <= index).tolist()])
            logs, first = np.log(atoms.weights), index
            paths = study.ode.prior_paths(atoms.z, times[index : index + span])
            enough = min(_FEWEST, effective_size(logs) / 3)
        mean[:, index], sd[:, index] = moments(paths.x[:, index - first], normalised(logs))
    assert paths is not None
    weights = normalised(logs)
    densities = marginals(system.variables, ((x, prior[1]) for x in prior[0]), ((x, weights) for x in paths.x[:, -1]))
    notices = data_notices(study, observations, Atoms(atoms.z, weights, atoms.half, None, None, False), discrete)
    if effective_size(logs) < 20 and not atoms.complete:
        message = f"The posterior rests on about {effective_size(logs):.0f} draws, so its sd and densities are rough."
        notices.append(Notice(code="unresolved", message=message))
    return Belief(mean, sd, densities, [*paths.notices, *notices])
