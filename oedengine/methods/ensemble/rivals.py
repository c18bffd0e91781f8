"""How often each rival model would be chosen, if each in turn were true."""

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import EstimateOptions
from oedengine.methods.ensemble.modes.sampler import ModeSampler
from oedengine.methods.ensemble.sampler import EnsembleSampler, Tables
from oedengine.methods.sampled import generator_for
from oedengine.problem.rivals import MODEL
from oedengine.study import Study

_GROUP, _MOST_SAMPLES, _FEWEST_SAMPLES, _MOST_ENTRIES = 64, 2**14, 2**11, 2**27
_TIE = 1e-3  # Models whose probabilities are this close are chosen equally often.
_CLOSE = 0.01  # A smaller lead than this may be an error of the atoms.


def choices(tables: Tables, counts: Array, whole: bool) -> tuple[Array, float]:
    """`[true, chosen]`, and the share of close calls. Each study counts for every rival, by its posterior."""
    study, atoms = tables.study, tables.atoms
    members, size = _members(study, atoms.z), len(study.problem.models)
    sampler = EnsembleSampler(tables, counts, EstimateOptions(gain=False, whole=whole))
    samples = np.clip(_MOST_ENTRIES // len(atoms), _FEWEST_SAMPLES, _MOST_SAMPLES)
    table, step = np.zeros((size, size)), int(np.clip(2**20 // len(atoms) // _GROUP, 1, 16))
    close = []
    for block in range(1 if study.runtime.out_of_time else samples // (step * _GROUP)):
        study.runtime.check()
        generator = generator_for(study.problem.solver.seed, 109, block)
        truths, terms, coefficients = sampler.draw(generator, step, _GROUP)
        posterior = sampler.posteriors(coefficients) @ members
        table += _tallied(posterior, sampler.corrections(truths, terms)[:, None])
        close.append(np.diff(np.sort(posterior)[:, -2:]) < _CLOSE)
    return table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300), float(np.mean(close))


def choices_round_modes(study: Study, sampler: ModeSampler) -> Array:
    masses = sampler.masses(
        generator_for(study.problem.solver.seed, 109), 256 if study.runtime.out_of_time else _FEWEST_SAMPLES
    )
    table = _tallied(masses @ _members(study, sampler.branches.points.T), 1.0)
    return table / np.maximum(table.sum(axis=1, keepdims=True), 1e-300)


def _members(study: Study, z: Array) -> Array:
    """`[draw, model]`"""
    prior = study.system.prior
    return (prior.draw(z)[prior.names.index(MODEL)][:, None] == np.arange(len(study.problem.models))).astype(float)


def _tallied(posterior: Array, weights: Array | float) -> Array:
    chosen = posterior >= posterior.max(axis=1, keepdims=True) - _TIE
    return (posterior * weights).T @ (chosen / chosen.sum(axis=1, keepdims=True))
