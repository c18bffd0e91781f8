"""A grid for one instant, placed on the law that it is to hold.

Each value of the unknown parameters is a slice, with a lattice of its own over the states: centred on their mean,
sheared along their covariance, and as wide as their tails. So the cells go where the mass goes.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from oedengine.arrays import Array
from oedengine.methods.zakai.stencils import deposit

# Tails are sought this many sds from the mean, on this many bins.
_FURTHEST, _BINS = 16, 512
# A cut may take a hundred times as large a share of a long-tailed state's variance as of its mass.
_VARIANCE_TAIL = 1e-2


@dataclass(frozen=True)
class Cloud:
    """Weighted points. The last axis of each array counts them, and `slices` ascend."""

    x: Array
    mass: Array
    slices: Array


@dataclass(frozen=True)
class Frame:
    """Maps positions on the lattices, in cells, to the variables. Arrays end in an axis of slices."""

    states: list[int]
    shape: tuple[int, ...]
    knees: dict[int, Array]
    """For an axis with a long upper tail: the value above which its cells grow geometrically."""
    origin: Array
    basis: Array
    """`[axis, axis, slice]`, lower triangular: the step from one cell to the next."""
    rest: Array
    """`[variable, slice]`: the values of the variables that are not axes."""
    bounds: Array
    """`[2, axis]`: the range of the points that it was placed on, outside which the model may be undefined."""

    @property
    def size(self) -> int:
        """Cells in a slice."""
        return math.prod(self.shape)

    @property
    def volumes(self) -> Array:
        return np.prod([self.basis[axis, axis] for axis, cells in enumerate(self.shape) if cells > 1], axis=0)

    def positions(self, x: Array, slices: Array) -> Array:
        return _solve(self.basis, _warped(x[self.states], self.knees, slices) - _each(self.origin, slices), slices)

    def points(self, positions: Array, slices: Array) -> Array:
        x = self.rest[:, slices]
        for axis, state in enumerate(self.states):
            row = _each(self.origin[axis], slices) + (_each(self.basis[axis], slices) * positions).sum(axis=0)
            row = _each(self.knees[axis], slices) * np.sinh(row) if axis in self.knees else row
            x[state] = np.clip(row, *self.bounds[:, axis])
        return x

    def unravel(self, cells: Array) -> tuple[Array, Array]:
        """The positions and slices of cells that are numbered through all the slices."""
        slices, *positions = np.unravel_index(cells, (self.rest.shape[1], *self.shape))
        return np.array(positions, dtype=float).reshape(len(self.shape), len(cells)), slices

    def shares(self, positions: Array, weights: Array, slices: Array, least: float = 1e-7) -> sparse.csr_array:
        """`[row, cell]` for `weights[row, point]`, each row within one slice. Transposed, it interpolates."""
        live = [axis for axis, cells in enumerate(self.shape) if cells > 1]
        padded, shape = np.zeros((3, *weights.shape)), np.ones(3, dtype=np.int64)
        padded[3 - len(live) :] = positions[live].reshape(len(live), *weights.shape)
        shape[3 - len(live) :] = [self.shape[axis] for axis in live]
        order = 2 if len(live) == 3 else 3
        pointers, cells, values = deposit(padded, np.ascontiguousarray(weights), shape, order, least)
        cells += np.repeat(slices * self.size, np.diff(pointers))
        return sparse.csr_array((values, cells, pointers), shape=(len(weights), self.rest.shape[1] * self.size))


@dataclass(frozen=True)
class Grid(Cloud):
    """The cells of a frame that hold mass, before any input at its instant."""

    frame: Frame
    cells: Array

    @classmethod
    def on(cls, frame: Frame, cells: Array, mass: Array) -> "Grid":
        positions, slices = frame.unravel(cells)
        return cls(frame.points(positions, slices), mass / mass.sum(), slices, frame, cells)

    @property
    def subdivision(self) -> int:
        """How many times as dense `finer` is, along each axis."""
        return (1, 24 if self.frame.rest.shape[1] == 1 else 8, 4, 2)[sum(cells > 1 for cells in self.frame.shape)]

    def finer(self) -> tuple[Cloud, sparse.csr_array]:
        """Several points in each cell, and the matrix `[atom, point]` that interpolates the masses there."""
        times = self.subdivision
        offsets = [(np.arange(times) + 0.5) / times - 0.5 if cells > 1 else [0.0] for cells in self.frame.shape]
        steps = np.array(list(product(*offsets))).T
        positions, slices = self.frame.unravel(np.repeat(self.cells, steps.shape[1]))
        positions += np.tile(steps, len(self.cells))
        weights = np.full((len(slices), 1), 1 / steps.shape[1])
        matrix = self.frame.shares(positions, weights, slices)[:, self.cells].T.tocsr()
        mass = np.maximum(self.mass @ matrix, 0)
        return Cloud(self.frame.points(positions, slices), mass / mass.sum(), slices), matrix


def tail_boost(values: Array, mass: Array) -> Array:
    """`[point]`: how many times its mass a point counts when tails are cut, for its part in these variances."""
    squares = np.square(values - (values @ mass)[:, None])
    return (_VARIANCE_TAIL * squares / (squares @ mass + 1e-300)[:, None]).max(axis=0, initial=1)


def _each(by_slice: Array, slices: Array) -> Array:
    return by_slice if by_slice.shape[-1] == 1 else np.take(by_slice, slices, axis=-1)


def _warped(states: Array, knees: dict[int, Array], slices: Array) -> Array:
    for axis, knee in knees.items():
        states[axis] = np.arcsinh(states[axis] / _each(knee, slices))
    return states


def _solve(triangle: Array, values: Array, slices: Array) -> Array:
    for axis in range(len(values)):
        for earlier in range(axis):
            values[axis] -= _each(triangle[axis, earlier], slices) * values[earlier]
        values[axis] /= _each(triangle[axis, axis], slices)
    return values


class Moments:
    """The mean and the covariance's root in each slice of a cloud, and its points in those units."""

    def __init__(self, cloud: Cloud, count: int, states: list[int], knees: Mapping[int, Array | bool]) -> None:
        """`count` is the number of slices. In place of a knee to be chosen stands whether the axis is lognormal."""
        self.cloud, self.count, self.states = cloud, count, states
        self._weights = cloud.mass / _each(np.maximum(self._sums(cloud.mass), 1e-300), cloud.slices)
        self.knees = {axis: self._knee(axis, knee) if isinstance(knee, bool) else knee for axis, knee in knees.items()}
        self.white = white = _warped(cloud.x[states], self.knees, cloud.slices)
        self.mean, self.root = np.zeros((len(states), count)), np.zeros((len(states), len(states), count))
        self.live = np.zeros(len(states), dtype=bool)
        """Which axes vary, given the earlier ones."""
        for axis, row in enumerate(white):
            self.mean[axis] = self.average(row)
            row -= _each(self.mean[axis], cloud.slices)
            rounding = 1e-6 * np.sqrt(self.average(row * row)) + 1e-12 * np.abs(self.mean[axis]) + 1e-150
            for earlier in np.flatnonzero(self.live):
                self.root[axis, earlier] = self.average(row * white[earlier])
                row -= _each(self.root[axis, earlier], cloud.slices) * white[earlier]
            sd = np.sqrt(self.average(row * row))
            self.live[axis], self.root[axis, axis] = (sd > rounding).any(), np.maximum(sd, rounding)
            row *= _each(self.live[axis] / self.root[axis, axis], cloud.slices)

    def _sums(self, values: Array) -> Array:
        return values.sum(keepdims=True) if self.count == 1 else np.bincount(self.cloud.slices, values, self.count)

    def average(self, values: Array) -> Array:
        return self._sums(self._weights * values)

    def _knee(self, axis: int, lognormal: bool) -> Array:
        """Below all the mass of a lognormal state; for any other, below about a third of it."""
        values = np.abs(self.cloud.x[self.states[axis]])
        floor = (1e-12 if lognormal else 1e-2) * _each(self.average(values), self.cloud.slices) + 1e-150
        logs = np.log(values + floor)
        mean = self.average(logs)
        sd = np.sqrt(np.maximum(self.average(logs * logs) - mean**2, 0))
        return np.exp(mean - (5 * sd + 2 if lognormal else sd / 2))

    def _range(self, row: Array, tail: float, weights: Array) -> tuple[Array, Array]:
        """Where each slice's tails begin."""
        width = 2 * _FURTHEST / _BINS
        bins = np.clip(row / width + _BINS / 2, 0, _BINS - 1).astype(int) + _BINS * self.cloud.slices
        mass = np.bincount(bins, weights, _BINS * self.count).reshape(self.count, _BINS).cumsum(axis=1)
        low, high = (mass <= tail).sum(axis=1), (mass < mass[:, -1:] - tail).sum(axis=1) + 1
        low, high = np.maximum(low * width - _FURTHEST, row.min()), np.minimum(high * width - _FURTHEST, row.max())
        return np.minimum(low, -1e-3), np.maximum(high, 1e-3)

    def frame(self, cells: int, tail: float) -> Frame:
        x, origin, basis = self.cloud.x, self.mean.copy(), self.root.copy()
        weights = self._weights * tail_boost(x[[self.states[axis] for axis in self.knees]], self.cloud.mass)
        for axis in np.flatnonzero(self.live):
            low, high = self._range(self.white[axis], tail, weights)
            origin += self.root[:, axis] * low
            basis[:, axis] *= (high - low) / (cells - 1)
        firsts = np.minimum(np.searchsorted(self.cloud.slices, np.arange(self.count)), x.shape[1] - 1)
        shape = tuple(cells if live else 1 for live in self.live)
        bounds = np.array([x[self.states].min(axis=1), x[self.states].max(axis=1)])
        return Frame(self.states, shape, self.knees, origin, basis, x[:, firsts], bounds)
