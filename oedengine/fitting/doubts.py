"""What a fit must warn of."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import quote
from oedengine.estimation.cohorts import Subject
from oedengine.estimation.maximum import Spread, Tops
from oedengine.estimation.noisy import nonlinearity
from oedengine.estimation.posterior import ENOUGH, Draws
from oedengine.estimation.surface import Surface
from oedengine.results import FittedRun, Notice
from oedengine.solving.precision import strong_pairs

# Another top is a rival if it is within this many nats, which is what a 95% interval allows.
_RIVAL = 2.0
# Residuals are doubted if the model would give such ones this seldom.
_SELDOM = 1e-3
_ROUGH_INTEGRAL = 0.3  # In standard errors.
_FAR_IN_THE_PRIOR = 4.0
_NAMED = 6


def _named(names: Sequence[str]) -> str:
    return ", ".join(map(quote, names[:_NAMED])) + (f" and {len(names) - _NAMED} more" if len(names) > _NAMED else "")


def about_the_data(surface: Surface, subjects: Sequence[Subject]) -> list[Notice]:
    system, notices = surface.marginal.system, []
    used = [subjects[member] for cohort in surface.cohorts for member in cohort.members]
    open_ = np.flatnonzero(np.any([np.isnan(subject.settings) for subject in used], axis=0))
    if len(open_):
        names = _named([system.controls.variables[row] for row in open_])
        message = f"Some runs give no value for {names}, so the median is used. Give each one's own, if you know it."
        notices.append(Notice(code="typical_covariates", message=message))
    if copies := [subject for subject in used if subject.run.size > 1]:
        message = (
            f"{copies[0].path.removesuffix('.readings')} has a size of {copies[0].run.size}, so its values count as "
            "those of so many subjects who all read the same. For a group's means, use a size of 1 and their noise."
        )
        notices.append(Notice(code="repeated_values", message=message))
    if cause := nonlinearity(system):
        message = (
            f"The process noise is followed only to first order about the path without it, and {cause}. The "
            'estimates are approximate. For priors and one subject, the task "filter" needs no such step.'
        )
        notices.append(Notice(code="linearised", message=message))
    return notices


def about_the_search(surface: Surface, tops: Tops, draws: Draws | None) -> Iterator[Notice]:
    coordinates = surface.coordinates
    if reason := surface.runtime.out_of_time:
        cause = "reached its time limit" if reason == "time_limit" else "was interrupted"
        yield Notice(code=reason, message=f"The fit {cause}. These are the best estimates found so far.")
    elif coordinates.guesses and not tops.converged[0]:
        message = (
            "The fit did not converge, so the estimates and their errors are only rough. The best values may lie "
            "where the model ceases to hold, as at a correlation of 1. Fix or bound some parameters, and fit again."
        )
        yield Notice(code="not_converged", message=message)
    if tops.best.doubt[0] > _ROUGH_INTEGRAL:
        message = (
            "The integral over the random effects still changed at the finest rule, so the estimates may be off by a "
            "fraction of their errors. Very many effects do this, and so do very large variances."
        )
        yield Notice(code="rough_integral", message=message)
    if coordinates.guesses and len((rivals := tops.rivals(0, _RIVAL)).at) > 1:
        values = coordinates.values(rivals.at[:2])
        rows = coordinates.guessed[np.argsort(-np.abs(rivals.at[0] - rivals.at[1])[: coordinates.guesses])[:3]]
        other = ", ".join(f"{quote(coordinates.names[row])} = {values[row, 1]:.4g}" for row in sorted(rows))
        message = (
            f"Quite different values fit about as well, such as {other}. The standard errors do not cover them. "
            'If they are impossible, rule them out with "min" and "max".'
        )
        yield Notice(code="several_modes", message=message)
    if draws is not None and draws.effective < 4 * ENOUGH:
        message = (
            f"The posterior rests on only {draws.effective:.0f} effective draws, so its means may be off by "
            f"{draws.effective**-0.5:.0%} of their sds, or more. Fewer unknowns or narrower priors would help."
        )
        yield Notice(code="few_draws", message=message)
    if draws is not None and np.abs(draws.weights @ draws.at[:, coordinates.guesses :]).max() > _FAR_IN_THE_PRIOR:
        message = "The readings put an unknown over four sds from the centre of its prior; check both."
        yield Notice(code="poor_fit", message=message)


def about_the_estimates(
    surface: Surface, spread: Spread, values: Array, sds: Array, covariance: Array
) -> Iterator[Notice]:
    coordinates, guessed = surface.coordinates, surface.coordinates.guessed
    names, edge = np.array(coordinates.names)[guessed], spread.at_edge[0, : coordinates.guesses]
    guesses = np.abs(coordinates.values(coordinates.origin[None])[guessed, 0])
    free = np.isinf(sds[guessed])
    if free.any():
        message = (
            f"The data cannot identify {_named(names[free].tolist())}: other values fit just as well, so these "
            "estimates mean nothing by themselves. Fix some of them, give them priors, or add sensors or conditions."
        )
        yield Notice(code="not_identified", message=message)
    if (loose := ~free & ~edge & (sds[guessed] > np.maximum(np.abs(values[guessed]), guesses)) & (guesses > 0)).any():
        message = (
            f"The data hardly identify {_named(names[loose].tolist())}: the standard error exceeds both the estimate "
            "and the guess. A plan made from such values needs a prior or bounds for them."
        )
        yield Notice(code="weakly_identified", message=message)
    if (edge & ~free).any():
        message = (
            f"The estimate lies on a bound, or at 0, for {_named(names[edge & ~free].tolist())}. A standard error says "
            "little there. Check the bound; if a variance has vanished, fix it at a plausible value before planning."
        )
        yield Notice(code="at_bound", message=message)
    if pairs := strong_pairs(coordinates.names, covariance):
        message = f"These estimates are strongly correlated, so the data hardly tell them apart: {pairs}."
        yield Notice(code="correlated", message=message)


def about_the_residuals(surface: Surface, runs: Sequence[FittedRun]) -> Iterator[Notice]:
    """Process noise is in the residuals too, so they have no law to be held against then."""
    scored = [(run, own, own.residual) for run in runs for own in run.readings if own.residual is not None]
    if surface.marginal.system.noisy or not scored:
        return
    scores = np.array([score for _, _, score in scored])
    freedom = max(len(scores) - surface.coordinates.guesses, 1)
    run, worst, score = scored[int(np.abs(scores).argmax())]
    if 2 * len(scores) * special.ndtr(-abs(score)) < _SELDOM:
        when = "rest" if worst.time is None else f"t = {worst.time:g}"
        message = (
            f"The reading of {quote(worst.sensor)} at {when} in {run.source} lies {abs(score):.3g} sds from the fit. "
            'Check it, and the model; "student" noise allows for outliers.'
        )
        yield Notice(code="outlier", message=message)
    if special.chdtrc(freedom, squares := float(scores @ scores)) < _SELDOM:
        message = (
            f"The readings scatter round the fit {np.sqrt(squares / freedom):.3g} times as much as the noise allows, "
            "so the standard errors are too small. Check the model, or make the noise's size a guess."
        )
        yield Notice(code="poor_fit", message=message)
