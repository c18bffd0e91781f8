"""The random numbers of a block of samples.

A row's surprises are the increments of one Brownian path, on a clock that counts its readings. So they are independent
standard normals for any schedule, schedules that differ little get numbers that differ little, and the few coarse
features of the path, which matter most, can be quasi-random.
"""

from functools import cache

import numpy as np
from scipy import sparse, special
from scipy.linalg import hadamard

from oedengine.arrays import Array
from oedengine.lanes import WIDTH
from oedengine.methods.ensemble.rules import shifted_nets

# Each path is first drawn over this many equal spans, and then filled in.
_SPANS = 16
_QUASI_RANDOM = 16
# Up to this many entries, a dense product is over before a sparse one has begun.
_MOST_DENSE = 4096


@cache
def _haar() -> Array:
    """`[span, coefficient]`: the path's increments from its features, the coarsest first."""
    basis = np.ones((1, 1))
    while len(basis) < _SPANS:
        basis = np.hstack([np.kron(basis, [[1], [1]]), np.kron(np.eye(len(basis)), [[1], [-1]])]) / np.sqrt(2)
    return basis / np.sqrt(_SPANS)


def _matrix(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> Array | sparse.csr_array:
    if shape[0] * shape[1] > _MOST_DENSE:
        return sparse.csr_array((values, (rows, columns)), shape, np.float32)
    return np.bincount(rows * shape[1] + columns, values, shape[0] * shape[1]).reshape(shape).astype(np.float32)


class Innovations:
    def __init__(self, rows: Array, counts: Array, total_rows: int) -> None:
        """For readings in order of time, each with its row and its count."""
        self._rows, self._readings = total_rows, len(rows)
        pieces = [(np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0))]
        for row in np.unique(rows):
            (own,) = np.nonzero(rows == row)
            clock = np.cumsum(np.maximum(counts[own] / counts[own].sum(), 1e-9))
            clock /= clock[-1]
            edges = np.union1d(clock, np.arange(_SPANS + 1) / _SPANS)
            spans = row * _SPANS + (edges[:-1] * _SPANS).astype(int)
            pieces.append((own[np.searchsorted(clock, edges[1:])], spans, np.diff(edges)))
        reading, span, length = (np.concatenate(column) for column in zip(*pieces, strict=True))
        piece, scale = np.arange(len(length)), np.bincount(reading, length)[reading] ** -0.5
        shape = (len(rows), total_rows * _SPANS)
        self._by_reading = _matrix(scale * length**0.5, reading, piece, (shape[0], len(piece)))
        self._by_span = _matrix(length**0.5, span, piece, (shape[1], len(piece)))
        self._bridge = _matrix(scale * length * _SPANS, reading, span, shape)

    def draw(self, generator: np.random.Generator, replicates: int, group: int) -> Array:
        """`[2 · reading, sample]`: each reading's surprise, and a further normal."""
        samples = replicates * group
        features = np.empty((_SPANS * self._rows, samples))
        even = min(max(_QUASI_RANDOM, 2 * self._rows), 64, len(features)) if group > 1 else 0
        if even:
            features[:even] = special.ndtri(shifted_nets(generator, even, replicates, group)).T
        features[even:] = generator.standard_normal((len(features) - even, samples))
        spans = (_haar() @ features.reshape(_SPANS, self._rows, samples).transpose(1, 0, 2)).reshape(-1, samples)
        normals = np.empty((self._readings, 2, samples), dtype=np.float32)
        further, finer = generator.spawn(2)
        normals[:, 1] = further.standard_normal((self._readings, samples), dtype=np.float32)
        detail = finer.standard_normal((self._by_span.shape[1], samples), dtype=np.float32)
        normals[:, 0] = self._by_reading @ detail + self._bridge @ (spans.astype(np.float32) - self._by_span @ detail)
        return normals.reshape(-1, samples)


@cache
def _walsh() -> Array:
    return ((hadamard(WIDTH) < 0) @ 2 ** np.arange(WIDTH, dtype=np.int64)).astype(np.uint32)


def draw_signs(generator: np.random.Generator, batches: int, features: int, side: int, group: int) -> Array:
    """`[batch, feature]`: a word of 32 signs. Within a replicate, neighbouring features' signs are orthogonal."""
    if not features:
        return np.empty((batches, 0), dtype=np.uint32)
    run = min(group, WIDTH)
    leaders = np.uint32(sum(1 << lane for lane in range(0, WIDTH, run)))
    words = generator.integers(2**WIDTH, size=(batches, features), dtype=np.uint32) & leaders
    return (words * np.uint32(2**run - 1)) ^ _walsh()[(2 * np.arange(features) + side) % run]
