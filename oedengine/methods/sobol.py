"""Sobol points, the same as SciPy's. In few dimensions they spare a run the second that scipy.stats takes to load."""

import math
from functools import cache

import numpy as np

from oedengine.arrays import Array

_BITS = 30
# Joe and Kuo's primitive polynomials and first direction numbers, from the second coordinate on.
_TABLE = {
    3: (1,),
    7: (1, 3),
    11: (1, 3, 1),
    13: (1, 1, 1),
    19: (1, 1, 3, 3),
    25: (1, 3, 5, 13),
    37: (1, 1, 5, 5, 17),
    41: (1, 1, 5, 5, 5),
    47: (1, 1, 7, 11, 19),
    55: (1, 1, 5, 1, 1),
    59: (1, 1, 1, 3, 11),
    61: (1, 3, 5, 5, 31),
    67: (1, 3, 3, 9, 7, 49),
    91: (1, 1, 1, 15, 21, 21),
    97: (1, 3, 1, 13, 27, 49),
    103: (1, 1, 1, 15, 7, 5),
    109: (1, 3, 1, 15, 13, 25),
    115: (1, 1, 5, 5, 19, 61),
    131: (1, 3, 7, 11, 23, 15, 103),
    137: (1, 3, 7, 13, 13, 15, 69),
    143: (1, 1, 3, 13, 7, 35, 63),
    145: (1, 3, 5, 9, 1, 25, 53),
    157: (1, 3, 1, 13, 9, 35, 107),
    167: (1, 3, 1, 5, 27, 61, 31),
    171: (1, 1, 5, 11, 19, 41, 61),
    185: (1, 3, 5, 3, 3, 13, 69),
    191: (1, 1, 7, 13, 1, 19, 1),
    193: (1, 3, 7, 5, 13, 19, 59),
    203: (1, 1, 3, 9, 25, 29, 41),
    211: (1, 3, 5, 13, 23, 1, 55),
    213: (1, 3, 7, 3, 13, 59, 17),
}


@cache
def _directions() -> Array:
    """`[coordinate, bit]`"""
    rows = [[1] * _BITS]
    for polynomial, first in _TABLE.items():
        row, degree = list(first), len(first)
        while len(row) < _BITS:
            new = row[-degree]
            for back in range(1, degree + 1):
                new ^= (polynomial >> degree - back & 1) * row[-back] << back
            row.append(new)
        rows.append(row)
    return np.array(rows, dtype=np.int64) << np.arange(_BITS)[::-1]


def _points(directions: Array, size: int) -> Array:
    """`[point, coordinate]`, in the order of the Gray code."""
    points = np.zeros((1, len(directions)), dtype=np.int64)
    for bit in range(math.ceil(math.log2(size))):
        points = np.concatenate([points, points[::-1] ^ directions[:, bit]])
    return points[:size]


@cache
def sobol_net(dimension: int, size: int) -> Array:
    """The first points, unscrambled, as 52-bit integers `[point, coordinate]`."""
    if dimension <= len(_directions()):
        return _points(_directions()[:dimension], size) << 52 - _BITS
    from scipy.stats import qmc

    return (qmc.Sobol(dimension, scramble=False).random(size) * 2.0**52).astype(np.int64)


def scrambled_sobol(dimension: int, size: int, generator: np.random.Generator) -> Array:
    """Uniforms `[point, coordinate]`, under a random triangular matrix and a digital shift."""
    if dimension > len(_directions()):
        from scipy.stats import qmc

        return qmc.Sobol(dimension, rng=generator).random_base2(math.ceil(math.log2(size)))[:size]
    own, places = generator.spawn(1)[0], np.arange(_BITS)
    shift = own.integers(2, size=(dimension, _BITS), dtype=np.uint32) @ (1 << places)
    matrices = np.tril(own.integers(2, size=(dimension, _BITS, _BITS), dtype=np.uint32), -1) + np.eye(_BITS, dtype=int)
    digits = _directions()[:dimension, :, None] >> places[::-1] & 1
    return (_points((digits @ matrices.mT & 1) @ (1 << places[::-1]), size) ^ shift) / 2.0**_BITS
