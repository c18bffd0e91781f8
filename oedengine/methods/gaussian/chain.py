"""One linear Gaussian model on fixed nodes: its value, its gain and its variances."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from oedengine.arrays import NOTHING, Array
from oedengine.errors import ProblemError
from oedengine.methods.gaussian.algebra import on_range, ranks, roots
from oedengine.methods.gaussian.covariance_sweeps import Arrays
from oedengine.methods.gaussian.flow import NO_MATRICES, Flow, Steps, by_length, integrate
from oedengine.methods.gaussian.nodes import Nodes
from oedengine.methods.gaussian.refusals import doubt_range, known_combination
from oedengine.methods.gaussian.sweeper import Sweeper
from oedengine.model.system import Model


@dataclass(frozen=True)
class Layout:
    """A linear Gaussian model on nodes. Where `sensors` or `views` has one entry, it serves throughout."""

    nodes: Nodes
    steps: Steps
    sensors: Array
    """`[time, row, variable]`: the whitened H."""
    views: Array
    """`[scored node, quantity, variable]`: G."""
    flow: Flow | None = None
    exact: bool = False
    """Whether a running variance is integrated exactly within the steps, rather than on Gauss points."""
    offset: float | None = None
    """If given, log det is taken of the variables themselves, and the quantities' differs by this in all."""


class Chain:
    """Sweeps covariances, and turns to their square roots where rounding would show."""

    def __init__(self, model: Model, layout: Layout, root: Array, diffuse: bool = False) -> None:
        """`root` is that of the covariance now. `diffuse` says that it is huge, in the place of a flat prior."""
        self._model, self._layout, self.root = model, layout, np.ascontiguousarray(root)
        goal, nodes, steps = model.goal, layout.nodes, layout.steps
        self._sensing = (np.ascontiguousarray(layout.sensors), nodes.slots, model.sensors.row_channel)
        self._integrals, self._constant = NO_MATRICES, layout.offset or 0.0
        self._information = goal.kind == "information"
        self._views = layout.views if layout.offset is None else np.eye(len(root))[None]
        if layout.exact:
            self._integrals, constants = _running_variance(model, layout)(steps.lengths)
            self._constant = float(constants[steps.index[1:]].sum())
        weights = goal.running * nodes.widths
        weights[-1] += goal.final
        self._utility = self._utility_of(self._views, weights, goal.kind != "variance")
        self._forms, self._sweepers = (True,) if diffuse else (False, True), dict[bool, Sweeper]()
        if self._information:
            self._subtract_baseline()

    @property
    def no_counts(self) -> Array:
        return np.zeros((len(self._model.sensors.channels), np.count_nonzero(self._layout.nodes.slots >= 0)))

    def _utility_of(self, views: Array, weights: Array, logs: bool, heights: Array | None = None) -> Arrays:
        view_of = np.zeros(len(weights), dtype=np.int64)
        if len(views) > 1:
            view_of[self._layout.nodes.scored] = np.arange(len(views))
        heights = np.full(len(views), views.shape[1]) if heights is None else heights
        return np.ascontiguousarray(views), view_of, heights, weights, logs

    def _sweeper(self, careful: bool, utility: Arrays) -> Sweeper:
        steps, integrals = self._layout.steps, self._integrals
        if careful:
            motion = (steps.transitions, steps.noise_roots, roots(integrals), steps.index)
        else:
            motion = (steps.transitions, steps.noises, integrals, steps.index)
        start = self.root if careful else self.root @ self.root.T
        return Sweeper(self._model.runtime, careful, start, motion, self._sensing, utility)

    def _own(self, careful: bool) -> Sweeper:
        if careful not in self._sweepers:
            self._sweepers[careful] = self._sweeper(careful, self._utility)
        return self._sweepers[careful]

    def _subtract_baseline(self) -> None:
        """Take off log det without readings. If that is singular, the quantities give way to a basis of its range."""
        value, sound = self._own(False).value(self.no_counts)
        if sound:
            self._constant = -value
        else:
            views, spreads = map(np.concatenate, zip(*self._ranges(), strict=True))
            doubt_range(self._model, spreads)
            self._utility, self._sweepers = self._utility_of(views, self._utility[3], True, ranks(spreads)), {}

    def _ranges(self) -> Iterator[tuple[Array, Array]]:
        """`on_range` at the scored nodes, a few at a time, for the covariance without readings."""
        size, places = len(self.root), self._layout.nodes.scored
        sweeper = self._sweeper(True, self._utility_of(np.eye(size)[None], np.ones_like(self._utility[3]), False))
        root, counts = self.root.copy(), self.no_counts
        for first, last, _ in (span for spans in sweeper.stretches for span in spans):
            found = np.empty((last - first, size, size))
            if not sweeper.forward(
                root, [(first, last, first)], counts, (NO_MATRICES, NO_MATRICES, found, NO_MATRICES)
            )[1]:
                raise self._blow_up()
            inside = (places >= first) & (places < last)
            views = self._views[inside] if len(self._views) > 1 else self._views
            yield on_range(views, found[places[inside] - first])

    def refuse_singular(self) -> None:
        """Raise a ProblemError if log det is −∞ whatever is read."""
        if not self._own(False).value(self.no_counts)[1]:
            nodes, found = self._layout.nodes, np.concatenate([ranks(spreads) for _, spreads in self._ranges()])
            lacking = (found < self._views.shape[1]) & (self._utility[3][nodes.scored] > 0)
            if lacking.any():
                raise known_combination(float(nodes.times[nodes.scored[lacking.argmax()]]))

    def _blow_up(self) -> ProblemError:
        flow = self._layout.flow
        return flow.blow_up() if flow else ProblemError.at("objective", "its variances are too large to compute")

    def score(self, counts: Array, with_gain: bool) -> tuple[float, Array]:
        for careful in self._forms:
            sweeper, gain = self._own(careful), np.zeros(counts.shape) if with_gain else NOTHING
            value, sound = sweeper.value_and_gain(counts, gain) if with_gain else sweeper.value(counts)
            if sound:
                value += self._constant
                return (max(-value / 2, 0.0), gain / 2) if self._information else (value, gain)
        if value == -math.inf:
            message = "these readings are too precise to score against so wide a prior; narrow the prior"
            raise ProblemError.at("objective", message)
        raise self._blow_up()

    def variances(self, counts: Array, average: bool = False) -> Array:
        """Of each quantity: at the end, or on average if asked or the end has no weight."""
        model, layout = self._model, self._layout
        average = (average or not model.goal.final) and len(layout.nodes.times) > 1
        weights = layout.nodes.widths / (model.end - model.now) if average else 0 * layout.nodes.widths
        weights[-1] += not average
        for careful in self._forms:
            sweeper = self._sweeper(careful, self._utility_of(layout.views, weights, False))
            sums = np.zeros_like(layout.steps.noises) if average and layout.exact else NO_MATRICES
            if sweeper.value(counts, sums)[1]:
                break
        spreads = self._integrated(sums) / (model.end - model.now) if len(sums) else sweeper.spreads
        return np.where(np.isnan(spreads), np.inf, np.maximum(spreads, 0))

    def _integrated(self, sums: Array) -> Array:
        """∫ variance dt, which is linear in the covariances that each kind of step starts from."""
        flow, steps, view = self._layout.flow, self._layout.steps, self._layout.views[0]
        assert flow
        areas = integrate(self._model, flow.drift, flow.diffusion, steps.lengths, areas=True)[2]
        total = np.tensordot(np.bincount(steps.index[1:], minlength=len(sums)), areas, 1)
        with np.errstate(all="ignore"):
            total += integrate(self._model, flow.drift, sums, steps.lengths)[1].sum(axis=0)
            return ((view @ total) * view).sum(axis=1)


def _running_variance(model: Model, layout: Layout) -> Callable[[Array], list[Array]]:
    """For steps of given lengths, M and c such that the objective's integral is ⟨M, C⟩ + c from a start at C."""
    flow, view = layout.flow, layout.views[0]
    assert flow

    def compute(lengths: Array) -> list[Array]:
        weight = model.goal.running * view.T @ view
        # The adjoint dynamics give M, and ∫M gives c.
        _, integrals, areas = integrate(model, flow.drift.swapaxes(1, 2), weight[None], lengths, areas=True)
        return [integrals, (areas * flow.diffusion).sum(axis=(1, 2))]

    return model.keep("running variance of a step", lambda: by_length(flow.size, compute))
