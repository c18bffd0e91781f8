"""Rules for the mean over N(0, I), from coarse to fine."""

from functools import cache

import numpy as np
from scipy import special

from oedengine.arrays import Array
from oedengine.methods.ensemble.rules import shifted_nets

LEVELS = 5
# Gauss–Hermite nodes on each axis, by dimension and level. Beyond four dimensions their product grows too fast.
_ON_AN_AXIS = {1: (3, 7, 12, 25, 50), 2: (0, 4, 7, 12, 25), 3: (0, 3, 4, 7, 12), 4: (0, 3, 4, 6, 9)}
_NEGLIGIBLE = 1e-12
# The 2q points of the coarsest rule lie √q sds out, which in more dimensions than this is too far.
_MOST_FOR_AXES = 8
_WIDENING = 1.1


def even_normals(generator: np.random.Generator, dimension: int, size: int, sets: int = 1) -> Array:
    """`[sets · size, dimension]`: independent sets of shifted Sobol points. The size is a power of 2."""
    return np.asarray(special.ndtri(shifted_nets(generator, dimension, sets, size)))


@cache
def rule(dimension: int, level: int) -> tuple[Array, Array]:
    """`[node, dimension]` and `[node]`: points, and the logs of their weights over the normal's unscaled density."""
    count = _ON_AN_AXIS.get(dimension, [0] * LEVELS)[level]
    if count:
        nodes, weights = special.roots_hermitenorm(count)
        index = np.indices([count] * dimension).reshape(dimension, -1).T
        points, weights = nodes[index], weights[index].prod(axis=1)
        points, weights = points[kept := weights > _NEGLIGIBLE * weights.max()], weights[kept]
    elif not level and dimension <= _MOST_FOR_AXES:
        points, weights = (
            np.sqrt(dimension) * np.vstack([np.eye(dimension), -np.eye(dimension)]),
            np.ones(2 * dimension),
        )
    else:
        points, weights = _scattered(dimension, level)
    return points, np.log(weights / weights.sum()) + np.square(points).sum(axis=1) / 2


def _scattered(dimension: int, level: int) -> tuple[Array, Array]:
    """Mirrored Sobol points with an exact covariance, a little wider than the normal and weighted back."""
    power = max(int(np.ceil(np.log2(2 * dimension))), 4) + 2 * level
    scores = even_normals(np.random.default_rng(level), dimension, 2 ** min(power, 12 + level // 4))
    points = _WIDENING * np.vstack([scores, -scores])
    weights = special.softmax(np.square(points).sum(axis=1) * (_WIDENING**-2 - 1) / 2)
    spreads, axes = np.linalg.eigh((points.T * weights) @ points)
    return points @ (axes / np.sqrt(spreads)) @ axes.T, weights
