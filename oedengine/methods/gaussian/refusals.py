"""Objectives that are unbounded whatever is read."""

import numpy as np

from oedengine.errors import ProblemError, quote
from oedengine.methods.gaussian.algebra import norms, positive
from oedengine.model.compiled import Model


def resolution(model: Model) -> float:
    """Relative to a sensitivity, the least that is not rounding error, or the error of the differential equations' solver."""
    return 1e-8 if model.drift.entries else 1e-12


def known_combination(time: float) -> ProblemError:
    return ProblemError.at(
        "objective.of",
        f"at t = {time:.4g} one of these quantities, or a combination of them, is known exactly without any reading, "
        'so logdet is unbounded; list fewer quantities, or use the kind "variance"',
    )


def running_about_guess(name: str) -> ProblemError:
    return ProblemError.at(
        "objective.running",
        f"is unbounded, since {quote(name)} depends on a guess and so has no variance before the first readings; "
        'use "final" alone, or give the guess a prior',
    )


def refuse_unbounded(model: Model) -> None:
    """Raise a ProblemError where that is plain without solving the model."""
    goal, prior = model.goal, model.prior
    if goal.running and not model.data:
        guesses = {name for name, flat in zip(prior.names, prior.flat, strict=True) if flat}
        for row, name in enumerate(goal.names):
            if goal.quantities.row_symbols(row) & guesses:
                raise running_about_guess(name)
    if goal.kind != "logdet":
        return
    z = np.linspace(0.1, 0.4, prior.dimension)[:, None]
    x = model.begin(z)
    if goal.running and model.now == model.start and not model.inputs.symbols:
        views = goal.quantities.jacobian(model.start, x)[:, :, 0] @ model.begin_tangents(z)[:, :, 0]
        if np.isfinite(views).all() and np.linalg.matrix_rank(views / positive(norms(views))[:, None]) < len(
            views
        ):
            raise ProblemError.at(
                "objective.running",
                "logdet is unbounded at the start, where one of the quantities, or a combination of them, is known "
                'exactly; use the kind "variance" or "information", or give every initial state a distribution',
            )
    if len(goal.names) > len(model.variables):
        raise known_combination(model.end)
