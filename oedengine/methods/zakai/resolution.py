"""Refine the cells and the steps until the value settles, and say what is still in doubt."""

from typing import TYPE_CHECKING

import numpy as np

from oedengine.arrays import Array
from oedengine.methods.base import Estimate, EstimateOptions, Refinement, Resolution
from oedengine.methods.steps import difference
from oedengine.methods.zakai.chain import Chain, TooLarge
from oedengine.methods.zakai.sampler import GridSampler
from oedengine.methods.zakai.shape import GridShape
from oedengine.results import Notice

if TYPE_CHECKING:
    from oedengine.methods.zakai.method import Zakai

# By dimension: how far the value may move, as a share of its scale, when the cells or the steps are refined;
# the samples that show it; and the work of a chain beyond which it is not refined.
_CELL_TOLERANCE = {1: 1e-3, 2: 4e-3, 3: 1.5e-2}
_STEP_TOLERANCE = {1: 1e-3, 2: 2e-3, 3: 1e-2}
_SAMPLES = {1: 2048, 2: 256, 3: 128}
_MOST_WORK = {1: 4e6, 2: 1.6e7, 3: 2e7}
_MOST_HALVINGS, _MOST_BYTES = 4, 3e8
# A posterior's sd, in cells, below which it is in doubt, and below which it is lost.
_NARROW, _LOST = 0.6, 0.3
_UNUSABLE = 0.1


class _Refinement:
    def __init__(self, method: "Zakai", counts: Array) -> None:
        self.method, self.counts, self.shape = method, counts, GridShape.of(method.study)
        self._options = EstimateOptions(gain=False, samples=_SAMPLES[self.shape.dimension], stream=(7919,), paired=True)
        self._estimates: dict[Resolution, Estimate] = {}
        self.width = self._width()
        self.doubt = 0.0
        """The largest change that refinement could not remove."""
        self.left = {"cells": 0.0, "steps": 0.0}
        """What the last comparison of each kind suggests is still wrong, as a share of the value's scale."""

    def _change(self, other: "Zakai", tolerance: float) -> float:
        """How far the value moves there, or 0 if that is within the tolerance or chance."""
        for method in (self.method, other):
            if method.resolution not in self._estimates:
                self._estimates[method.resolution] = method.estimate(self.counts, self._options)
        size, error = difference(
            other.study, self._estimates[self.method.resolution], self._estimates[other.resolution]
        )
        # The error falls steeply with the level, so most of a change from a coarser one was that one's own.
        share = 0.25 if other.resolution.atoms < self.method.resolution.atoms else 1.3
        self.left["cells" if other.resolution.steps == self.method.resolution.steps else "steps"] = share * max(
            size - error, 0
        )
        return size if size - 2 * error > tolerance else 0.0

    @property
    def _has_room(self) -> bool:
        chain = self.method.utility.chain
        return chain.work < _MOST_WORK[self.shape.dimension] and chain.bytes < _MOST_BYTES

    def refine_cells(self) -> None:
        """Until the posterior spans enough of them, and the level below or above gives the same value."""
        tolerance, runtime = _CELL_TOLERANCE[self.shape.dimension], self.method.study.runtime
        while not runtime.out_of_time:
            last = self.method.resolution.atoms >= self.shape.last_level or not self._has_room
            if last or self.width >= _NARROW:
                change = self._change(self.method.finer("atoms", -1), tolerance * (3 if last else 1))
                if last or not change:
                    self.doubt = change
                    return
            finer = self.method.finer("atoms", 1)
            if self.width >= _NARROW and not self._change(finer, tolerance):
                return
            self.method = finer
            self.width = self._width()

    def refine_steps(self) -> None:
        tolerance, study, change = _STEP_TOLERANCE[self.shape.dimension], self.method.study, 0.0
        if self.shape.dimension == 3 and not study.objective.running:
            return
        # The first check is made whatever it costs in time, since nothing else vouches for the steps.
        while not study.runtime.out_of_time and self.method.resolution.steps < _MOST_HALVINGS:
            if (
                self.method.resolution.steps and not self._has_room
            ) or self.method.utility.chain.bytes > 2 * _MOST_BYTES:
                break
            finer = self.method.finer("steps")
            if not (change := self._change(finer, tolerance)):
                break
            self.method = finer
        # Each halving leaves about a quarter of the error.
        if change / 3 > 2 * tolerance:
            self.doubt = max(self.doubt, change)

    def _width(self) -> float:
        """A typical posterior's sd in cells, along the axis and at the reading where it is least."""
        sampler = GridSampler(self.method.utility, self.counts, EstimateOptions(gain=False))
        chain, law, least = sampler.chain, sampler.trial()[0].laws[1], 0.999
        for node in np.flatnonzero(np.diff(sampler.firsts)).tolist():
            prior = _overlaps(chain, node, chain.grids[node].mass[:, None])
            posterior = _overlaps(chain, node, law[chain.atoms(node)])
            # A prior of samples is spiky by its nature, and finer cells would not change that.
            least = posterior[posterior < 0.8 * prior].min(initial=least)
        # For a normal law the overlap of neighbours is exp(−1 / 4 sd²).
        return float(np.sqrt(-0.25 / np.log(max(least, 1e-30))))


def _overlaps(chain: Chain, node: int, law: Array) -> Array:
    """`[axis]`: how much a typical sample's `law[atom, sample]` overlaps itself when shifted by a cell."""
    grid, slices = chain.grids[node], chain.propagator.slices
    dense = np.zeros((int(np.prod(slices.shape)) * grid.frame.size, law.shape[1]), dtype=np.float32)
    dense[grid.cells] = law
    dense = dense.reshape(*slices.shape, *grid.frame.shape, -1)
    of_slices = dense.sum(axis=tuple(range(len(slices.shape), dense.ndim - 1)))
    axes = [(of_slices, axis) for axis, listed in enumerate(slices.listed) if not listed]
    axes += [(dense, axis) for axis, cells in enumerate(grid.frame.shape, len(slices.shape)) if cells > 1]
    lines = [np.moveaxis(mass, axis, 0).reshape(mass.shape[axis], -1, law.shape[1]) for mass, axis in axes]
    return np.array([np.median((q[1:] * q[:-1]).sum(axis=(0, 1)) / (q * q).sum(axis=(0, 1))) for q in lines])


def refine(method: "Zakai", counts: Array) -> Refinement:
    try:
        search = _Refinement(method, counts)
    except TooLarge:
        return Refinement(method, failure="its grid would not fit in memory")
    search.refine_cells()
    if search.width >= _LOST:
        search.refine_steps()
        # Each step blurs a little, so many more of them may need finer cells.
        if search.method.resolution.steps > method.resolution.steps + 1 and not search.doubt:
            search.refine_cells()
    failure = None
    if search.width < _LOST and not method.study.runtime.out_of_time:
        failure = "the posterior is narrower than the cells of its grid"
    elif search.doubt > _UNUSABLE:
        failure = "the value does not settle as its grid is refined"
    return Refinement(search.method, _notices(search), failure, sum(search.left.values()))


def _notices(search: _Refinement) -> list[Notice]:
    chain = search.method.utility.chain
    notices = []
    advice = 'raise solver.atoms, or compare with solver.method "linearised"'
    if search.width < _NARROW:
        message = (
            f"The readings narrow the posterior to within a few cells of the grid ({chain.propagator.cells} "
            f"along each axis), so the value and the schedule may be inaccurate; {advice}."
        )
        notices.append(Notice(code="narrow_posterior", message=message))
    if search.doubt:
        message = f"The value still moved by {search.doubt:.1%} at the last refinement of the grid; {advice}."
        notices.append(Notice(code="grid_unsettled", message=message))
    if (lost := max(chain.propagator.lost, chain.present.propagator.lost)) > 1e-3:
        message = (
            f"The states have such long tails that {lost:.1%} of the probability passes the grid's edge, "
            "where it is held back. Variances may be too small."
        )
        notices.append(Notice(code="grid_edge", message=message))
    return notices
