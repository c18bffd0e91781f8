"""Objectives that are unbounded whatever is read, or that rounding could cut short."""

import numpy as np

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.methods.gaussian.algebra import NEGLIGIBLE, norms, on_range, positive, ranks
from oedengine.model.system import Model


def resolution(model: Model) -> float:
    """Relative to a sensitivity, the least that is not an error of rounding or of integration."""
    return 1e-8 if model.drift.entries else 1e-12


def sees_everything(model: Model) -> bool:
    """Whether the quantities are an invertible image of the unknowns at the start, however far some have decayed."""

    def check() -> bool:
        jacobian, size = model.goal.quantities.jacobian, len(model.variables)
        if model.noisy or jacobian.symbols or not model.goal.quantities.affine:
            return False
        return bool(ranks(on_range(jacobian(model.start), np.eye(size))[1]) == size)

    return model.keep("quantities see everything", check)


def doubt_range(model: Model, spreads: Array) -> None:
    """Say so if information leaves out directions that no clear gap separates from the rest."""
    close = (spreads > NEGLIGIBLE / 1e3) & (spreads < NEGLIGIBLE * 1e3)
    if (close.any(axis=-1) & (spreads <= NEGLIGIBLE).any(axis=-1)).any():
        message = (
            "Some combinations of the quantities vary too little to tell from rounding, and information about them "
            'is left out. List fewer quantities in objective.of, or use the kind "variance".'
        )
        model.notice("nearly_dependent", message)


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
        if np.isfinite(views).all() and np.linalg.matrix_rank(views / positive(norms(views))[:, None]) < len(views):
            raise ProblemError.at(
                "objective.running",
                "logdet is unbounded at the start, where one of the quantities, or a combination of them, is known "
                'exactly; use the kind "variance" or "information", or give every initial state a distribution',
            )
    if len(goal.names) > len(model.variables):
        raise known_combination(model.end)
