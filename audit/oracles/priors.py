"""Weighted points that stand for the priors of a problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special, stats

Values = dict[str, Any]

# Normal scores are drawn this much too wide and weighted back, so that the tails are well covered.
WIDENING = 1.25
# The prior holds 4e-8 beyond this many standard deviations.
REACH = 5.5


def quantile(prior: Mapping[str, Any], score: np.ndarray) -> np.ndarray:
    """The value that is as far out in its prior as `score` is in a standard normal."""
    share = special.ndtr(score)
    match prior["distribution"]:
        case "normal":
            return prior["mean"] + prior["sd"] * score
        case "lognormal":
            return prior["median"] * np.exp(prior["log_sd"] * score)
        case "uniform":
            return prior["min"] + (prior["max"] - prior["min"]) * share
        case "loguniform":
            return prior["min"] * (prior["max"] / prior["min"]) ** share
        case "samples":
            values = np.sort(prior["values"])
            return values[np.minimum((share * len(values)).astype(int), len(values) - 1)]
        case "gamma":
            law = stats.gamma(prior["shape"], scale=prior["scale"])
        case _:
            law = stats.beta(prior["a"], prior["b"])
    # These quantiles are slow to work out, and smooth in the score.
    table = np.linspace(-REACH, REACH, 2001)
    return np.exp(np.interp(score, table, np.log(law.ppf(special.ndtr(table)))))


def normal_points(dimension: int, power: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """2^power scrambled Sobol points for a standard normal, and their weights."""
    cube = stats.qmc.Sobol(dimension, seed=seed).random_base2(power)
    edge = special.ndtr(-REACH / WIDENING)
    scores = WIDENING * special.ndtri(edge + (1 - 2 * edge) * cube)
    weights = np.exp(-0.5 * (1 - WIDENING**-2) * (scores**2).sum(axis=1))
    return scores, weights / weights.sum()


def prior_points(
    parameters: Mapping[str, Any], correlations: Sequence[Mapping[str, Any]], power: int, seed: int
) -> tuple[Values, np.ndarray]:
    """Each parameter's value, as a column if it is unknown, and the points' weights."""
    names = [name for name, prior in parameters.items() if isinstance(prior, Mapping)]
    scores, weights = normal_points(len(names), power, seed)
    matrix = np.eye(len(names))
    for pair in correlations:
        i, j = map(names.index, pair["between"])
        matrix[i, j] = matrix[j, i] = pair["value"]
    scores = scores @ np.linalg.cholesky(matrix).T
    drawn = {name: quantile(parameters[name], scores[:, i, None]) for i, name in enumerate(names)}
    return {**parameters, **drawn}, weights


def nodes(prior: Mapping[str, Any], count: int) -> tuple[np.ndarray, np.ndarray]:
    """A quadrature rule for one prior."""
    if prior["distribution"] == "samples":
        return np.array(prior["values"]), np.full(len(prior["values"]), 1 / len(prior["values"]))
    scores = np.linspace(-4.5, 4.5, count)
    weights = np.exp(-0.5 * scores**2)
    return quantile(prior, scores), weights / weights.sum()
