"""Refine the cells and the steps until the value settles, and say what is still in doubt."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from oedengine.expressions.function import Array
from oedengine.methods.base import Ask, Estimate, Settled
from oedengine.methods.steps import TIME_LEVEL
from oedengine.methods.zakai.chain import TooLarge
from oedengine.methods.zakai.layout import Layout
from oedengine.methods.zakai.sweep import Sweep
from oedengine.results import Notice

if TYPE_CHECKING:
    from oedengine.methods.zakai.method import Zakai

# By dimension: how far the value may move, as a share of its scale, when the cells or the steps are refined.
_CELL_TOLERANCE = {1: 1e-3, 2: 4e-3, 3: 1.5e-2}
_STEP_TOLERANCE = {1: 1e-3, 2: 2e-3, 3: 1e-2}
_MOST_HALVINGS = 4
# A posterior's sd, in cells, below which it is in doubt, and below which it is lost.
_NARROW, _LOST = 0.6, 0.3
_UNUSABLE = 0.1
_STREAM = (7919,)


@dataclass(frozen=True)
class _Change:
    size: float
    """As a share of the value's scale."""
    beyond_chance: float


class _Refinement:
    def __init__(self, method: "Zakai", counts: Array) -> None:
        self.method, self.counts, self.layout = method, counts, Layout.of(method.model)
        samples = {1: 2048, 2: 256, 3: 128}[self.layout.dimension]
        self._ask = Ask(gain=False, samples=samples, stream=_STREAM, paired=True)
        self._estimates: dict[int, Estimate] = {}
        self.doubt = 0.0
        """The largest change that refinement could not remove."""

    def _at(self, level: int) -> "Zakai":
        return type(self.method)(self.method.model, self.method.times, level)

    def _estimate(self, method: "Zakai") -> Estimate:
        if method.level not in self._estimates:
            self._estimates[method.level] = method.estimate(self.counts, self._ask)
        return self._estimates[method.level]

    def _change(self, other: "Zakai") -> _Change:
        ours, theirs = self._estimate(self.method), self._estimate(other)
        shared = min(len(ours.replicates), len(theirs.replicates))
        differences = ours.replicates[:shared] - theirs.replicates[:shared]
        kind, weight = other.model.goal.kind, float(self.method.objective.chain.weights.sum())
        floor = {
            "variance": 1e-300,
            "information": 0.2 * weight,
            "logdet": weight * len(other.model.goal.names),
        }
        scale = floor[kind] if kind == "logdet" else max(abs(ours.value), floor[kind])
        size = abs(float(differences.mean())) / scale
        return _Change(size, size - 2 * float(differences.std()) / np.sqrt(shared) / scale)

    def refine(self, stride: int, left: int, tolerance: float) -> None:
        """Go up by `stride` levels, at most `left` times, until the next level changes the value no more."""
        change = None
        for _ in range(left):
            if self.method.model.runtime.hurried:
                return
            try:
                finer = self._at(self.method.level + stride)
                change = self._change(finer)
            except TooLarge:
                break
            if change.beyond_chance <= tolerance and (stride > 1 or self.width() >= _NARROW):
                return
            self.method = finer
        if (
            change is None
            and not self.method.model.runtime.hurried
            and (stride == 1 or self.method.level >= stride)
        ):
            change = self._change(self._coarser(stride))
        if change and change.beyond_chance > 2 * tolerance:
            self.doubt = max(self.doubt, change.size)

    def _coarser(self, stride: int) -> "Zakai":
        return self._at(self.method.level - stride)

    def width(self) -> float:
        """A typical posterior's sd in cells, along the axis and at the reading where it is least."""
        sweep = Sweep(self.method.objective, self.counts, Ask(gain=False))
        chain, law = sweep.chain, sweep.trial()[0].laws[1]
        slices, overlaps = chain.course.slices, [1.0]
        for node in np.union1d(np.flatnonzero(np.diff(sweep.firsts)), [len(chain.nodes) - 1]):
            grid = chain.grids[node]
            dense = np.zeros((int(np.prod(slices.shape)) * grid.frame.size, law.shape[1]), dtype=np.float32)
            dense[grid.cells] = law[chain.atoms(node)]
            dense = dense.reshape(*slices.shape, *grid.frame.shape, -1)
            of_slices = dense.sum(axis=tuple(range(len(slices.shape), dense.ndim - 1)))
            overlaps += [_overlap(of_slices, axis) for axis, listed in enumerate(slices.listed) if not listed]
            if node or not _listed_start(self.method):
                axes = enumerate(grid.frame.shape, len(slices.shape))
                overlaps += [_overlap(dense, axis) for axis, cells in axes if cells > 1]
        # For a normal law the overlap of neighbours is exp(−1 / 4 sd²).
        return float(np.sqrt(-0.25 / np.log(np.clip(min(overlaps), 1e-30, 0.999))))


def _listed_start(method: "Zakai") -> bool:
    """Whether the first grid holds a prior of samples, which is spiky by its nature."""
    model = method.model
    return not model.data and any(
        model.prior.laws[name].__class__.__name__ == "Samples"
        for name in model.states
        if name in model.prior.laws
    )


def _overlap(mass: Array, axis: int) -> float:
    lines = np.moveaxis(mass, axis, 0).reshape(mass.shape[axis], -1, mass.shape[-1])
    return float(np.median((lines[1:] * lines[:-1]).sum(axis=(0, 1)) / np.square(lines).sum(axis=(0, 1))))


def settle(method: "Zakai", counts: Array) -> Settled:
    try:
        method.objective  # noqa: B018
    except TooLarge:
        return Settled(method, failure="its grid would not fit in memory")
    search = _Refinement(method, counts)
    layout = search.layout
    while (
        search.method.cell_level < layout.last_level
        and search.width() < _NARROW
        and not method.model.runtime.hurried
    ):
        try:
            finer = search._at(search.method.level + 1)
            finer.objective  # noqa: B018
        except TooLarge:
            break
        search.method = finer
    search.refine(1, layout.last_level - search.method.cell_level, _CELL_TOLERANCE[layout.dimension])
    if (width := search.width()) >= _LOST:
        search.refine(TIME_LEVEL, _MOST_HALVINGS - method.halvings, _STEP_TOLERANCE[layout.dimension])
    failure = None
    if width < _LOST:
        failure = "the posterior is narrower than the cells of its grid"
    elif search.doubt > _UNUSABLE:
        failure = "the value does not settle as its grid is refined"
    return Settled(search.method, _notices(search, width), failure)


def _notices(search: _Refinement, width: float) -> list[Notice]:
    chain = search.method.objective.chain
    notices, advice = (
        list(chain.history.notices),
        'raise solver.atoms, or compare with solver.method "linearised"',
    )
    if width < _NARROW:
        message = (
            f"The readings narrow the posterior to within a few cells of the grid ({chain.course.cells} along each "
            f"axis), so the value and the schedule may be inaccurate; {advice}."
        )
        notices.append(Notice(code="narrow_posterior", message=message))
    if search.doubt:
        message = f"The value still moved by {search.doubt:.1%} at the last refinement of the grid; {advice}."
        notices.append(Notice(code="grid_unsettled", message=message))
    if (lost := max(chain.course.lost, chain.history.course.lost)) > 1e-3:
        message = (
            f"The states have such long tails that {lost:.1%} of the probability passes the grid's edge, where it is "
            "held back. Variances may be too small."
        )
        notices.append(Notice(code="grid_edge", message=message))
    return notices
