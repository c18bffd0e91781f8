"""Where the atoms lie: quadrature rules for independent standard normals."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.sobol import scrambled_sobol, sobol_net

# By dimension: how much wider than the prior a lattice is laid. The weights then fade smoothly at its edges.
_LATTICE_WIDTH = {1: 2.2, 2: 1.8}
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Rule:
    points: Array
    """`[coordinate, atom]`"""
    log_weights: Array
    half: Array
    """Which of two independent replicas each atom belongs to. How far they disagree shows the error."""


def shifted_nets(generator: np.random.Generator, dimension: int, replicates: int, size: int) -> Array:
    """Uniforms `[replicates · size, coordinate]`: one net, under an independent digital shift for each replicate.

    Each point also has its own place within its cell. With one place for all, their errors there would add up.
    """
    shifts = generator.integers(2**52, size=(replicates, 1, dimension))
    shifts = shifts ^ generator.integers(2**52 // size, size=(replicates, size, dimension))
    return ((sobol_net(dimension, size) ^ shifts).reshape(-1, dimension) + 0.5) / 2.0**52


def lattice(dimension: int, size: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """A shifted golden lattice, with log-weights. No two points share a coordinate, so none hides behind another."""
    index, width = np.arange(size), _LATTICE_WIDTH[dimension]
    uniforms = np.array([(index + generator.uniform(0.25, 0.75)) / size, (index * _GOLDEN + generator.random()) % 1])
    scores = special.ndtri(uniforms[:dimension].clip(1e-12))
    return width * scores, (1 - width**2) * np.square(scores).sum(axis=0) / 2


def sobol(continuous: Array, size: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Scrambled Sobol points, spread wider than the prior and weighted back, since its tails run out of atoms first."""
    dimension = len(continuous)
    uniforms = scrambled_sobol(dimension, size, generator)
    scores = special.ndtri(uniforms.T + 2.0**-31)
    points = scores * np.where(continuous, math.sqrt(1 + 2 / dimension), 1)[:, None]
    log_weights = (scores**2 - points**2).sum(axis=0) / 2
    if continuous.all() and size >= 16 * dimension:
        # Most of the difference between seeds lies in the first two moments, so make those exact.
        weights = special.softmax(log_weights)
        points = points - (points @ weights)[:, None]
        spreads, axes = np.linalg.eigh((points * weights) @ points.T)
        points = (axes / np.sqrt(spreads)) @ axes.T @ points
    return points, log_weights


def listed(size: int) -> Rule:
    """One atom for each of `size` equally likely values."""
    index = np.arange(size)
    return Rule(special.ndtri((index + 0.5) / size)[None], np.zeros(size), index % 2 == 0)


def weighted(chances: Array) -> Rule:
    """One atom for each of some values that have these chances."""
    return Rule(
        special.ndtri(np.cumsum(chances) - chances / 2)[None], np.log(chances), np.arange(len(chances)) % 2 == 0
    )


def product(outer: Rule, inner: Rule) -> Rule:
    """Every pair. The halves are the inner rule's."""
    first, second = np.indices((len(outer.half), len(inner.half))).reshape(2, -1)
    points = np.concatenate([outer.points[:, first], inner.points[:, second]])
    return Rule(points, outer.log_weights[first] + inner.log_weights[second], inner.half[second])


def replicated(continuous: Array, size: int, generator: np.random.Generator) -> Rule:
    """Two independent rules, of half the weight each."""
    if len(continuous) <= 2 and continuous.all():
        # Unequal spacings and swapped axes keep the two from falling into step, whatever the model's symmetries.
        fewer = max(round(0.47 * size), 1)
        first, (points, logs) = (lattice(len(continuous), count, generator) for count in (size - fewer, fewer))
        second = points[::-1], logs
    else:
        first, second = (sobol(continuous, count, generator) for count in (size - size // 2, size // 2))
    log_weights = np.concatenate([special.log_softmax(logs) for _, logs in (first, second)])
    return Rule(np.hstack([first[0], second[0]]), log_weights, np.arange(size) < len(first[1]))


def neighbour_order(points: Array) -> Array:
    """An order of `points[coordinate, atom]` in which each of 64 equal stretches is a compact cell."""
    if len(points) == 1:
        return np.argsort(points[0], kind="stable")
    cell = np.zeros(points.shape[1], dtype=np.intp)
    for depth in range(6):
        order = np.lexsort((points[depth % len(points)], cell))
        cell[order] = np.arange(len(order)) * 2 ** (depth + 1) // len(order)
    return order
