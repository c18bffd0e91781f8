"""Objectives that are unbounded whatever is read, or that rounding could cut short."""

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.methods.gaussian.algebra import NEGLIGIBLE, norms, positive
from oedengine.model.system import System
from oedengine.results import Notice
from oedengine.study import Study


def least_sensitivity(system: System) -> float:
    """Relative to a sensitivity, the least that is not an error of rounding or of integration."""
    return 1e-8 if system.drift.entries else 1e-12


def sees_everything(study: Study) -> bool:
    """Whether the quantities are an invertible image of the unknowns at the start, however far some have decayed."""
    return not study.system.noisy and not study.system.forgets and study.objective.invertible


def range_notices(spreads: Array) -> list[Notice]:
    """Say so if information leaves out directions that no clear gap separates from the rest."""
    close = (spreads > NEGLIGIBLE / 1e3) & (spreads < NEGLIGIBLE * 1e3)
    if (close.any(axis=-1) & (spreads <= NEGLIGIBLE).any(axis=-1)).any():
        message = (
            "Some combinations of the quantities vary too little to tell from rounding, and information about them "
            'is left out. List fewer quantities in objective.of, or use the kind "variance".'
        )
        return [Notice(code="nearly_dependent", message=message)]
    return []


def known_combination(time: float) -> ProblemError:
    return ProblemError.at(
        "objective.of",
        f"at t = {time:.4g} one of these quantities, or a combination of them, "
        "is known (to eight digits) without any reading, "
        'so logdet is unbounded; list fewer quantities, or use the kind "variance"',
    )


def running_about_guess(name: str) -> ProblemError:
    return ProblemError.at(
        "objective.running",
        f"is unbounded, since {quote(name)} depends on a guess and so has no variance before the first readings; "
        'use "final" alone, or give the guess a prior',
    )


def refuse_unbounded(study: Study) -> None:
    """Raise a ProblemError where that is plain without solving the model."""
    system = study.system
    objective, prior = study.objective, system.prior
    if objective.running and not study.data:
        guesses = {name for name, flat in zip(prior.names, prior.flat, strict=True) if flat}
        for row, name in enumerate(objective.names):
            if objective.quantities.row_symbols(row) & guesses:
                raise running_about_guess(name)
    if not objective.logarithmic or objective.relative_to_prior:
        return
    z = np.linspace(0.1, 0.4, prior.dimension)[:, None]
    x = system.begin(z)
    if objective.running and study.now == system.start and not system.inputs.symbols:
        projections = objective.quantities.jacobian(system.start, x)[:, :, 0] @ system.begin_tangents(z)[:, :, 0]
        if np.isfinite(projections).all() and np.linalg.matrix_rank(
            projections / positive(norms(projections))[:, None]
        ) < len(projections):
            raise ProblemError.at(
                "objective.running",
                "logdet is unbounded at the start, where one of the quantities, or a combination of them, is known "
                'exactly; use the kind "variance" or "information", or give every initial state a distribution',
            )
    if len(objective.names) > len(system.variables):
        raise known_combination(system.end)
