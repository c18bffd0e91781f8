"""The joint prior of the static unknowns, as a map from independent standard normals."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import cast

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.errors import ProblemError
from oedengine.model.matrices import square_root
from oedengine.problem.distributions import Beta, Gamma, Law, Lognormal, Normal, Samples, Uniform
from oedengine.problem.format import Problem
from oedengine.problem.rivals import GROUP, probabilities
from oedengine.problem.sections import Guess


def pick(score: Array, size: int) -> Array:
    """Which of `size` equally likely values a standard normal score stands for."""
    return np.minimum((special.ndtr(score) * size).astype(np.intp), size - 1)


class Chances(Samples):
    """One value for each rival model."""

    probabilities: list[float]


def quantile(law: Law | float, score: Array) -> Array:
    """The law's value at a standard normal score."""
    match law:
        case Normal():
            return law.mean + law.spread * score
        case Lognormal():
            return law.median * np.exp(law.spread * score)
        case Uniform(distribution="uniform"):
            return law.min + (law.max - law.min) * special.ndtr(score)
        case Uniform():
            return law.min * (law.max / law.min) ** special.ndtr(score)
        case Gamma():
            tail = special.ndtr(-np.abs(score))
            unit = np.where(score < 0, special.gammaincinv(law.shape, tail), special.gammainccinv(law.shape, tail))
            return unit * (law.scale or 1 / (law.rate or 1))
        case Beta():
            return special.betaincinv(law.a, law.b, special.ndtr(score))
        case Chances():
            return np.array(law.values)[np.searchsorted(np.cumsum(law.probabilities[:-1]), special.ndtr(score))]
        case Samples():
            return (np.array(law.values) if law.group else np.sort(law.values))[pick(score, len(law.values))]
    return np.full(score.shape, law)


def median(law: Law | float) -> float:
    if isinstance(law, Chances):
        return law.values[int(np.argmax(law.probabilities))]
    return float(np.median(law.values) if isinstance(law, Samples) else quantile(law, np.zeros(1))[0])


def slope(law: Law, score: Array) -> Array:
    """Of the quantile in the score."""
    if isinstance(law, Normal):
        return np.full(score.shape, law.spread)
    if isinstance(law, Lognormal):
        return law.spread * quantile(law, score)
    if isinstance(law, Samples):
        return np.full(score.shape, np.std(law.values))
    step = 1e-4
    return (quantile(law, score + step) - quantile(law, score - step)) / (2 * step)


class Prior:
    """Unknown parameters, then randomly started states.

    A draw is a column z of `dimension` independent standard normals. `mixing @ z` gives each unknown's own
    normal score, and its quantile function the value.
    """

    def __init__(self, problem: Problem, laws: Mapping[str, Law | float] | None = None) -> None:
        """`laws` stands in for the problem's own, for a problem given by simulations."""
        self.laws = dict(_laws(problem) if laws is None else laws)
        self.names = list(self.laws)
        self.flat = np.array([isinstance(problem.parameters.get(name), Guess) for name in self.names], dtype=bool)
        """Which unknowns are guesses, and so have no prior precision."""
        self.correlation = _correlation(problem, self.names) if laws is None else np.eye(len(self.names))
        self.mixing = self._mixing()
        self.dimension = self.mixing.shape[1]

    def _mixing(self) -> Array:
        leaders: dict[tuple[bool, str], int] = {}
        follows = {}
        for row, (name, law) in enumerate(self.laws.items()):
            if isinstance(law, Law):
                group = law.group if isinstance(law, Samples) else None
                follows[row] = leaders.setdefault((True, group) if group else (False, name), row)
        rows = list(leaders.values())
        if not rows:
            return np.zeros((len(self.names), 0))
        root = square_root(self.correlation[np.ix_(rows, rows)], "correlations")
        mixing = np.zeros((len(self.names), root.shape[1]))
        for row, leader in follows.items():
            mixing[row] = root[rows.index(leader)]
        return mixing

    @property
    def gaussian(self) -> bool:
        """Whether the unknowns are jointly normal, with no guess among them."""
        return not self.flat.any() and all(isinstance(law, Normal) for law in self.laws.values())

    @cached_property
    def medians(self) -> Array:
        """`[unknown]`: the guesses, and the priors' medians."""
        return np.array([median(law) for law in self.laws.values()])

    def draw(self, z: Array) -> Array:
        """Values `[unknown, draw]` for `z[dimension, draw]`."""
        scores = self.mixing @ z
        return np.reshape([quantile(*pair) for pair in zip(self.laws.values(), scores, strict=True)], scores.shape)

    def tangents(self, z: Array) -> Array:
        """`[unknown, coordinate, draw]`: how the values move with coordinates in which the prior is N(0, I).

        There is one coordinate for each unknown; those that `flat` marks belong to guesses, have no prior, and are
        scaled to the guess's size. A `samples` prior counts as the normal one with its covariance.
        """
        slopes = np.empty((len(self.names), z.shape[1]))
        for row, (law, score) in enumerate(zip(self.laws.values(), self.mixing @ z, strict=True)):
            if self.flat[row] or not isinstance(law, Law):
                slopes[row] = np.abs(quantile(law, np.linspace(-1, 1, 5))).max() or 1
            else:
                slopes[row] = slope(law, score)
        root = np.diag(self.flat.astype(float))
        if len(proper := np.flatnonzero(~self.flat)):
            block = square_root(self._linear_correlation()[np.ix_(proper, proper)], "correlations")
            root[np.ix_(proper, proper[: block.shape[1]])] = block
        return slopes[:, None, :] * root[:, :, None]

    def _linear_correlation(self) -> Array:
        correlation = self.correlation.copy()
        groups: dict[str, dict[int, list[float]]] = {}
        for row, law in enumerate(self.laws.values()):
            if isinstance(law, Samples) and law.group and np.ptp(law.values) > 0:
                groups.setdefault(law.group, {})[row] = law.values
        for members in groups.values():
            correlation[np.ix_(list(members), list(members))] = np.corrcoef(list(members.values()))
        return correlation


def _laws(problem: Problem) -> dict[str, Law | float]:
    laws: dict[str, Law | float] = {}
    for name, value in problem.parameters.items():
        if isinstance(value, Guess):
            laws[name] = cast(Law | float, value.guess)
        elif isinstance(value, Samples) and value.group == GROUP and problem.models:
            laws[name] = Chances(**dict(value), probabilities=probabilities(problem))
        elif isinstance(value, Law):
            laws[name] = value
    laws |= {name: state.initial for name, state in problem.states.items() if isinstance(state.initial, Law)}
    if (linear := problem.linear) and linear.initial_covariance:
        square_root(np.array(linear.initial_covariance), "linear.initial_covariance")
        for row, name in enumerate(linear.states):
            if variance := linear.initial_covariance[row][row]:
                mean = linear.initial_mean[row] if linear.initial_mean else 0.0
                laws[name] = Normal(distribution="normal", mean=mean, sd=math.sqrt(variance))
    return laws


def _correlation(problem: Problem, names: list[str]) -> Array:
    correlation = np.eye(len(names))
    among_priors = [item for item in problem.correlations if item.between[0] in names]
    for item in among_priors:
        first, second = map(names.index, item.between)
        correlation[first, second] = correlation[second, first] = item.value
    if among_priors and np.linalg.eigvalsh(correlation).min() <= 1e-12:
        message = "these values cannot all hold at once (their matrix is not positive definite); weaken some"
        raise ProblemError.at("correlations", message)
    if (linear := problem.linear) and linear.initial_covariance:
        covariance = np.array(linear.initial_covariance)
        if len(varying := np.flatnonzero(np.diagonal(covariance))):
            sd = np.sqrt(np.diagonal(covariance)[varying])
            correlation[-len(sd) :, -len(sd) :] = covariance[np.ix_(varying, varying)] / sd / sd[:, None]
    return correlation
