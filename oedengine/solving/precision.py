"""What a quantity's sd means beside its size: a relative error, a power, and its correlation with the others."""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import ProblemError, quote
from oedengine.expressions.function import Function
from oedengine.expressions.graph import ZERO
from oedengine.results import Notice, Precision
from oedengine.study import Study

DEFAULT_ALPHA = 0.05
_STRONG_CORRELATION = 0.95
# A table of correlations grows with the square of the quantities.
MOST_CORRELATED = 50


def estimates(study: Study, quantities: Function) -> Array:
    """`[quantity]` at the end, at the guesses and the priors' medians and without noise. NaN if there is no value."""
    system = study.system
    if system.runs:
        return np.median(
            quantities(system.end, system.runs.at(np.array([system.end]), np.arange(len(system.runs)))[:, 0]), 1
        )
    x = system.initial(system.start, system.prior.medians[:, None])
    if not quantities.symbols.isdisjoint(system.states):
        moved = np.full_like(x, np.nan)
        with suppress(ProblemError):
            moved = study.ode.solve(x, np.array([system.end])).x[:, 0]
        x = moved
    return quantities(system.end, x)[:, 0]


def sizes(quantities: Function, values: Array) -> Array:
    """What an sd is divided by to be relative. That of a logarithm is relative already."""
    logarithms = [quantities.entries.get(row, ZERO).operation == "log" for row in range(len(values))]
    return np.where(logarithms, 1.0, np.abs(values))


def power(ratio: float, alpha: float = DEFAULT_ALPHA) -> float:
    """Of a two-sided Wald test against 0, for an estimate that is expected to be `ratio` times its sd."""
    critical = -special.ndtri(alpha / 2)
    return float(special.ndtr(ratio - critical) + special.ndtr(-ratio - critical))


def precision_of(
    names: Sequence[str], quantities: Function, values: Array, before: Array, after: Array
) -> dict[str, Precision]:
    """From the quantities' estimates, and their variances without and with the readings."""
    found = {}
    for name, value, size, first, second in zip(names, values, sizes(quantities, values), before, after, strict=True):
        found[name] = own = Precision(before=_root(first), after=_root(second))
        if math.isfinite(value):
            own.estimate = float(value)
            own.relative = own.after / float(size) if own.after is not None and size > 1e-150 else None
            own.power = power(abs(own.estimate) / own.after) if own.after else None
    return found


def _root(variance: float) -> float | None:
    return math.sqrt(max(variance, 0)) if math.isfinite(variance) else None


def _correlated(names: Sequence[str], covariance: Array) -> tuple[list[str], Array]:
    """Among the quantities whose variance is bounded and not 0."""
    (kept,) = np.nonzero(np.isfinite(covariance.diagonal()) & (covariance.diagonal() > 0))
    sd = np.sqrt(covariance.diagonal()[kept])
    values = np.triu(np.clip(covariance[np.ix_(kept, kept)] / sd / sd[:, None], -1, 1), 1)
    return [names[row] for row in kept.tolist()], values + values.T + np.eye(len(kept))


def correlation_table(names: Sequence[str], covariance: Array) -> dict[str, dict[str, float]]:
    labels, values = _correlated(names, covariance)
    return {name: dict(zip(labels, row, strict=True)) for name, row in zip(labels, values.tolist(), strict=True)}


def strong_pairs(names: Sequence[str], covariance: Array) -> str:
    """Those that are hard to part, in words; empty if there are none."""
    labels, values = _correlated(names, covariance)
    strong = sorted(np.argwhere(np.abs(np.triu(values, 1)) > _STRONG_CORRELATION), key=lambda at: -abs(values[*at]))
    pairs = "; ".join(f"{quote(labels[i])} and {quote(labels[j])} ({values[i, j]:.3f})" for i, j in strong[:4])
    return pairs + (f"; and {len(strong) - 4} more pairs" if len(strong) > 4 else "")


def correlations(names: Sequence[str], covariance: Array | None) -> tuple[dict[str, dict[str, float]], list[Notice]]:
    """The table, with a warning about pairs that are hard to part."""
    if covariance is None or not 1 < len(names) <= MOST_CORRELATED:
        return {}, []
    if not (pairs := strong_pairs(names, covariance)):
        return correlation_table(names, covariance), []
    message = (
        f"These estimates will be strongly correlated, so the readings hardly tell them apart: {pairs}. "
        "Another sensor or other conditions may separate them."
    )
    return correlation_table(names, covariance), [Notice(code="correlated", message=message)]
